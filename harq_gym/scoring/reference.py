"""What a policy is measured against on one task: conventional HARQ, the optimum and capacity."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from harq_gym._runtime import Record, Stored
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.unwrapping import Stack
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.parameters import Link
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.evaluation import USUAL_SAMPLING, Sampling, estimate
from harq_gym.solvers.baselines import (
    AMC,
    CONVENTIONAL,
    OLLA,
    SHARING_BASELINES,
    baseline_names,
    baseline_policy,
)
from harq_gym.solvers.candidates import OutOfReach, kind_of_baseline
from harq_gym.solvers.full_state import suits_cells
from harq_gym.solvers.methods import full_state_of, has_values, lacks_solver, method_for
from harq_gym.solvers.solution import APPROXIMATE_OPTIMUM, OPTIMUM, Solution
from harq_gym.solvers.solving import solve_task

OPTIMAL = "optimal"

_DB_TOLERANCE = 0.01
_VAGUEST_DB = 0.1
_MOST_CORRECTIONS = 4
_LEAST_GAP = 2e-5  # of R: covers a best known policy that is conventional HARQ, on another grid


class _Doubt(NamedTuple):
    """What chance may have done to a count, as far as that matters in ranking policies."""

    error: float
    lowest_outage: float
    highest_outage: float


class Reference(Stored):
    """The two ends of `gap_closed`. They are the link's own, whatever `env` puts around it.

    If the task has a `max_outage`, both ends keep it.

    Args:
        conventional_link: For conventional HARQ at a rate of its own.
        sampling: For an end that must be counted.
        baselines: The names of those to count, and to hold the solver's policy against.
    """

    def __init__(
        self, task: Task, conventional_link: Link | None = None,
        sampling: Sampling = USUAL_SAMPLING, baselines: tuple[str, ...] | None = None,
    ) -> None:  # fmt: skip
        self.task = with_any_share(task)
        self.conventional_link = conventional_link or task.link
        self.baselines = baselines or baseline_names(task)
        self._sampling = Sampling(*sampling)
        self._counts: dict[tuple[Solution, int | None], Estimate] = {}

    def _record(self) -> Record:
        ends = {"task": self.task, "conventional_link": self.conventional_link}
        return ends | {"sampling": tuple(self._sampling), "baselines": self.baselines}

    def _restore(self, record: Record) -> None:
        Reference.__init__(self, **record)

    @cached_property
    def lacks_best(self) -> str | None:
        """Why there is no `best` to measure against, or None if there is one."""
        if self.task.max_outage is None or lacks_solver(self.task):
            return lacks_solver(self.task)
        if self.task.link.loss_penalty:
            return "the link has both a loss_penalty and a max_outage"
        try:
            self.best  # noqa: B018
        except OutOfReach as error:
            return str(error)
        return None

    @cached_property
    def best(self) -> Solution:
        """The answer of `solve`, unless that is not the optimum and a baseline's count beats it.

        `solve` chooses on the tuning seeds. But the best policy on the first half of a log need not
        be the best on the second, and a baseline may keep a limit with less than our margin.
        """
        best = solve_task(self.task, rivals=self.baselines)
        if not method_for(self.task).proposer or best.kind in (OPTIMUM, APPROXIMATE_OPTIMUM):
            return best
        stack = Stack(self.task)
        if best.kind != method_for(self.task).kind:  # a baseline won its trial, maybe by luck
            with suppress(OutOfReach):
                planner = solve_task(self.task, rivals=(CONVENTIONAL,))
                best = max(best, planner, key=lambda each: self.earned_by(each, stack).reward)
        scores = self.baselines_in(stack)
        within = [name for name in scores if self._is_shown_to_keep_limit(scores[name])]
        leader = max(within, key=lambda name: scores[name].reward, default=None)
        if leader is None or not self._beats(scores[leader], self.earned_by(best, stack)):
            return best
        policy = baseline_policy(leader, self.task, stack.time_limit)
        return replace(best, policy=policy, kind=kind_of_baseline(leader))

    def _is_shown_to_keep_limit(self, score: Estimate) -> bool:
        """A short count may meet no loss from a policy that is far over a small limit."""
        return self.keeps_limit(max(score.outage, self._doubt_of(score).highest_outage / 2))

    def _beats(self, baseline: Estimate, best: Solution | Estimate) -> bool:
        if not self.keeps_limit(self._doubt_of(best).lowest_outage):
            return True
        return baseline.reward - self._doubt_of(baseline).error > best.reward

    def _doubt_of(self, score: Solution | Estimate) -> _Doubt:
        """There is none on a log: its rows are what they are, and every policy plays the same."""
        if score.outage_interval is None or self.task.link._plays_log:
            return _Doubt(0.0, score.outage, score.outage)
        return _Doubt(score.error, *score.outage_interval)

    def keeps_limit(self, outage: float) -> bool:
        return self.task.max_outage is None or outage <= self.task.max_outage

    @cached_property
    def conventional(self) -> Estimate:
        return self._score_of(CONVENTIONAL, Stack(self.task))

    def baselines_in(self, stack: Stack) -> dict[str, Estimate]:
        """What each baseline earns in the episodes of `stack`, and through its wrappers."""
        return {name: self._score_of(name, stack) for name in self.baselines}

    def _score_of(self, name: str, stack: Stack) -> Estimate:
        stack = stack.on(replace(stack.task, link=self.conventional_link)).for_baselines()
        if not stack.is_bare:
            policy = baseline_policy(name, stack.task, stack.time_limit)
            return estimate(PolicyAdapter(policy, stack), None, self._sampling)
        task = self.task if name in SHARING_BASELINES else self._simplest_task()
        if name in (AMC, OLLA):
            task = task.without_limit()  # so that one score serves every limit
        return _score_of(name, task, stack.time_limit, self._sampling)

    def _simplest_task(self) -> Task:
        """One on which a policy that never shares a block earns the same as on this."""
        if self.task.link.code:  # what the transmitter knows decides which bits it sends again
            return self.task
        return self.task.without_sharing() if self.task.link.rates else Task(self.conventional_link)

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
        if not (adapter.has_short_episodes or best.kind.is_predicted or best.kind.is_recounted):
            return best
        key = best, stack.time_limit
        if key not in self._counts:
            self._counts[key] = estimate(adapter, None, self._sampling)
        return self._counts[key]

    def gap_closed(self, reward: float) -> float | None:
        """Return it for a policy that keeps the limit, or None if there is no gap to close."""
        # Where no block can be shared, conventional HARQ is itself the best policy.
        if self.lacks_best or not self.task.link.can_share or not self.has_lower_end:
            return None
        conventional = self.conventional
        gap = self.top.reward - conventional.reward
        # Both ends play the same rows of a log, so only the noise of counting lies between them.
        noise = getattr(self.top, "counting_error", self.top.error)
        noise += 0 if conventional.exact else conventional.counting_error
        if gap <= max(noise, _LEAST_GAP * self.task.link.max_rate):
            return None
        return (reward - conventional.reward) / gap

    @property
    def has_lower_end(self) -> bool:
        """Whether conventional HARQ keeps the limit, as far as its count can tell."""
        return self.keeps_limit(self._doubt_of(self.conventional).lowest_outage)

    @property
    def tells_db_lost(self) -> bool:
        is_steady = not self.task.link.parts.mean.moves
        return has_values(self.task) and is_steady and self.task.max_outage is None

    def db_lost(self, reward: float) -> float | None:
        """How much less SNR the optimum needs to earn `reward`, when it sees the AMIs in full.

        None where that optimum changes too little with the SNR to tell to a tenth of a dB.
        """
        full = self.task.with_full_state()
        solvers = full_state_of(self.task)
        at = full.link.snr_db
        best = solvers.optimum(full)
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
    near = start
    step = 1.0 if curve(start) < target else -1.0
    while (curve(far := float(np.clip(near + step, *SNR_DB_LIMITS))) - target) * step < 0:
        if far in SNR_DB_LIMITS:
            return None
        near = far
        step *= 2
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
def _score_of(name: str, task: Task, time_limit: int | None, sampling: Sampling) -> Estimate:
    policy = baseline_policy(name, task, time_limit)
    return estimate(PolicyAdapter(policy, Stack(task, time_limit, time_limit)), None, sampling)


@lru_cache(maxsize=16)
def reference_for(
    task: Task, sampling: Sampling = USUAL_SAMPLING, baselines: tuple[str, ...] | None = None
) -> Reference:
    return Reference(task, None, sampling, baselines)
