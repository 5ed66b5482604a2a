"""Refining the interpolated model until the optimum is known to a tolerance.

The reward is what the policy earns on the real link. Its error is the sum of

- the doubt in measuring that,
- twice what a far more thorough search for p would add, and
- the larger of the model's distance from it, and half of how far the last level moved the model.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.keeping import kept
from harq_gym.baselines.lookahead import LookaheadPolicy
from harq_gym.envs.task import Task
from harq_gym.exact.grid import DEFAULT_TOLERANCE, pair_layers
from harq_gym.exact.hazard import is_sharp
from harq_gym.exact.long_run import LongRun
from harq_gym.exact.memoryless import losses_within
from harq_gym.exact.nodes import first_nodes, refined_nodes
from harq_gym.exact.policy_iteration import Optimum
from harq_gym.exact.refinement import Level, Plan, check_level, solve_level
from harq_gym.exact.sampling import Earned
from harq_gym.link.fading import Measured
from harq_gym.link.parameters import Link
from harq_gym.waits import Progress

_ERROR_FLOOR = 2e-6  # of R: what the tabulated CDFs and single precision may leave
_FIRST_NODES_PAIRED, _FIRST_NODES_ALONE, _MOST_NODES = 12, 48, 4096
_UNCHECKED_LEVELS = 2  # so coarse that they can agree by chance
_LEAST_GROWTH = 1.25
_FEWEST_ROUNDS = 8
_VAGUEST_LOSSES = 0.03  # of themselves, if a sample is to tell them
# The work of one level, in states times bins under time sharing: about 20 s by default.
_MOST_WORK, _MOST_WORK_IF_ASKED = 1.4e7, 6e7
_WORK_BY_JOINT = {"ts": 1.0, "sc": 2.5, "both": 3.5}


class Refined(NamedTuple):
    plan: Plan
    optimum: Optimum  # of the model
    earned: LongRun  # on the real link
    error: float


class _Checked(NamedTuple):
    level: Level
    real: Earned
    error: float


def default_tolerance(link: Link, reward: float) -> float:
    """Relative to R, or to the reward where a `loss_penalty` makes that far larger."""
    return DEFAULT_TOLERANCE * max(link.rate, -reward)


@lru_cache(maxsize=8)
def refined(task: Task, tolerance: float | None) -> Refined:
    """For a `full_view` task. If the work allowed runs out, this is the best that was reached."""

    def compute() -> dict[str, Array]:
        plan, best, earned, error = _refine(task, tolerance)
        return {
            "nodes": plan.nodes, "mode": best.mode, "p": best.p, "h": best.h,
            "distribution": best.long_run.distribution,
            "counts": np.array([*plan[1:], best.iterations]),
            "figures": np.array([best.gain, error, *best.long_run[:3], *earned[:3]]),
        }  # fmt: skip

    entry = kept("refined", task, tolerance, compute)
    (bins, rounds, is_wide, iterations), figures = entry["counts"].tolist(), entry["figures"]
    plan = Plan(entry["nodes"], bins, rounds, bool(is_wide))
    modelled, earned = (
        LongRun._make([*run, entry["distribution"]]) for run in figures[2:].reshape(2, 3).tolist()
    )
    table = entry["mode"], entry["p"], entry["h"]
    best = Optimum(plan.states(task.link), *table, float(figures[0]), modelled, iterations)
    return Refined(plan, best, earned, float(figures[1]))


def _refine(task: Task, tolerance: float | None) -> Refined:
    link, floor = task.link, _ERROR_FLOOR * task.link.rate
    budget = _MOST_WORK if tolerance is None else _MOST_WORK_IF_ASKED
    level, cut_short = _first_level(task, tolerance or default_tolerance(link, 0.0))
    wanted = max(tolerance or default_tolerance(link, level.optimum.gain), 2 * floor)
    found: list[_Checked] = []
    is_wide, levels, iterations = False, 1, level.optimum.iterations
    count = _next_count(link, level.plan, budget) or int(_LEAST_GROWTH * len(level.plan.nodes))
    while count:
        coarse, growth = level.optimum, count / len(level.plan.nodes)
        nodes = refined_nodes(coarse.states, coarse.h, coarse.long_run.distribution, count)
        with Progress(f"refining to {count} nodes"):
            plan = Plan(nodes, _bins(count), level.plan.rounds, is_wide)
            level, levels = solve_level(task, plan, coarse, wanted / 20), levels + 1
            iterations += level.optimum.iterations
            moved = abs(level.optimum.gain - coarse.gain) / (2 * (growth - 1))
            count = _next_count(link, plan, budget)
            if count and (levels <= _UNCHECKED_LEVELS or moved > wanted):
                continue
            found.append(_checked(task, level, moved, floor + cut_short, wanted))
        is_wide = found[-1].level.plan.is_wide
        if found[-1].error <= wanted:
            break
    (plan, best, _), real, error = min(found, key=lambda each: each.error)
    losses = real.losses
    if real.doubt_of_losses > _VAGUEST_LOSSES * losses:
        # The model's own will not do: it drops the packets that it has spread to an AMI of 0.
        losses = losses_within(LookaheadPolicy(task, plan, best), task, plan.rounds)
    run = real.long_run(link.rate, link.loss_penalty, losses)
    return Refined(plan, replace(best, iterations=iterations), run, error)


def _checked(task: Task, level: Level, moved: float, more_error: float, wanted: float) -> _Checked:
    policy = LookaheadPolicy(task, level.plan, level.optimum)
    real, regret = check_level(task, level, policy, wanted / 6)
    missed = abs(level.optimum.gain - real.reward)
    error = real.doubt + 2 * regret + max(missed, moved) + more_error
    if error > wanted and regret > wanted / 8 and not level.plan.is_wide:
        wider = level._replace(plan=level.plan._replace(is_wide=True))
        return _checked(task, wider, moved, more_error, wanted)
    return _Checked(level, real, error)


def _first_level(task: Task, wanted: float) -> tuple[Level, float]:
    """With as few rounds as matter, as the work is their square; and what more might add."""
    link, K = task.link, task.link.max_rounds
    # With too few rounds for any packet to decode, some more might seem to add nothing.
    needed = 2 * link.parts.decoder.ami_limit / max(link.ergodic_capacity, 1e-9)
    fewest = int(min(max(_FEWEST_ROUNDS, needed + 4), K))
    count = _FIRST_NODES_PAIRED if K > 2 else _FIRST_NODES_ALONE
    nodes = first_nodes(link, count, atoms=1 if fewest > 2 * _FEWEST_ROUNDS else None)

    def on(rounds: int) -> Level:
        with Progress(f"solving with {rounds} rounds"):
            return solve_level(task, Plan(nodes, _bins(len(nodes)), rounds), None, wanted / 50)

    level = on(fewest)
    while level.plan.rounds < K:
        longer = on(min(level.plan.rounds * 3 // 2, K))
        added = abs(longer.optimum.gain - level.optimum.gain)
        if added <= wanted / 10:
            return level, 2 * added
        level = longer
    return level, 0.0


def _bins(nodes: int) -> int:
    return int(max(min(nodes / 2, 5 * nodes**0.5), nodes / 4, 12))


def _next_count(link: Link, plan: Plan, budget: float) -> int:
    """Twice the nodes, or as many as the `budget` allows, or 0 if that is too few to be of use."""
    cost = _WORK_BY_JOINT[link.joint] * (1 if is_sharp(link) else 2)
    cost *= 2 if isinstance(link.parts.fading, Measured) else 1
    now = len(plan.nodes)
    for count in range(min(2 * now, _MOST_NODES), int(_LEAST_GROWTH * now), -1):
        states = pair_layers(plan.rounds) * count**2 + plan.rounds * count
        if states * _bins(count) * cost <= budget:
            return count
    return 0
