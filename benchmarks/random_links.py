"""Does what `solve` and `evaluate` say agree with a plain count, all over the support matrix?

    python benchmarks/random_links.py results.jsonl [--links 300] [--seed 0] [--planners]

Links are drawn at random, and edge values are drawn often: a rate at the constellation's top, one
rate, K=1, very low and very high SNRs, correlations of 0 and near 1, and the longest delays. Each
link is solved, and its policies are counted in the environment with no help from the solver. With
rates, the best policy is also held against every baseline of its table. Every disagreement is
printed. A link takes up to a minute, and a stopped run resumes from its file.

`--planners` draws only links that are hard for the planner, and checks only their tables. They have
logs that change or are short, CQIs that stand at their top, long periods, and limits on outage.
In its place, `--deadlines` draws links with a deadline, and checks their energy and outage.
"""

import argparse
import json
import reprlib
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import harq_gym
from harq_gym.interop import task_of
from harq_gym.scoring.simulation import NoLongRunError
from harq_gym.solvers.baselines import CONVENTIONAL, OLLA
from harq_gym.solvers.candidates import OutOfReach
from harq_gym.solvers.general.cost_limit import OutOfReach as ProblemOutOfReach
from harq_gym.solvers.methods import lacks_solver
from harq_gym.solvers.solving import solve_task

Arguments = dict[str, Any]

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
BLOCKS = 400_000
CODED_BLOCKS = 60_000
#: A count may miss by twice its 95% interval, which chance does once in 10,000 tries.
INTERVALS = 2
#: An `error` above this part of the throughput makes a figure useless.
LARGE_ERROR = 0.02
#: The planner must earn this part of the best baseline, and on a log this part of the default OLLA.
OF_THE_BEST = 0.99
OF_OLLA_ON_A_LOG = 0.95


def one_of(rng: np.random.Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def random_link(seed: int, number: int) -> tuple[str, Arguments]:
    """An environment's id, and the arguments of `gym.make`."""
    rng = np.random.default_rng([seed, number])
    has_rates = rng.random() < 0.7
    is_one_bit = rng.random() < 0.35
    env_id = f"MultiPacketHARQ{'Rate' * has_rates}{'OneBit' * is_one_bit}-v0"
    if rng.random() < 0.03:
        return env_id, _real_bits(rng, has_rates)

    link: Arguments = {"max_rounds": one_of(rng, 1, 2, 2, 2, 3, 4)}
    link["snr_db"] = one_of(rng, -30, -10, 40, 65, *rng.uniform(-3, 32, 12).round(1).tolist())
    link["modulation"] = one_of(rng, *["gaussian"] * 3, *BITS_PER_SYMBOL)
    link |= _chosen_rates(rng, link) if has_rates else _fixed_rate(rng, link, is_one_bit)
    if rng.random() < 0.15:
        link["decoding_spread"] = one_of(rng, 0.01, 0.1, 0.3)
    if rng.random() < 0.15:
        link["loss_penalty"] = one_of(rng, 0.5, 4, 30)
    if rng.random() < 0.15:
        link["actions"] = one_of(rng, "discrete", "scores")
    if rng.random() < 0.12 and link["max_rounds"] < 3:
        link |= _moving_mean(rng)
    if has_rates and rng.random() < 0.45:
        link = _with_real_csi(rng, link)
    return env_id, link


def _random_rate(rng: np.random.Generator, link: Arguments) -> float:
    """Half the time a constellation's top, a half or a multiple of it, or a hair from those."""
    top = BITS_PER_SYMBOL.get(link["modulation"])
    if top and rng.random() < 0.5:
        rate = top * one_of(rng, 0.5, 1, 1, 2, 3) + one_of(rng, 0, 0, -0.001, -0.01, 0.01)
    else:
        rate = one_of(rng, 0.01, 16, *rng.uniform(0.2, 9, 14).round(2).tolist())
    return round(min(rate, 16), 3)


def _chosen_rates(rng: np.random.Generator, link: Arguments) -> Arguments:
    chosen = {"csi_correlation": one_of(rng, 0, 0.5, 0.9, 0.9, 0.98, 0.999)}
    chosen["joint"] = one_of(rng, "ts", "ts", "none")
    if chosen["joint"] == "none":
        chosen["max_rounds"] = one_of(rng, 1, 2, 2, 3, 6, 20)
    has_pairs = chosen["joint"] == "ts" and link["max_rounds"] > 2
    if has_pairs or rng.random() < 0.6:  # or else the default rates
        count = one_of(rng, 1, 2, 4, 7)
        chosen["rates"] = list({_random_rate(rng, link) for _ in range(count)})
    return chosen


def _fixed_rate(rng: np.random.Generator, link: Arguments, is_one_bit: bool) -> Arguments:
    fixed = {"rate": _random_rate(rng, link), "joint": one_of(rng, "ts", "ts", "sc", "both")}
    fixed |= one_of(
        rng,
        *[{}] * 4,
        {"fading": "none"},
        {"fading": "rician", "fading_shape": one_of(rng, 0, 5, 100)},
        {"fading": "nakagami", "fading_shape": one_of(rng, 0.5, 3)},
        {"correlation": one_of(rng, 0.5, 0.99), "max_rounds": min(link["max_rounds"], 2)},
    )
    if not is_one_bit and rng.random() < 0.2:
        fixed["feedback_bits"] = one_of(rng, 1, 3)
    return fixed


def _moving_mean(rng: np.random.Generator) -> Arguments:
    trace = {"snr_trace": rng.normal(10, 1, 5).round(1).tolist(), "trace_hold": 200}
    return one_of(rng, {"snr_spread_db": 1}, {"snr_spread_db": 1, "show_snr": True}, trace)


def _with_real_csi(rng: np.random.Generator, link: Arguments) -> Arguments:
    """Add some of: a channel with memory, a late, rounded or biased report, and HARQ processes."""
    log = np.cumsum(rng.normal(0, 1.5, one_of(rng, 3, 400))).round(1) % 30
    channel = one_of(
        rng,
        {},
        *[{"correlation": one_of(rng, 0.1, 0.9, 0.99)}] * 2,
        *[{"doppler": one_of(rng, 0.002, 0.02, 0.1, 0.5)}] * 2,
        {"snr_trace": log.tolist(), "fading": "none", "snr_spread_db": 0},
    )
    if channel:
        channel["csi_correlation"] = None
        channel["csi_delay"] = one_of(rng, 1, 1, 2, 4, 64)
        channel["csi_period"] = one_of(rng, 1, 1, 1, 1, 5, 320)
    return (link | channel) | {
        "harq_processes": one_of(rng, 1, 2, 4, 16),
        "cqi_table": one_of(rng, None, None, None, 1, 2),
        "csi_bias_db": one_of(rng, *[0] * 6, -3, 20),
        "csi_bias_spread_db": one_of(rng, *[0] * 6, 6),
    }


def _real_bits(rng: np.random.Generator, has_rates: bool) -> Arguments:
    link = {"code": "ldpc", "blocklength": 96, "max_rounds": one_of(rng, 1, 2, 2)}
    link["snr_db"] = one_of(rng, -5, 6, 14, 35)
    if has_rates:
        return link | {
            "mcs_table": one_of(rng, 1, 2),
            "csi_correlation": one_of(rng, 0, 0.9, 0.999),
        }
    return link | {"modulation": "16qam", "rate": one_of(rng, 1, 2.5, 3.8)}


def planner_link(seed: int, number: int) -> tuple[str, Arguments]:
    """A link that only the planner can take. They are of four kinds in turn."""
    rng = np.random.default_rng([seed, number, 1])
    env_id = f"MultiPacketHARQRate{one_of(rng, '', 'OneBit', 'OneBit')}-v0"
    link: Arguments = {
        "joint": one_of(rng, "ts", "ts", "none"),
        "csi_delay": one_of(rng, 1, 2, 4, 4, 8, 20),
        "harq_processes": one_of(rng, 1, 1, 4, 8, 16),
        "cqi_table": one_of(rng, None, 1, 2),
        "max_outage": one_of(rng, None, None, None, 0.01, 0.05),
    }
    if link["joint"] == "none":
        link["max_rounds"] = one_of(rng, 1, 2, 4)
    kind = number % 4
    if kind == 0:
        log = _changing_log(rng).round(2).tolist()
        period = one_of(rng, 1, 1, 1, 5)
        return env_id, link | {"snr_trace": log, "fading": "none", "csi_period": period}
    link["snr_db"] = round(rng.uniform(0, 26), 1)
    link["doppler"] = float(f"{10 ** rng.uniform(-3.5, -1):.2g}")
    if kind == 1:  # the CQI often stands at its top
        link |= {"snr_db": round(rng.uniform(19, 34), 1), "cqi_table": one_of(rng, 1, 1, 2)}
    elif kind == 2:
        link["csi_period"] = one_of(rng, 4, 10, 20, 40, 80, 320)
    else:
        link |= one_of(
            rng,
            {"csi_bias_spread_db": 4},
            {"csi_bias_db": one_of(rng, -6, 3)},
            {"snr_spread_db": 6},
            {"modulation": "64qam"},
            {"decoding_spread": 0.1},
            {"doppler": None, "correlation": 0.95, "csi_period": 2},
        )
    return env_id, link


def _changing_log(rng: np.random.Generator) -> np.ndarray:
    """Up to four stretches in dB, each with a level and a kind of fading of its own."""
    rows = one_of(rng, 200, 200, 1000, 4000)
    count = one_of(rng, 1, 2, 2, 4)
    blocks = np.arange(rows // count)
    stretches = []
    for _ in range(count):
        # A few paths that arrive from random sides, one of which may be in the line of sight.
        shifts = 10 ** rng.uniform(-3, -0.7) * np.cos(rng.uniform(0, np.pi, 12))
        phases = 2 * np.pi * (np.outer(blocks, shifts) + rng.random(12))
        gain = np.exp(1j * phases).sum(axis=1) / np.sqrt(12) + one_of(rng, 0, 0, 2)
        fading_db = 20 * np.log10(np.abs(gain))
        walk_db = np.cumsum(rng.normal(0, rng.uniform(0.05, 0.4), len(blocks)))
        noise_db = rng.normal(0, one_of(rng, 0, 0.3, 2), len(blocks))
        stretches.append(rng.uniform(0, 26) + one_of(rng, fading_db, fading_db, walk_db) + noise_db)
    return np.concatenate(stretches).clip(-30, 50)


def table_check(env_id: str, arguments: Arguments, blocks: int = BLOCKS) -> Arguments:
    """Count a link's table, and the solver's own policy even if a baseline has taken its place."""
    env = gym.make(env_id, **arguments)
    task = task_of(env)
    task = task.on(task.link.for_scoring())
    try:
        own = solve_task(task, rivals=(CONVENTIONAL,)).policy
    except OutOfReach as refusal:
        return {"disagreements": [], "refused": str(refusal)}
    steps = CODED_BLOCKS if task.link.code else blocks
    *baselines, solvers, best = harq_gym.compare({"own": own}, env, steps=steps, seed=1).rows
    limit = task.max_outage or 1
    within = [row for row in baselines if row["outage"] <= limit]
    found = []
    if best["outage"] > limit and (best["outage_interval"] or [1])[0] > limit:
        found.append(f"the best policy loses {best['outage']:.3g}")
    noise = 0 if task.link._plays_log else INTERVALS * solvers["error"]
    for row in within:
        earns = f"{row['policy']} earns {row['reward']:.4f}"
        if row["reward"] - noise > best["reward"] + best["error"] * bool(noise):
            found.append(f"the 100% mark is {best['reward']:.4f} ({best['kind']}), but {earns}")
        part = OF_OLLA_ON_A_LOG * (row["policy"] == OLLA) if task.link._plays_log else OF_THE_BEST
        if solvers["reward"] + noise < row["reward"] - (1 - part) * abs(row["reward"]):
            found.append(f"the solver's own policy earns {solvers['reward']:.4f}, but {earns}")
    rows = {row["policy"]: [row["reward"], row["outage"]] for row in (*baselines, solvers, best)}
    return {"disagreements": found, "kind": best["kind"], "rows": rows}


def simple_policies(env: Any, rng: np.random.Generator) -> dict[str, Any]:
    """Conventional HARQ, and one fixed action, which was not chosen to suit the grids."""
    link = env.unwrapped.link
    rate = one_of(rng, *link.rates) if link.rates else None
    mode = {"none": "1p", "both": "ts"}.get(link.joint, link.joint)
    fixed = harq_gym.fixed_policy(env, mode, one_of(rng, 0.25, 0.5, 0.9), rate)
    return {"conventional": harq_gym.conventional_policy(env), repr(fixed): fixed}


def disagreements(env_id: str, arguments: Arguments, blocks: int = BLOCKS) -> Iterator[str]:
    """A sentence for each figure on this link that a count contradicts."""
    link = gym.make(env_id, **arguments).unwrapped.link.for_scoring()  # type: ignore[attr-defined]
    view = {name: value for name, value in arguments.items() if name not in link.identity}
    env: Any = gym.make(env_id, max_episode_steps=-1, link=link, **view)
    # A lost packet costs the reward its bits and the penalty, so errors of throughput grow by this.
    to_reward = 1 + link.loss_penalty / min(link.rates or [link.rate])

    def count(policy: Any, env: Any = env) -> harq_gym.Score:
        steps = CODED_BLOCKS if link.code else blocks
        try:
            return harq_gym.simulate(policy, env, steps, seed=1, use_regret=False)
        except NoLongRunError:  # as on the way into a trap, where a count proves nothing
            return harq_gym.Score(0, 0, 0, np.inf, None, None, task_of(env))

    def noise(counted: harq_gym.Score) -> float:
        return INTERVALS * counted.counting_error

    best = harq_gym.solve(env)
    said = f"solve says {best.reward:.5f} +/- {best.error:.1g} ({best.kind})"
    # A planner's figures on a channel are those of episodes, as it may have to learn in each.
    is_of_episodes = best.kind.is_recounted and best.policy._remembers_past_packets
    counted = count(best.policy, gym.make(env_id, link=link, **view) if is_of_episodes else env)
    earned = f"its policy earns {counted.reward:.5f} +/- {counted.error:.1g}"
    excess = counted.reward - best.reward
    allowed = best.error + noise(counted) * to_reward
    is_its_policys = best.kind.name not in ("upper bound", "reference")
    if abs(excess) > allowed and (is_its_policys or (excess > 0 and best.kind.name != "reference")):
        yield f"{said}, but {earned}"
    is_vague = best.error > LARGE_ERROR * max(abs(best.reward), 0.1 * link.max_rate)
    if is_vague and best.kind.name == "optimal":
        yield f"{said}, which is too vague for an optimum"
    may_superpose = link.joint in ("sc", "both")  # and two constellations carry more than one
    capacity = (link.replace(modulation="gaussian") if may_superpose else link).ergodic_capacity
    if best.throughput > capacity + best.error + 1e-4:
        yield f"{said}, above the capacity of {capacity:.5f}"

    policies = {"the best policy": best.policy} | simple_policies(env, np.random.default_rng(0))
    for name, policy in policies.items():
        counted = counted if policy is best.policy and not is_of_episodes else count(policy)
        earned = f"{name} earns {counted.throughput:.5f} +/- {counted.error:.1g}"
        if counted.reward - noise(counted) * to_reward > best.upper_bound:
            yield f"{said}, with the upper bound {best.upper_bound:.5f}, but {earned}"
        if link.code or (link.rates and link.parts.channel.has_memory):
            continue  # where `evaluate` is itself a count
        score = harq_gym.evaluate(policy, env)
        allowed = score.error * (1 if score.exact else INTERVALS) + noise(counted)
        # Superposition can trap a link so slowly that a count never gets there.
        is_trapped = may_superpose and score.throughput < 1e-3 * link.max_rate
        if abs(score.throughput - counted.throughput) > allowed and not is_trapped:
            how = f"{score.throughput:.5f} +/- {score.error:.1g} ({score.method})"
            yield f"evaluate says {how}, but {earned}"


def deadline_link(seed: int, number: int) -> tuple[str, Arguments]:
    """Its limits on outage are high enough for a count to check."""
    rng = np.random.default_rng([seed, number, 2])
    link: Arguments = {
        "snr_db": one_of(rng, 0, 60, *rng.uniform(10, 40, 6).round(1).tolist()),
        "rate": one_of(rng, 0.1, 8, *rng.uniform(0.5, 5, 6).round(2).tolist()),
        "deadline": one_of(rng, 1, 2, 2, 3, 3, 4, 5),
        "arrival_rate": one_of(rng, 0.02, 1, *rng.uniform(0.2, 0.95, 4).round(2).tolist()),
    }
    link |= one_of(rng, {}, {}, {}, {"joint": "none"}, {"joint": "none", "combining": "chase"})
    link |= one_of(
        rng,
        *[{}] * 3,
        {"fading": "none"},
        {"fading": "rician", "fading_shape": one_of(rng, 1, 20)},
        {"fading": "nakagami", "fading_shape": one_of(rng, 0.5, 3)},
    )
    link |= one_of(
        rng,
        {"loss_penalty": one_of(rng, 0.01, 1, 30)},
        {"max_outage": one_of(rng, 0.1, 0.01, 0.001)},
    )
    return f"MultiPacketHARQDeadline{one_of(rng, '', '', 'OneBit')}-v0", link


def deadline_check(env_id: str, arguments: Arguments, blocks: int = 5 * BLOCKS) -> Arguments:
    """Count the best policy and a constant one. No simple rule of the table may beat the first."""
    env: Any = gym.make(env_id, **arguments)
    try:
        best = harq_gym.solve(env)
    except ProblemOutOfReach as refusal:
        return {"disagreements": [], "refused": str(refusal)}
    action = env.action_space.sample() * 0 + 0.2  # not chosen to suit the grids
    found = []
    for name, policy in {"the best policy": best.policy, "a constant": lambda _: action}.items():
        score: Any = best if policy is best.policy else harq_gym.evaluate(policy, env)
        steps = blocks if policy is best.policy else blocks // 10
        count: Any = harq_gym.simulate(policy, env, steps, seed=1)
        solved = score.figures
        counted = count.figures
        for figure in ("energy", "outage"):
            allowed = solved.errors[figure] + INTERVALS * counted.errors[figure]
            says = solved.values[figure]
            counts = counted.values[figure]
            if abs(says - counts) > allowed + 1e-9:
                found.append(f"the {figure} of {name} is {says:.4g}, but a count has {counts:.4g}")
    rows = harq_gym.compare({}, env).rows
    for row in rows:
        if row["reward"] - row["error"] > best.reward + best.error + 1e-3 * abs(best.reward):
            found.append(f"the best earns {best.reward:.5g}, {row['policy']} {row['reward']:.5g}")
    figures = {row["policy"]: [row["energy_db"], row["outage"]] for row in rows}
    return {"disagreements": found, "kind": best.kind.name, "rows": figures}


def checked(seed: int, number: int, draw: Any) -> dict[str, Any]:
    env_id, arguments = draw(seed, number)
    link = {"seed": seed, "number": number, "env_id": env_id, "arguments": arguments}
    started = time.process_time()
    found: Arguments = {"disagreements": []}
    try:
        with warnings.catch_warnings(action="ignore"):
            if draw is deadline_link:
                found = deadline_check(env_id, arguments)
            elif why := lacks_solver(task_of(gym.make(env_id, **arguments))):
                return link | found | {"refused": why}
            elif "Rate" in env_id:
                found = table_check(env_id, arguments)
            if draw is random_link:
                found["disagreements"] += disagreements(env_id, arguments)
    except Exception as error:  # a late refusal too
        found["disagreements"].append(f"{type(error).__name__}: {error}")
    return link | found | {"seconds": round(time.process_time() - started, 1)}


def report(rows: Sequence[dict[str, Any]]) -> None:
    failed = [row for row in rows if row["disagreements"]]
    for row in failed:
        arguments = (f"{name}={reprlib.repr(each)}" for name, each in row["arguments"].items())
        print(row["number"], row["env_id"], *arguments)
        print(*(f"    {sentence}" for sentence in row["disagreements"]), sep="\n")
    print(f"{len(failed)} of {len(rows)} links disagree with a count")
    sys.exit(bool(failed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, help="a file of one line per link, made or resumed")
    parser.add_argument("--links", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--planners", dest="draw", action="store_const", const=planner_link)
    kinds.add_argument("--deadlines", dest="draw", action="store_const", const=deadline_link)
    args = parser.parse_args()

    args.results.touch()
    rows = [json.loads(line) for line in args.results.read_text().splitlines()]
    done = {row["number"]: row for row in rows if row["seed"] == args.seed}
    for number in range(args.links):
        if number not in done:
            done[number] = checked(args.seed, number, args.draw or random_link)
            with args.results.open("a") as file:
                file.write(json.dumps(done[number]) + "\n")
    report([done[number] for number in range(args.links)])


if __name__ == "__main__":
    main()
