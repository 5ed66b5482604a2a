"""The best throughput under a limit on outage, found through the loss penalty.

With T the throughput and L the losses per block, outage <= e says L <= c T, where c = e / (R
(1-e)). A penalty x buys less outage with throughput, and x = 1/c is as high as it need go: every
policy within the limit has T - L/c >= 0, so if the best one for that penalty is outside the limit,
all are.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from scipy.optimize import brentq

from harq_gym._runtime import InputError, checks
from harq_gym.envs.task import Task
from harq_gym.link.arguments import MAX_LOSS_PENALTY
from harq_gym.solvers.solution import Bound, Solution

Solver = Callable[[Task], Solution]

_FIRST_STEP, _MOST_STEPS = 0.1, 3  # of `_settle`, in log(1 + penalty)


def solve_within_outage(task: Task, max_outage: float, quick: Solver, exact: Solver) -> Solution:
    """The `quick` solver finds the penalty, and the `exact` one has the last word."""
    limit = checks.real("max_outage", max_outage, 0, 1)
    if task.link.loss_penalty:
        raise InputError("max_outage finds the loss_penalty itself, so the link's must be 0")
    best = _settle(task, limit, _search(task, limit, quick), exact)
    slack = max(1 - best.loss_penalty / _highest_useful_penalty(task, limit), 1e-12)

    def bound() -> Bound:
        """A throughput that no policy within the limit passes, even one that randomises."""
        # Such a policy has T (1 - x c) <= T - x L, which is at most the bound for the penalty x.
        by_duality = Bound(*(part / slack for part in best._bound))
        return min(by_duality, Bound(task.link.max_rate, 0.0), key=sum)

    # The penalty is a means here, and the link charges none.
    return replace(best, _find_bound=bound, _charges_penalty=False)


class _Penalties:
    """The solutions found so far, by log(1 + penalty)."""

    def __init__(self, task: Task, limit: float, solver: Solver, *known: Solution) -> None:
        self._task, self._limit, self._solver = task, limit, solver
        self.tried = {math.log1p(each.loss_penalty): each for each in known}

    def excess(self, at: float) -> float:
        if at not in self.tried:
            self.tried[at] = self._solver(self._task.with_link(loss_penalty=math.expm1(at)))
        return math.log((self.tried[at].outage + 1e-300) / (self._limit + 1e-300))

    def best(self) -> Solution:
        within = [each for each in self.tried.values() if each.outage <= self._limit]
        if not within:
            raise _out_of_reach(self._limit, min(each.outage for each in self.tried.values()))
        return max(within, key=lambda each: each.throughput)


def _highest_useful_penalty(task: Task, outage: float) -> float:
    penalty = task.link.max_rate * (1 - outage) / outage if outage else math.inf
    return min(max(penalty, 1e-9), MAX_LOSS_PENALTY)


def _search(task: Task, limit: float, solver: Solver) -> Solution:
    free = solver(task)
    if free.outage <= limit:
        return free
    highest = _highest_useful_penalty(task, limit)
    safest = solver(task.with_link(loss_penalty=highest))
    if safest.outage > limit:
        raise _out_of_reach(limit, _lowest_outage(task, safest, solver))

    penalties = _Penalties(task, limit, solver, free, safest)
    # A one-bit controller changes in jumps and takes seconds to find, so a fine search is wasted.
    brentq(penalties.excess, *penalties.tried, xtol=5e-4 if task.feedback.shows_amis else 2e-2)
    return penalties.best()


def _settle(task: Task, limit: float, rough: Solution, solver: Solver) -> Solution:
    """Search again near the penalty of `rough`, in few steps, as each may be a refined solve."""
    first = solver(rough._task)
    if first.outage == rough.outage or (first.outage <= limit and not first.loss_penalty):
        return first
    highest = math.log1p(_highest_useful_penalty(task, limit))
    near = math.log1p(first.loss_penalty)
    penalties = _Penalties(task, limit, solver, first)
    excess = penalties.excess
    step = math.copysign(_FIRST_STEP, excess(near))
    while (far := min(max(near + step, 0.0), highest)) != near:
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
