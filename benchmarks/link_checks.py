"""What `random_links.py` checks on one link."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from link_draws import Arguments, one_of

import harq_gym
from harq_gym.interop import task_of
from harq_gym.scoring.simulation import NoLongRunError
from harq_gym.solvers.baselines import CONVENTIONAL, OLLA
from harq_gym.solvers.candidates import OutOfReach
from harq_gym.solvers.general.cost_limit import OutOfReach as ProblemOutOfReach
from harq_gym.solvers.solving import solve_task

BLOCKS = 400_000
CODED_BLOCKS = 60_000
#: A count may miss by twice its 95% interval, which chance does once in 10,000 tries.
INTERVALS = 2
#: An `error` above this part of the throughput makes a figure useless.
LARGE_ERROR = 0.02
#: The planner must earn this part of the best baseline, and on a log this part of the default OLLA.
OF_THE_BEST = 0.99
OF_OLLA_ON_A_LOG = 0.95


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
