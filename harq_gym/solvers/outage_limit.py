"""The best throughput under a limit on outage, found through the loss penalty.

With T the throughput and L the losses per block, outage <= e says L <= c T, where c = e / (R
(1-e)). A penalty x buys less outage with throughput, and x = 1/c is as high as it need go: every
policy within the limit has T - L/c >= 0, so if the best one for that penalty is outside the limit,
all are.

With rates or on real bits, a policy loses a little more or less than its model says. So the model
only proposes policies. Whether one keeps the limit is decided by its exact figures where a linear
solve gives them, and else by a trial.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

from scipy.optimize import brentq

from harq_gym.envs.task import Task
from harq_gym.link.arguments import MAX_LOSS_PENALTY
from harq_gym.mdp.grid import Grid
from harq_gym.solvers.candidates import Candidate, OutOfReach, best_candidate, safest_candidate
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.solution import OPTIMUM, Bound, Solution
from harq_gym.solvers.tuning.correction import with_correction
from harq_gym.solvers.tuning.trial import can_confirm, limit_for_tuning

Solver = Callable[[Task], Solution]

_FIRST_STEP = 0.1  # of `_settle`, in log(1 + penalty)
_MOST_STEPS = 3
_STEP_PER_EXCESS = 1.3  # with rates, log(outage) falls by about 0.75 for each unit of that
_LARGEST_STEP = 2.0
_MOST_TRIALS = 7


def solve_within_outage(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    """Return the solver's best policy within the task's `max_outage`.

    A quick solver finds the penalty, and the exact one or a trial has the last word.
    """
    limit = task.max_outage
    assert limit is not None
    free = task.without_limit()
    method = method_for(task)
    is_exact = method.kind == OPTIMUM and not can_confirm(task.link, limit)
    if method.only_proposes and not is_exact:
        return best_candidate(proposals_within(task), limit)
    quick = partial(method.solve, grid=grid, tolerance=math.inf)
    exact = partial(method.solve, grid=grid, tolerance=tolerance)
    if method.proposer:
        quick = partial(method.propose, is_rough=True)
    # A one-bit controller changes in jumps, so a fine search would be wasted on it.
    is_smooth = task.feedback.shows_amis and not method.proposer
    rough = _search(free, limit, quick, precision=5e-4 if is_smooth else 2e-2)
    return _under_limit(_settle(free, limit, rough, exact), limit)


@lru_cache(maxsize=8)
def proposals_within(task: Task) -> list[Candidate]:
    """Return the policies that a search for the penalty tries, and the safest policy of all."""
    max_outage = task.max_outage
    assert max_outage is not None
    free = task.without_limit()
    method = method_for(task)
    limit = limit_for_tuning(free, max_outage)
    rough = _on_the_model(free, max_outage, partial(method.propose, is_rough=True))

    def tried_at(at: float) -> Candidate:
        proposed = method.propose(free.with_link(loss_penalty=math.expm1(at)), is_rough=False)
        proposed = _under_limit(proposed, max_outage)
        solved = Candidate.solved(proposed, free, max_outage)
        return solved or Candidate.tried(proposed, free, limit)

    bound = partial(_bound, rough, max_outage)
    safest = safest_candidate(free, limit, bound)
    if not can_confirm(task.link, limit):
        return [safest]
    highest = math.log1p(_highest_useful_penalty(free, limit))
    tried = _by_trials(tried_at, math.log1p(rough.loss_penalty), highest)
    return [*with_correction(tried, task), safest]


def _on_the_model(task: Task, limit: float, propose: Solver) -> Solution:
    """Return the plan that keeps the limit by its own model, or else a very careful one."""
    at = 0.0
    highest = math.log1p(_highest_useful_penalty(task, limit))
    plan = propose(task)
    while plan.outage > limit and at < highest:
        step = _STEP_PER_EXCESS * math.log(plan.outage / max(limit, 1e-300))
        at = min(at + min(max(step, 0.2), _LARGEST_STEP), highest)
        plan = propose(task.with_link(loss_penalty=math.expm1(at)))
    return plan


def _by_trials(
    tried_at: Callable[[float], Candidate], at: float, highest: float
) -> list[Candidate]:
    """Move log(1 + penalty) until a trial is just within the limit. Return all that were tried."""
    tried: dict[float, Candidate] = {}
    while at not in tried and len(tried) < _MOST_TRIALS:
        tried[at] = tried_at(at)
        if tried[at].trial.is_just_within:
            break
        excess = {each: candidate.trial.excess for each, candidate in tried.items()}
        too_bold = max((each for each in tried if excess[each] > 0), default=None)
        too_safe = min((each for each in tried if excess[each] <= 0), default=None)
        if too_bold is None or too_safe is None:
            step = _STEP_PER_EXCESS * excess[at] * len(tried)
            at = min(max(at + min(max(step, -_LARGEST_STEP), _LARGEST_STEP), 0.0), highest)
        else:  # where the straight line between the two meets the limit
            above = excess[too_bold] * _weight(too_bold, list(tried))
            below = -excess[too_safe] * _weight(too_safe, list(tried))
            part = above / (above + below)
            at = too_bold + part * (too_safe - too_bold)
    return list(tried.values())


def _weight(end: float, tried: list[float]) -> float:
    """The Illinois rule: an end counts half as much each time that it stays.

    Without it, all trials may fall on one side of the limit.
    """
    later_trials = len(tried) - 1 - tried.index(end)
    return 0.5 ** max(later_trials - 1, 0)


def _under_limit(best: Solution, limit: float) -> Solution:
    """The penalty is a means here, and the link charges none."""
    return replace(best, _find_bound=partial(_bound, best, limit), _charges_penalty=False)


def _bound(best: Solution, limit: float) -> Bound:
    """A throughput that no policy within the limit passes, even one that randomises.

    With x the penalty that led to `best`, any policy has T - x L at most the bound for that x.
    """
    link = best._task.link
    x = best.loss_penalty
    if link.rates:  # at most one packet finishes per block, so L <= e
        by_duality = Bound(best._bound.value + x * limit, best._bound.error)
        most = min(link.max_rate, link.ergodic_capacity)
    else:  # L <= c T
        slack = max(1 - x / _highest_useful_penalty(best._task, limit), 1e-12)
        by_duality = Bound(best._bound.value / slack, best._bound.error / slack)
        most = link.max_rate
    return min(by_duality, Bound(most, 0.0), key=sum)


class _Penalties:
    """The solutions found so far, by log(1 + penalty)."""

    def __init__(self, task: Task, limit: float, solver: Solver, *known: Solution) -> None:
        self._task = task
        self._limit = limit
        self._solver = solver
        self.tried = {math.log1p(each.loss_penalty): each for each in known}

    def excess(self, at: float) -> float:
        """Return log(outage / limit)."""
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


def _settle(task: Task, limit: float, rough: Solution, solver: Solver) -> Solution:
    """Search again near the penalty of `rough`, in few steps, as each may be a refined solve."""
    first = solver(rough._task)
    if first.outage <= limit and (first.outage == rough.outage or not first.loss_penalty):
        return first
    highest = math.log1p(_highest_useful_penalty(task, limit))
    near = math.log1p(first.loss_penalty)
    penalties = _Penalties(task, limit, solver, first)
    excess = penalties.excess
    step = math.copysign(_FIRST_STEP, excess(near))
    while excess(near) and (far := min(max(near + step, 0.0), highest)) != near:
        if excess(near) * excess(far) <= 0:
            brentq(excess, near, far, xtol=_FIRST_STEP / 20, maxiter=_MOST_STEPS, disp=False)
            break
        near = far
        step *= 4
    return penalties.best()


def _out_of_reach(limit: float, lowest: float) -> OutOfReach:
    return OutOfReach(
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
