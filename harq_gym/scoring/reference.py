"""What a policy is measured against on one task: conventional HARQ, the optimum and capacity."""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from harq_gym._runtime import Record, Stored
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.link.parameters import SNR_DB_LIMITS, Link
from harq_gym.policies.fixed import conventional_policy
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.evaluation import estimate
from harq_gym.solvers.full_state import full_state_optimum, suits_cells
from harq_gym.solvers.methods import lacks_solver, method_for
from harq_gym.solvers.on_cells import rough_optimum
from harq_gym.solvers.solution import Solution
from harq_gym.solvers.solving import solve

_DB_TOLERANCE = 0.01
_VAGUEST_DB = 0.1
_MOST_CORRECTIONS = 4
_LEAST_GAP = 2e-5  # of R: covers a best known policy that is conventional HARQ, on another grid


class Reference(Stored):
    """`conventional_link` is for conventional HARQ at a rate of its own."""

    def __init__(self, task: Task, conventional_link: Link | None = None) -> None:
        self.task, self.conventional_link = task, conventional_link or task.link
        #: Why there is no `best` to measure against, or None if there is one.
        self.lacks_best = lacks_solver(task)

    def _record(self) -> Record:
        return {"task": self.task, "conventional_link": self.conventional_link}

    def _restore(self, record: Record) -> None:
        Reference.__init__(self, **record)

    @cached_property
    def best(self) -> Solution:
        return solve(self.task)

    @cached_property
    def conventional(self) -> Estimate:
        # On real bits what the transmitter knows decides which bits it sends again.
        same_anyhow = method_for(self.task).has_values
        task = Task(self.conventional_link) if same_anyhow else self.task
        return _conventional(task)

    @cached_property
    def top(self) -> Solution | Estimate:
        """What a gap closed of 100% stands for. A model's policy counts by what it really earns."""
        best = self.best
        return estimate(PolicyAdapter(best.policy, self.task)) if best.kind.is_predicted else best

    def gap_closed(self, reward: float) -> float | None:
        if self.lacks_best:
            return None
        conventional, top = self.conventional, self.top
        gap = top.reward - conventional.reward
        noise = top.error + (0 if conventional.exact else conventional.error)
        if gap <= max(noise, _LEAST_GAP * self.task.link.max_rate):
            return None
        return (reward - conventional.reward) / gap

    @property
    def tells_db_lost(self) -> bool:
        return method_for(self.task).has_values and not self.task.link.parts.mean.moves

    def db_lost(self, reward: float) -> float | None:
        """How much less SNR the optimum needs to earn `reward`, when it sees the AMIs in full.

        None where that optimum changes too little with the SNR to tell to a tenth of a dB.
        """
        full = self.task.with_full_state()
        at, best = full.link.snr_db, full_state_optimum(full)
        if reward >= best.reward:
            return 0.0

        @cache
        def rough(snr_db: float) -> float:
            return rough_optimum(full.with_link(snr_db=snr_db)).gain

        # Only a fall is read off the rough solves, so their bias cancels if it is steady. Where
        # cells round harshly it is not, and the fall is taken again from a solve near the answer.
        for _ in range(_MOST_CORRECTIONS):
            found = _crossing(rough, at, rough(at) - (best.reward - reward))
            if found is None or found.slope * _VAGUEST_DB <= best.error:
                return None
            if suits_cells(full.link) or abs(found.snr_db - at) <= _VAGUEST_DB / 2:
                return max(full.link.snr_db - found.snr_db, 0.0)
            at = round(found.snr_db, 2)
            best = full_state_optimum(full.with_link(snr_db=at))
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


@lru_cache(maxsize=64)
def _conventional(task: Task) -> Estimate:
    return estimate(PolicyAdapter(conventional_policy(task), task))


@lru_cache(maxsize=16)
def reference_for(task: Task) -> Reference:
    return Reference(task)
