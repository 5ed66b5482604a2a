"""Policy iteration on the interpolated model, one level of nodes after another."""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.actions import DISCRETE_SHARES
from harq_gym.envs.task import Task
from harq_gym.exact.bellman import Actions
from harq_gym.exact.chain import DISCOUNT, relative_values
from harq_gym.exact.grid import Grid, share_values
from harq_gym.exact.long_run import long_run_of
from harq_gym.exact.policy_iteration import Optimum, evaluate_policy
from harq_gym.exact.sampling import Earned, Visits, earned
from harq_gym.exact.search import Hints, Interpolated, Search
from harq_gym.exact.states import Points, States, all_counters
from harq_gym.link.fading import Measured
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.parameters import Link

_MOST_ITERATIONS = 12
_EXACT_BINS = 96  # or four times the model's
_SEARCHED_VISITS = 768
# Shares and golden-section steps.
_NEAR_STEPS, _WIDE, _THOROUGH = 4, (12, 6), (40, 10)


class Plan(NamedTuple):
    """How finely one level sees the link."""

    nodes: Array
    bins: int
    rounds: int  # if fewer than K, a head that has used all but one of them is dropped
    is_wide: bool = False  # for links with many peaks in p, where the hints are not enough

    def states(self, link: Link) -> States:
        return States(link, Grid(1, 1), all_counters(self.rounds), nodes=self.nodes)


class Level(NamedTuple):
    plan: Plan
    optimum: Optimum
    loss_values: Array  # the relative values of packets lost, as h is of the reward


class Searches(NamedTuple):
    near: Search  # from hints alone
    wide: Search
    thorough: Search  # to check the others


def searches(model: Interpolated, discrete: bool) -> Searches:
    link = model.states.link
    if discrete:
        actions = Actions.with_shares(link, share_values(link, Grid(1, DISCRETE_SHARES)))
        return Searches(*[Search.among(actions, np.empty(0), kinds=1, steps=0)] * 3)
    kinds = 3 if isinstance(link.parts.fading, Measured) else 2

    def among(shares: int, steps: int) -> Search:
        actions = Actions.with_shares(link, share_values(link, Grid(1, shares, graded=True)))
        return Search.among(actions, model.law.aims, kinds, steps)

    near = Search.among(Actions(np.empty(0), np.empty(0)), np.empty(0), kinds, _NEAR_STEPS)
    return Searches(near, among(*_WIDE), among(*_THOROUGH))


def hints_at(optimum: Optimum, points: Points) -> Hints:
    around, (_, _, I1, I2) = optimum.states.corners(points)[0], optimum.states.points
    return Hints(optimum.mode[around], optimum.p[around], I1[around], I2[around])


def _own_hints(points: Points, mode: Array, p: Array) -> Hints:
    return Hints(mode[None], p[None], points.I1[None], points.I2[None])


def solve_level(task: Task, plan: Plan, start: Optimum | None, settled: float) -> Level:
    """Iterate from a coarser level's optimum, until a step adds less than `settled` to the gain."""
    states, penalty = plan.states(task.link), task.link.loss_penalty
    model, points = Interpolated(states, plan.bins), states.points
    near, wide, _ = searches(model, task.actions == "discrete")
    mode, p = model.within_rounds(points, np.full(states.size, ONE_PACKET), np.ones(states.size))
    if start is not None:
        h = start.states.interpolate(start.h, points)
        mode, p, _ = model.best(points, hints_at(start, points), h, near)

    gain, iterations = -np.inf, 0
    while True:
        moves, previous_gain = model.transitions(points, mode, p), gain
        gain, h = evaluate_policy(states, moves, penalty)
        if gain - previous_gain <= settled or iterations == _MOST_ITERATIONS:
            break
        mode, p, _ = model.best(points, _own_hints(points, mode, p), DISCOUNT * h, wide)
        iterations += 1
    optimum = Optimum(states, mode, p, h, gain, long_run_of(states, moves), iterations)
    return Level(plan, optimum, relative_values(moves.matrix, moves.lost, states.singles)[1])


def check_level(task: Task, level: Level, policy: Any, doubt: float) -> tuple[Earned, float]:
    """What `policy` earns on the real link, and what a thorough search would add to each block."""
    best, link = level.optimum, task.link
    states, run = best.states, best.long_run
    exact = Interpolated(states, max(_EXACT_BINS, 4 * level.plan.bins))
    values = best.h + link.loss_penalty * level.loss_values, level.loss_values

    def residuals(visits: Visits) -> Array:
        moves = exact.transitions(visits.points, visits.mode, visits.p)
        gained = link.rate * moves.delivered - run.throughput, moves.lost - run.losses
        ahead = [moves.matrix @ h - states.interpolate(h, visits.points) for h in values]
        return np.add(gained, ahead)

    found = earned(policy, task, states, run, residuals, doubt, link.loss_penalty)
    some = slice(_SEARCHED_VISITS)
    points, mode, p = found.visits.points.take(some), found.visits.mode[some], found.visits.p[some]
    thorough = searches(exact, task.actions == "discrete").thorough
    return found, float(exact.best(points, _own_hints(points, mode, p), best.h, thorough)[2].mean())
