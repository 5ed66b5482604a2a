"""Each task's references: the two ends of its gap, and what policies that learn nothing earn.

python benchmarks/references.py [TASK ...]   # a minute or two for each task

The figures replace those in the published results. Then run `docs/generate.py`.
"""

import sys
import warnings
from functools import cache
from heapq import nlargest
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from myopic import myopic_policy
from scipy.special import expit

import harq_gym
from harq_gym.interop import task_of
from harq_gym.registry import NAMED_TASKS, NamedTask, id_of
from harq_gym.solvers.baselines import NEED_SIZED_OLLA, baseline_policy
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.store import FORMAT

# For each policy that cannot be solved:
BLOCKS = 4_000_000
SEED = 2027
SHARES = expit(np.linspace(-3, 5, 41)).tolist()  # fine near 1, as superposition needs
SEARCH_BLOCKS = 100_000
FINALISTS = 8


def scored(policy: Any, env: Any) -> harq_gym.Score:
    score = harq_gym.evaluate(policy, env)
    is_slow = (score.steps or BLOCKS) < 1_000_000  # it is stepped one lane at a time
    if score.exact or is_slow:
        return score
    # At a fixed rate the count by regret is precise already.
    return harq_gym.simulate(policy, env, BLOCKS, SEED) if env.unwrapped.link.rates else score


def best_constant_policy(env: Any, max_outage: float | None) -> Any:
    """Search a coarse grid, then the neighbours of its best, and count the best few for longer."""
    link = env.unwrapped.link
    if not link.rates and not link.parts.mean.moves:
        return harq_gym.unique_action_policy(env)
    rates = link.rates or [None]
    modes: list[tuple[str, float | None]] = [("1p", None)]
    if link.joint != "none":
        modes = [("drop", None), *((link.joint, p) for p in SHARES), *modes]

    def policy_at(place: tuple[int, int]) -> Any:
        return harq_gym.fixed_policy(env, *modes[place[0]], rates[place[1]])

    @cache
    def counted(place: tuple[int, int], blocks: int = SEARCH_BLOCKS) -> float:
        with warnings.catch_warnings(action="ignore"):  # some actions trap the link
            run = harq_gym.simulate(policy_at(place), env, blocks, SEED + 1, use_regret=False)
        return run.throughput * (run.outage <= 0.97 * (max_outage or np.inf))

    places = list(product(range(len(modes)), range(len(rates))))
    coarse = [(mode, rate) for mode, rate in places if mode % 3 == 0 and rate % 3 == 0]
    near = {
        (mode, rate)
        for best_mode, best_rate in nlargest(3, coarse, key=counted)
        for mode, rate in places
        if abs(mode - best_mode) < 3 and abs(rate - best_rate) < 3
    }
    finalists = nlargest(FINALISTS, sorted(near), key=counted)
    return policy_at(max(finalists, key=lambda place: counted(place, 20 * SEARCH_BLOCKS)))


def simple_policies(task: NamedTask, env: Any) -> dict[str, Any]:
    """By the names that tables show. Those that are tuned heed the task's limit on loss."""
    limit = task.max_outage
    policies = {"constant action": best_constant_policy(env, limit), "myopic": myopic_policy(env)}
    if task.rate:
        return policies
    policies["tuned OLLA"] = harq_gym.tuned_olla_policy(env)
    if task.joint == "none":
        return policies
    policies["sized OLLA"] = harq_gym.tuned_olla_policy(env, sized=True)
    policies["need-sized OLLA"] = baseline_policy(NEED_SIZED_OLLA, task_of(env))
    return policies


def top_of_gap(task: NamedTask, env: Any) -> dict[str, float]:
    if task.csi_bias_spread_db:  # a transmitter that knows the bias takes it off
        env = task_of(env).with_link(csi_bias_spread_db=0.0)
    best = harq_gym.solve(env)
    return {"best": best.throughput, "best_error": best.error, "upper_bound": best.upper_bound}


def of_the_deadline_link(env: Any) -> dict[str, Any]:
    """The rows of its table, in dB of energy."""
    rows = {row["policy"]: row for row in harq_gym.compare({}, env).rows}
    scores = {}
    for name, row in rows.items():
        error = 10 * np.log10(1 + row["error"] / abs(row["reward"]))
        scores[name] = {"energy_db": row["energy_db"], "error": error, "outage": row["outage"]}
    conventional = scores.pop("conventional")
    best = scores.pop("optimal")
    return {
        "conventional": conventional["energy_db"],
        "conventional_error": conventional["error"],
        "unique_action": None,
        "best": best["energy_db"],
        "best_error": best["error"],
        "best_reward": rows["optimal"]["reward"],
        "upper_bound": None,
        "simple_policies": scores,
    }


def references(name: str) -> dict[str, Any]:
    task = NAMED_TASKS[name]
    env = gym.make(id_of(name))
    found: dict[str, Any] = {"format": FORMAT, "task": name}
    if task.deadline:
        return found | of_the_deadline_link(env)
    conventional = scored(harq_gym.conventional_policy(env), env)
    found |= {"conventional": conventional.throughput, "conventional_error": conventional.error}
    found["unique_action"] = None
    found |= top_of_gap(task, env)

    policies = simple_policies(task, env)
    scores = {label: scored(policy, env) for label, policy in policies.items()}
    if task.csi_bias_spread_db:  # the planner, which must learn the bias
        found["adaptive"] = harq_gym.solve(env).throughput
    if task.family == "SNR hidden":
        found["adaptive"] = scored(harq_gym.adaptive_policy(env), env).throughput
    elif task.rate and not task.snr_spread_db:
        found["unique_action"] = policies["constant action"].throughput
    elif not task.rate:
        found["amc"] = scored(harq_gym.amc_policy(env), env).throughput
        olla = scored(harq_gym.olla_policy(env), env)
        found |= {"olla": olla.throughput, "olla_error": olla.error}
        found["tuned_olla"] = scores["tuned OLLA"].throughput
        found["conventional_is_best"] = task.joint == "none"
    found["simple_policies"] = {
        label: {figure: getattr(score, figure) for figure in ("throughput", "error", "outage")}
        for label, score in scores.items()
    }
    return found


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMED_TASKS:
        found = references(name)
        print(found, flush=True)
        Published().take_in([found])
