"""What a policy is measured against on one task: conventional HARQ, the optimum and capacity."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from scipy.optimize import brentq

import harq_gym
from harq_gym import Score, Solution
from harq_gym.baselines.multi_bit import full_view, rough_optimum
from harq_gym.envs import Task
from harq_gym.link import SNR_DB_LIMITS
from harq_train.terminal import working

_DB_TOLERANCE = 0.01
_VAGUEST_DB = 0.1


class Yardstick:
    def __init__(self, task: Task, best: Solution | None = None) -> None:
        self.task = task
        with working("Solving the link"):
            self.best = best or harq_gym.solve(task)
            self.conventional = harq_gym.evaluate(harq_gym.conventional_policy(task), task)
        self._rough_rewards: dict[float, float] = {}

    @property
    def is_bracket(self) -> bool:
        """True if `best` is only the best policy known."""
        return not self.task.feedback.shows_state

    @property
    def best_name(self) -> str:
        return "best known" if self.is_bracket else "optimal"

    def describe_best(self) -> dict[str, Any]:
        best = self.best
        return {
            "throughput": best.throughput,
            "outage": best.outage,
            "reward": best.reward,
            "error": best.error,
            "upper_bound": best.upper_bound if self.is_bracket else None,
        }

    def gap_closed(self, score: Score) -> float | None:
        """Against this task's best, whichever encoding the policy was scored in."""
        return replace(score, _task=self.task).gap_closed

    def db_lost(self, reward: float) -> float | None:
        """How much less SNR the optimum needs to earn `reward`, when it sees the AMIs in full.

        None where that optimum changes too little with the SNR to tell to a tenth of a dB.
        """
        snr_db, lowest = self.task.link.snr_db, SNR_DB_LIMITS[0]
        shortfall = self._full_view.reward - reward
        if shortfall <= 0:
            return 0.0
        # Only the fall from this link's SNR is read off the rough solves, so their bias cancels.
        target = self._rough_reward(snr_db) - shortfall
        high, step = snr_db, 1.0
        while self._rough_reward(low := max(high - step, lowest)) > target:
            if low == lowest:
                return None
            high, step = low, 2 * step
        needed = brentq(lambda db: self._rough_reward(db) - target, low, high, xtol=_DB_TOLERANCE)
        # The curve flattens at both ends, so each side of the root must be steep enough.
        slope = min(
            (self._rough_reward(end) - target) / (end - needed)
            for end in (low, high)
            if abs(end - needed) >= (high - low) / 10
        )
        return snr_db - needed if slope * _VAGUEST_DB > self._full_view.error else None

    @cached_property
    def _full_view(self) -> Solution:
        return harq_gym.solve(full_view(self.task))

    def _rough_reward(self, snr_db: float) -> float:
        """The optimum on half the default grid, which is a tenth of the work. Policies share it."""
        if snr_db not in self._rough_rewards:
            task = full_view(self.task).with_link(snr_db=snr_db)
            self._rough_rewards[snr_db] = rough_optimum(task).gain
        return self._rough_rewards[snr_db]
