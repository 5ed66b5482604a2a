"""The best throughput under a limit on outage, found through the loss penalty.

With T the throughput and L the losses per block, outage <= e says L <= c T, where c = e / (R
(1-e)). A penalty x buys less outage with throughput, and x = 1/c is as high as it need go: every
policy within the limit has T - L/c >= 0, so if the best one for that penalty is outside the limit,
all are.

With rates, a table's policy loses a little more or less than its model says. So the model only
proposes policies, and a count of each decides whether it keeps the limit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from scipy.optimize import brentq

from harq_gym._runtime import InputError, checks
from harq_gym.envs.task import Task
from harq_gym.link.arguments import MAX_LOSS_PENALTY
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid
from harq_gym.solvers.counted import with_counted_figures
from harq_gym.solvers.methods import Method
from harq_gym.solvers.solution import Bound, Solution

Solver = Callable[[Task], Solution]

_FIRST_STEP, _MOST_STEPS = 0.1, 3  # of `_settle`, in log(1 + penalty)
_STEP_PER_EXCESS = 1.3  # with rates, log(outage) falls by about 0.75 for each unit of that
_COUNTED_BLOCKS, _CODED_BLOCKS = 4e6, 6e5
_STANDARD_ERRORS = 2.5
_FEWEST_LOSSES = 100  # to expect in a count that is to tell anything
_LEAST_SLACK = 0.02


class CountedLimit(NamedTuple):
    """A limit on outage that a count is to confirm, although the count has an error of its own."""

    blocks: float
    highest: float  # the counted outage that is safely within the limit
    slack: float  # how far below that a count may fall and be near enough, as a logarithm

    @classmethod
    def of(cls, link: Link, limit: float) -> "CountedLimit":
        blocks = _CODED_BLOCKS if link.code else _COUNTED_BLOCKS
        margin = _STANDARD_ERRORS / math.sqrt(max(limit * blocks, _FEWEST_LOSSES))
        if link.parts.channel.has_memory:  # losses come in bursts, so a count tells less
            margin *= 2
        return cls(blocks, limit * (1 - margin), max(margin, _LEAST_SLACK))

    @property
    def can_tell(self) -> bool:
        return self.highest * self.blocks >= _FEWEST_LOSSES


def solve_within_outage(
    task: Task, max_outage: float, method: Method, grid: Grid | None, tolerance: float | None
) -> Solution:
    """A quick solver finds the penalty, and the exact one or a count has the last word."""
    limit = checks.real("max_outage", max_outage, 0, 1)
    if task.link.loss_penalty:
        raise InputError("max_outage finds the loss_penalty itself, so the link's must be 0")
    quick = partial(method.solve, grid=grid, tolerance=math.inf)
    exact = partial(method.solve, grid=grid, tolerance=tolerance)
    if method.proposer:
        quick = partial(method.propose, is_rough=True)
    # A one-bit controller changes in jumps, and a proposer's result is settled by a count. For
    # both, a fine search would be wasted.
    is_smooth = task.feedback.shows_amis and not method.proposer
    rough = _search(task, limit, quick, precision=5e-4 if is_smooth else 2e-2)

    by_count = CountedLimit.of(task.link, limit)
    if method.proposer and by_count.can_tell and limit < 1:

        def counted(task: Task) -> Solution:
            return with_counted_figures(method.propose(task, is_rough=False), by_count.blocks)

        best = _settle(task, by_count.highest, rough, counted, by_count.slack)
    else:
        best = _settle(task, limit, rough, exact)
    # The penalty is a means here, and the link charges none.
    return replace(best, _find_bound=partial(_bound, best, limit), _charges_penalty=False)


def _bound(best: Solution, limit: float) -> Bound:
    """A throughput that no policy within the limit passes, even one that randomises.

    With x the penalty that led to `best`, any policy has T - x L at most the bound for that x.
    """
    link, x = best._task.link, best.loss_penalty
    if link.rates:  # at most one packet finishes per block, so L <= e
        by_duality = Bound(best._bound.value + x * limit, best._bound.error)
        most = link.max_rate if link.decoding_spread else min(link.max_rate, link.ergodic_capacity)
    else:  # L <= c T
        slack = max(1 - x / _highest_useful_penalty(best._task, limit), 1e-12)
        by_duality = Bound(best._bound.value / slack, best._bound.error / slack)
        most = link.max_rate
    return min(by_duality, Bound(most, 0.0), key=sum)


class _Penalties:
    """The solutions found so far, by log(1 + penalty)."""

    def __init__(
        self, task: Task, limit: float, solver: Solver, *known: Solution, slack: float = 0.0
    ) -> None:
        self._task, self._limit, self._solver, self._slack = task, limit, solver, slack
        self.tried = {math.log1p(each.loss_penalty): each for each in known}

    def excess(self, at: float) -> float:
        """log(outage) less that of the middle of the slack below the limit, or 0 within it."""
        if at not in self.tried:
            self.tried[at] = self._solver(self._task.with_link(loss_penalty=math.expm1(at)))
        excess = math.log((self.tried[at].outage + 1e-300) / (self._limit + 1e-300))
        return 0.0 if -self._slack <= excess <= 0 else excess + self._slack / 2

    def best(self) -> Solution:
        within = [each for each in self.tried.values() if each.outage <= self._limit]
        if not within:
            raise _out_of_reach(self._limit, min(each.outage for each in self.tried.values()))
        return max(within, key=lambda each: each.throughput)


def _highest_useful_penalty(task: Task, outage: float) -> float:
    penalty = task.link.max_rate * (1 - outage) / outage if outage else math.inf
    if task.link.rates:  # packets differ in size, so the bound above is only a guide
        penalty *= 30
    return min(max(penalty, 1e-9), MAX_LOSS_PENALTY)


def _search(task: Task, limit: float, solver: Solver, precision: float) -> Solution:
    """Find the penalty that just keeps the limit, to this `precision` in log(1 + penalty)."""
    free = solver(task)
    if free.outage <= limit:
        return free
    highest = _highest_useful_penalty(task, limit)
    safest = solver(task.with_link(loss_penalty=highest))
    if safest.outage > limit:
        raise _out_of_reach(limit, _lowest_outage(task, safest, solver))

    penalties = _Penalties(task, limit, solver, free, safest)
    brentq(penalties.excess, *penalties.tried, xtol=precision)
    return penalties.best()


def _settle(
    task: Task, limit: float, rough: Solution, solver: Solver, slack: float = 0.0
) -> Solution:
    """Search again near the penalty of `rough`, in few steps, as each may be a refined solve."""
    first = solver(rough._task)
    if first.outage <= limit and (first.outage == rough.outage or not first.loss_penalty):
        return first
    highest = math.log1p(_highest_useful_penalty(task, limit))
    near = math.log1p(first.loss_penalty)
    penalties = _Penalties(task, limit, solver, first, slack=slack)
    excess = penalties.excess
    step = math.copysign(_FIRST_STEP, excess(near))
    if slack:  # straight for the middle of it
        step = min(max(_STEP_PER_EXCESS * excess(near), -1.0), 1.0)
    while excess(near) and (far := min(max(near + step, 0.0), highest)) != near:
        if excess(near) * excess(far) <= 0:
            brentq(excess, near, far, xtol=_FIRST_STEP / 20, maxiter=_MOST_STEPS, disp=False)
            break
        near, step = far, 4 * step
    return penalties.best()


def _out_of_reach(limit: float, lowest: float) -> InputError:
    return InputError(
        f"max_outage={limit:g} is out of reach: the lowest outage on this link is {lowest:.4g}"
    )


def _lowest_outage(task: Task, solution: Solution, solver: Solver) -> float:
    """Dinkelbach's method for the least ratio of losses to deliveries."""
    while True:
        penalty = _highest_useful_penalty(task, solution.outage)
        better = solver(task.with_link(loss_penalty=penalty))
        if better.outage >= solution.outage * (1 - 1e-4):
            return min(better.outage, solution.outage)
        solution = better
