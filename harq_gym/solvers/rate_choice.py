"""Solving link adaptation with the state in full view, or with nothing but the rate to choose.

Blocks are independent, or follow Gauss-Markov fading with an exact report that is on time.

Errors fall with the square of the grids' steps, so a third of the answer's distance from that on
grids half as fine is left. The `error` is half of that distance, plus the distance from what the
policy earns: by `evaluate` on finer grids, or where that cannot solve for it by a count.
"""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.mdp.adaptation.csi import RiceLaws
from harq_gym.mdp.adaptation.evaluation import evaluate_rate_policy
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.packet import AmiChain
from harq_gym.mdp.adaptation.sampled_csi import Cells
from harq_gym.mdp.adaptation.sizes import (
    counters_of,
    default_sizes,
    has_pairs,
    shares_for,
)
from harq_gym.mdp.adaptation.states import RatePoints
from harq_gym.mdp.adaptation.values import AmiModel
from harq_gym.mdp.counting import count
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Optimum, policy_iteration
from harq_gym.mdp.transitions import LongRun
from harq_gym.policies.ami_tracker import AmiTrackingPolicy
from harq_gym.policies.base import Baseline
from harq_gym.policies.rate_table import RateTablePolicy
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.gauss_markov_values import GaussMarkovModel
from harq_gym.solvers.q_values import steady_q_values
from harq_gym.solvers.solution import Solution

SomeModel = TypeVar("SomeModel", bound=RateModel)

_ROUGH = 0.5
_FINE = 1.0
_FINEST = 2.0
_SETTLED = 2e-4  # of the highest rate. Convergence is quadratic, so the next step is far smaller.
_COUNTED_BLOCKS = 8e6
#: A channel state multiplies the work, so with memory the other grids are this much as fine.
_FINENESS_WITH_MEMORY = 0.75


def solve_rate_choice(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    full = task.with_full_state()
    fineness = _FINE
    if tolerance and tolerance < math.inf and not has_pairs(task.link):
        fineness = _FINEST if _error(full, _FINE) > tolerance else _FINE
    return _solution(task, fineness)


def propose_rate_choice(task: Task, is_rough: bool) -> Solution:
    return _solution(task, _ROUGH if is_rough else _FINE)


def _solution(task: Task, fineness: float) -> Solution:
    full = task.with_full_state()
    best = _optimum(full, fineness)
    error = partial(_error, full, fineness)
    policy: Baseline = table_policy(task, best)
    if not task.feedback.shows_state:  # only under Gauss-Markov fading, where reports tell the AMI
        policy = AmiTrackingPolicy(task, table_policy(replace(full, actions=task.actions), best))
    if not task.link.parts.channel.has_memory:
        return Solution(task, policy, best.long_run, best.iterations, error, _optimum=best)
    # Values by channel state have no place in a solution's tables, nor in regret.
    model = GaussMarkovModel(best.model, best.h)
    q_values = partial(steady_q_values, task, replace(best, model=model))
    return Solution(task, policy, best.long_run, best.iterations, error, _find_q_values=q_values)


def rough_rate_optimum(task: Task, grid: Grid | None = None) -> Optimum[AmiModel]:
    return _rough(task)


def table_policy(task: Task, best: Optimum[Any]) -> RateTablePolicy:
    action: Any = best.action
    reports = Cells.of(best.model.chain.channel.reports)
    return RateTablePolicy(task, best.model.states, reports, action)


def best_of(model: SomeModel, first_values: Array) -> Optimum[SomeModel]:
    """Run policy iteration, from the policy that is greedy for `first_values`."""
    return policy_iteration(
        model,
        lambda current: model.greedy(current.h),
        model.greedy(first_values),
        settled=lambda gain: _SETTLED * model.link.max_rate,
    )


def solved(model: SomeModel, task: Task, options: object, first_values: Any) -> Optimum[SomeModel]:
    """The cache on disk holds the values alone: the actions are 30 times as many, and follow."""

    def compute() -> Entry:
        best = best_of(model, first_values())
        numbers = np.array([best.gain, best.iterations + 1, *best.long_run.means])
        return {"numbers": numbers, "h": best.h, "distribution": best.long_run.distribution}

    with Progress("solving the link"):
        entry = cached_for("rates", task, options, compute)
        gain, iterations, *means = entry["numbers"].tolist()
        long_run = LongRun.of(means)._replace(distribution=entry["distribution"])
        return Optimum(model, model.greedy(entry["h"]), gain, entry["h"], long_run, int(iterations))


def _solve_at(task: Task, fineness: float) -> Optimum[AmiModel]:
    link = task.link
    has_memory = link.parts.channel.has_memory
    is_reduced = has_memory and not has_pairs(link)  # with pairs the default sizes allow for it
    sizes = default_sizes(link).scaled(fineness * (_FINENESS_WITH_MEMORY if is_reduced else 1))
    channel = RiceLaws(link).model(sizes)
    chain = AmiChain(link, channel, shares_for(task, sizes.shares), sizes.nodes)
    model = AmiModel(chain, counters_of(link, has_pairs(link)))

    def from_coarser() -> Any:
        if fineness == _ROUGH or has_memory:
            return model.zero_values()
        coarser = _optimum(task, fineness / 2)
        layers = range(len(model.states.counters))
        points = (RatePoints(model.states.link_state(layer), np.empty(0)) for layer in layers)
        return np.concatenate([coarser.model.read(coarser.h, each) for each in points])

    best = solved(model, task, sizes, from_coarser)
    model.chain.forget()
    return best


_rough = lru_cache(maxsize=128)(partial(_solve_at, fineness=_ROUGH))
_finer = lru_cache(maxsize=8)(_solve_at)


def _optimum(task: Task, fineness: float) -> Optimum[AmiModel]:
    return _rough(task) if fineness == _ROUGH else _finer(task, fineness)


def _counted_or_evaluated(best: Optimum[AmiModel], task: Task) -> tuple[LongRun, float]:
    """What the table's policy earns on real states, and the noise in that."""
    policy = table_policy(task, best)
    if not task.link.parts.channel.has_memory and (found := evaluate_rate_policy(policy, task)):
        return found.long_run, 0.0
    counted = count(policy, task, _COUNTED_BLOCKS)
    return counted.long_run, counted.half_width


@lru_cache(maxsize=64)
def _error(task: Task, fineness: float) -> float:
    best = _optimum(task, fineness)
    penalty = task.link.loss_penalty
    earned, noise = _counted_or_evaluated(best, task)
    moved = abs(best.gain - _optimum(task, fineness / 2).gain)
    return moved / 2 + abs(best.gain - earned.reward(penalty)) + noise + 1e-5 * task.link.max_rate
