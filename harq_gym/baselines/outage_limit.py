"""The best throughput under a limit on outage, found through the loss penalty.

With T the throughput and L the losses per block, outage <= e says L <= c T, where c = e / (R
(1-e)). A penalty x buys less outage with throughput, and x = 1/c is as high as it need go: every
policy within the limit has T - L/c >= 0, so if the best one for that penalty is outside the limit,
all are.
"""

import math
from collections.abc import Callable

from scipy.optimize import brentq

from harq_gym import checks
from harq_gym._types import Array
from harq_gym.baselines.solution import Ceiling, Solution
from harq_gym.checks import InputError
from harq_gym.envs.task import Task
from harq_gym.link.parameters import MAX_LOSS_PENALTY

Solver = Callable[[Task], Solution]

_FIRST_STEP, _MOST_STEPS = 0.1, 3  # of `_settle`, in log(1 + penalty)


class OutageLimited(Solution):
    """The `quick` solver finds the penalty, and the `exact` one has the last word."""

    def __init__(self, task: Task, max_outage: float, quick: Solver, exact: Solver) -> None:
        limit = checks.real("max_outage", max_outage, 0, 1)
        if task.link.loss_penalty:
            raise InputError("max_outage finds the loss_penalty itself, so the link's must be 0")
        self._best = best = _settle(task, limit, _search(task, limit, quick), exact)
        super().__init__(best._task, best.policy, best._long_run, best.iterations)
        self.kind, self._is_refined = best.kind, best._is_refined
        self.reward = self.throughput  # the penalty is a means here, and the link charges none
        self._slack = max(1 - self.loss_penalty / _highest_useful_penalty(task, limit), 1e-12)

    @property
    def error(self) -> float:
        return self._best.error

    def _ceiling(self) -> Ceiling:
        """A throughput that no policy within the limit passes, even one that randomises."""
        # Such a policy has T (1 - x c) <= T - x L, which is at most the ceiling for the penalty x.
        by_duality = Ceiling(*(part / self._slack for part in self._best._ceiling()))
        return min(by_duality, Ceiling(self._task.link.rate, 0.0), key=sum)

    @property
    def states(self) -> Array:
        return self._best.states

    @property
    def values(self) -> Array:
        return self._best.values

    @property
    def distribution(self) -> Array:
        return self._best.distribution


def _highest_useful_penalty(task: Task, outage: float) -> float:
    penalty = task.link.rate * (1 - outage) / outage if outage else math.inf
    return min(max(penalty, 1e-9), MAX_LOSS_PENALTY)


def _search(task: Task, limit: float, solver: Solver) -> Solution:
    free = solver(task)
    if free.outage <= limit:
        return free
    highest = _highest_useful_penalty(task, limit)
    safest = solver(task.with_link(loss_penalty=highest))
    if safest.outage > limit:
        raise _out_of_reach(limit, _lowest_outage(task, safest, solver))

    tried = {0.0: free, math.log1p(highest): safest}

    def excess(log_penalty: float) -> float:
        if log_penalty not in tried:
            tried[log_penalty] = solver(task.with_link(loss_penalty=math.expm1(log_penalty)))
        return math.log((tried[log_penalty].outage + 1e-300) / (limit + 1e-300))

    # A one-bit controller changes in jumps and takes seconds to find, so a fine search is wasted.
    brentq(excess, *tried, xtol=5e-4 if task.feedback.shows_amis else 2e-2)
    within = [solution for solution in tried.values() if solution.outage <= limit]
    return max(within, key=lambda solution: solution.throughput)


def _settle(task: Task, limit: float, rough: Solution, solver: Solver) -> Solution:
    """Search again near the penalty of `rough`, in few steps, as each may be a refined solve."""
    first = solver(rough._task)
    if first.outage == rough.outage or (first.outage <= limit and not first.loss_penalty):
        return first
    highest = math.log1p(_highest_useful_penalty(task, limit))
    near = math.log1p(first.loss_penalty)
    tried = {near: first}

    def excess(log_penalty: float) -> float:
        if log_penalty not in tried:
            tried[log_penalty] = solver(task.with_link(loss_penalty=math.expm1(log_penalty)))
        return math.log((tried[log_penalty].outage + 1e-300) / (limit + 1e-300))

    step = math.copysign(_FIRST_STEP, excess(near))
    while (far := min(max(near + step, 0.0), highest)) != near:
        if excess(near) * excess(far) <= 0:
            brentq(excess, near, far, xtol=_FIRST_STEP / 20, maxiter=_MOST_STEPS, disp=False)
            break
        near, step = far, 4 * step
    within = [solution for solution in tried.values() if solution.outage <= limit]
    if not within:
        raise _out_of_reach(limit, min(solution.outage for solution in tried.values()))
    return max(within, key=lambda solution: solution.throughput)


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
