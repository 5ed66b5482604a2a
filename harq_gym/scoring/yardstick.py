"""What a policy is measured against on one task: conventional HARQ, the optimum and capacity."""

from functools import cached_property, lru_cache

from scipy.optimize import brentq

from harq_gym.baselines.fixed import conventional_policy
from harq_gym.baselines.multi_bit import full_view, rough_optimum
from harq_gym.baselines.planner.solution import planner_needs
from harq_gym.baselines.solution import Solution
from harq_gym.baselines.solving import solve
from harq_gym.envs.task import Task
from harq_gym.link.parameters import SNR_DB_LIMITS, Link
from harq_gym.scoring.evaluation import evaluate
from harq_gym.scoring.score import Score

_DB_TOLERANCE = 0.01
_VAGUEST_DB = 0.1
_LEAST_GAP = 2e-5  # of R: covers a best known policy that is conventional HARQ, on another grid


class Yardstick:
    """`conventional_link` is for conventional HARQ at a rate of its own."""

    def __init__(self, task: Task, conventional_link: Link | None = None) -> None:
        self.task, self.conventional_link = task, conventional_link or task.link
        #: Why there is no `best` to measure against, or None if there is one.
        self.lacks_best = planner_needs(task.link)
        self._rough_rewards: dict[float, float] = {}

    @cached_property
    def best(self) -> Solution:
        return solve(self.task)

    @cached_property
    def conventional(self) -> Score:
        # On real bits what the transmitter knows decides which bits it sends again.
        same_anyhow = self.task.link.parts.decoder.is_solvable
        task = Task(self.conventional_link) if same_anyhow else self.task
        return _conventional(task)

    @cached_property
    def top(self) -> Solution | Score:
        """What a gap closed of 100% stands for. A model's policy counts by what it really earns."""
        return evaluate(self.best.policy, self.task) if self.best.kind.is_predicted else self.best

    def gap_closed(self, reward: float) -> float | None:
        if self.lacks_best:
            return None
        conventional, top = self.conventional, self.top
        gap = top.reward - conventional.reward
        noise = top.error + (0 if conventional.exact else conventional.error)
        if gap <= max(noise, _LEAST_GAP * self.task.link.rate):
            return None
        return (reward - conventional.reward) / gap

    @property
    def tells_db_lost(self) -> bool:
        parts = self.task.link.parts
        return parts.decoder.is_solvable and not parts.mean.moves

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
        return solve(full_view(self.task))

    def _rough_reward(self, snr_db: float) -> float:
        """The optimum on half the default grid, which is a tenth of the work. Policies share it."""
        if snr_db not in self._rough_rewards:
            task = full_view(self.task).with_link(snr_db=snr_db)
            self._rough_rewards[snr_db] = rough_optimum(task).gain
        return self._rough_rewards[snr_db]


@lru_cache(maxsize=64)
def _conventional(task: Task) -> Score:
    return evaluate(conventional_policy(task), task)


@lru_cache(maxsize=16)
def yardstick_of(task: Task) -> Yardstick:
    return Yardstick(task)
