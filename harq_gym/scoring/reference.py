"""What a policy is measured against on one task: conventional HARQ, the optimum and capacity."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from harq_gym._runtime import Record, Stored
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.unwrapping import Stack
from harq_gym.link.parameters import SNR_DB_LIMITS, Link
from harq_gym.policies.olla import can_be_sized, olla_policy
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.evaluation import USUAL_SAMPLING, Sampling, estimate
from harq_gym.scoring.tuned_olla import tuned_olla_policy
from harq_gym.solvers.conventional import amc_policy, conventional_policy, without_sharing
from harq_gym.solvers.full_state import suits_cells
from harq_gym.solvers.methods import full_state_of, has_values, lacks_solver
from harq_gym.solvers.solution import Solution
from harq_gym.solvers.solving import solve
from harq_gym.solvers.table import CHANNEL_PLANNER

CONVENTIONAL, OPTIMAL = "conventional", "optimal"
TUNED_OLLA, SIZED_OLLA = "tuned olla", "sized olla"
PREDICTING_OLLA = "olla + predictor"  # tuned, and sized where blocks can be shared
_UNTUNED: dict[str, Callable[[Any], Any]] = {
    CONVENTIONAL: conventional_policy,
    "amc": amc_policy,
    "olla": olla_policy,
}

_DB_TOLERANCE = 0.01
_VAGUEST_DB = 0.1
_MOST_CORRECTIONS = 4
_LEAST_GAP = 2e-5  # of R: covers a best known policy that is conventional HARQ, on another grid


def baseline_names(task: Task) -> list[str]:
    """The rows that stand before the user's policies in every table on this task."""
    if not task.link.rates:
        return [CONVENTIONAL]
    names = [*_UNTUNED, TUNED_OLLA]
    if can_be_sized(task):
        names.append(SIZED_OLLA)
    if task.link.parts.channel.has_memory:
        names.append(PREDICTING_OLLA)
    return names


def baseline_policy(name: str, stack: Stack, max_outage: float | None = None) -> Any:
    """The policy of such a row. Only the tuned ones heed `max_outage`."""
    if name in _UNTUNED:
        return _UNTUNED[name](stack)
    sized = name != TUNED_OLLA and can_be_sized(stack.task)
    predictor = name == PREDICTING_OLLA
    return tuned_olla_policy(stack, sized=sized, max_outage=max_outage, predictor=predictor)


class Reference(Stored):
    """The two ends of `gap_closed`. They are the link's own, whatever `env` puts around it.

    Args:
        conventional_link: For conventional HARQ at a rate of its own.
        sampling: For an end that must be counted.
    """

    def __init__(
        self, task: Task, conventional_link: Link | None = None, sampling: Sampling = USUAL_SAMPLING
    ) -> None:
        self.task = with_any_share(task)
        self.conventional_link = conventional_link or task.link
        self._sampling = Sampling(*sampling)
        self._counts: dict[tuple[Solution, int | None], Estimate] = {}
        #: Why there is no `best` to measure against, or None if there is one.
        self.lacks_best = lacks_solver(self.task)

    def _record(self) -> Record:
        ends = {"task": self.task, "conventional_link": self.conventional_link}
        return ends | {"sampling": tuple(self._sampling)}

    def _restore(self, record: Record) -> None:
        Reference.__init__(self, **record)

    @cached_property
    def best(self) -> Solution:
        return solve(self.task)

    @cached_property
    def conventional(self) -> Estimate:
        return self._score_of(CONVENTIONAL, Stack(self.task))

    @cached_property
    def others(self) -> dict[str, Estimate]:
        """The baselines of link adaptation, by name."""
        return dict(list(self.baselines_in(Stack(self.task)).items())[1:])

    def baselines_in(self, stack: Stack, max_outage: float | None = None) -> dict[str, Estimate]:
        """What each baseline earns in the episodes of `stack`, and through its wrappers."""
        return {name: self._score_of(name, stack, max_outage) for name in baseline_names(self.task)}

    def _score_of(self, name: str, stack: Stack, max_outage: float | None = None) -> Estimate:
        stack = stack.on(replace(stack.task, link=self.conventional_link)).for_baselines()
        if not stack.is_bare:
            policy = baseline_policy(name, stack, max_outage)
            return estimate(PolicyAdapter(policy, stack), None, self._sampling)
        task = self.task if name in (SIZED_OLLA, PREDICTING_OLLA) else self._simplest_task()
        if name in _UNTUNED:
            max_outage = None  # so that one score serves every limit
        return _score_of(name, task, stack.time_limit, max_outage, self._sampling)

    def _simplest_task(self) -> Task:
        """One on which a policy that never shares a block earns the same as on this."""
        if self.task.link.code:  # what the transmitter knows decides which bits it sends again
            return self.task
        return without_sharing(self.task) if self.task.link.rates else Task(self.conventional_link)

    @cached_property
    def top(self) -> Solution | Estimate:
        """What a gap closed of 100% stands for. A model's policy counts by what it really earns."""
        return self.earned_by(self.best, Stack(self.task))

    def earned_by(self, best: Solution, stack: Stack) -> Solution | Estimate:
        """`best` itself, or a count of its policy where its own figures would not be fair.

        They are not if the episodes of `stack` are too short for the long run. Nor are a planner's,
        which must meet the same channel as the policies that it is compared with.
        """
        adapter = PolicyAdapter(best.policy, stack.bare().on(self.task))
        if not (
            adapter.has_short_episodes or best.kind.is_predicted or best.kind == CHANNEL_PLANNER
        ):
            return best
        key = best, stack.time_limit
        if key not in self._counts:
            self._counts[key] = estimate(adapter, None, self._sampling)
        return self._counts[key]

    def gap_closed(self, reward: float) -> float | None:
        # Where no block can be shared, conventional HARQ is itself the best policy.
        if self.lacks_best or not self.task.link.can_share:
            return None
        conventional, top = self.conventional, self.top
        gap = top.reward - conventional.reward
        noise = top.error + (0 if conventional.exact else conventional.error)
        if gap <= max(noise, _LEAST_GAP * self.task.link.max_rate):
            return None
        return (reward - conventional.reward) / gap

    @property
    def tells_db_lost(self) -> bool:
        return has_values(self.task) and not self.task.link.parts.mean.moves

    def db_lost(self, reward: float) -> float | None:
        """How much less SNR the optimum needs to earn `reward`, when it sees the AMIs in full.

        None where that optimum changes too little with the SNR to tell to a tenth of a dB.
        """
        full, solvers = self.task.with_full_state(), full_state_of(self.task)
        at, best = full.link.snr_db, solvers.optimum(full)
        if reward >= best.reward:
            return 0.0

        @cache
        def rough(snr_db: float) -> float:
            return solvers.rough(full.with_link(snr_db=snr_db), None).gain

        # Only a fall is read off the rough solves, so their bias cancels if it is steady. Where
        # cells round harshly it is not, and the fall is taken again from a solve near the answer.
        for _ in range(_MOST_CORRECTIONS):
            found = _crossing(rough, at, rough(at) - (best.reward - reward))
            if found is None or found.slope * _VAGUEST_DB <= best.error:
                return None
            is_steady = full.link.rates or suits_cells(full.link)
            if is_steady or abs(found.snr_db - at) <= _VAGUEST_DB / 2:
                return max(full.link.snr_db - found.snr_db, 0.0)
            at = round(found.snr_db, 2)
            best = solvers.optimum(full.with_link(snr_db=at))
        return None


class _Crossing(NamedTuple):
    snr_db: float
    slope: float


def _crossing(curve: Callable[[float], float], start: float, target: float) -> _Crossing | None:
    """Where a rising `curve` meets `target`, searching from `start`. None if it never does."""
    near, step = start, 1.0 if curve(start) < target else -1.0
    while (curve(far := float(np.clip(near + step, *SNR_DB_LIMITS))) - target) * step < 0:
        if far in SNR_DB_LIMITS:
            return None
        near, step = far, 2 * step
    if far == near:
        return None
    root = brentq(lambda snr_db: curve(snr_db) - target, near, far, xtol=_DB_TOLERANCE)
    # The curve flattens at both ends, so each side of the root must be steep enough.
    ends = (end for end in (near, far) if abs(end - root) >= abs(far - near) / 10)
    return _Crossing(root, min((curve(end) - target) / (end - root) for end in ends))


def with_any_share(task: Task) -> Task:
    """The encoding of the actions is a learner's choice, and must not move the goal."""
    is_coarse = task.actions == "discrete" and task.link.can_share
    return replace(task, actions="share") if is_coarse else task


@lru_cache(maxsize=64)
def _score_of(
    name: str, task: Task, time_limit: int | None, max_outage: float | None, sampling: Sampling
) -> Estimate:
    stack = Stack(task, time_limit, time_limit)
    policy = baseline_policy(name, stack, max_outage)
    return estimate(PolicyAdapter(policy, stack), None, sampling)


@lru_cache(maxsize=16)
def reference_for(task: Task, sampling: Sampling = USUAL_SAMPLING) -> Reference:
    return Reference(task, None, sampling)
