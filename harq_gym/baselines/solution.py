"""`Solution`: what `solve` returns."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from harq_gym._types import Array
from harq_gym.baselines.policy import Baseline
from harq_gym.envs.task import Task
from harq_gym.exact.long_run import LongRun


class Ceiling(NamedTuple):
    """An upper bound on a grid, and an estimate of how much higher it may be without one."""

    value: float
    error: float


class Solution(ABC):
    """The best known policy of a task, and how good it is.

    With the AMIs in full view that is the optimum. With one-bit or quantised feedback, the optimum
    lies in the bracket from `reward` to `upper_bound`.

    Attributes:
        throughput: Delivered bits per channel use, in the long run.
        outage: Lost packets over finished packets.
        reward: The long-run mean reward: `throughput` less what `loss_penalty` takes.
        loss_penalty: The link's, or under `max_outage` the one that leads to this policy.
        policy: The policy itself, in the spaces of the environment that was solved.
        iterations: Rounds of policy improvement, without the last that only confirms.
    """

    def __init__(self, task: Task, policy: Baseline, long_run: LongRun, iterations: int) -> None:
        self._task, self._long_run = task, long_run
        self.policy, self.iterations = policy, iterations
        self.throughput, self.outage = long_run.throughput, long_run.outage
        self.loss_penalty = task.link.loss_penalty
        self.reward = long_run.reward(self.loss_penalty)

    @property
    @abstractmethod
    def error(self) -> float:
        """An estimate of the discretisation error of `reward`."""

    @property
    def upper_bound(self) -> float:
        """A mean reward that no policy passes, with `bound_error` already added."""
        return sum(self._ceiling())

    @property
    def bound_error(self) -> float:
        """The allowance in `upper_bound` for the grid it was computed on."""
        return self._ceiling().error

    @abstractmethod
    def _ceiling(self) -> Ceiling: ...

    @property
    def states(self) -> Array:
        """The grid's states, one row k1, k2, I1, I2 each; under `correlation` also the last SNR."""
        raise AttributeError("a one-bit solution has no states: its controller cannot see them")

    @property
    def values(self) -> Array:
        """The relative value of each of `states`, 0 with nothing pending."""
        raise AttributeError("a one-bit solution has no values: its controller sees no states")

    @property
    def distribution(self) -> Array:
        """The long-run share of blocks that start in each of `states`."""
        raise AttributeError(
            "a one-bit solution has no distribution: its controller sees no states"
        )

    def __repr__(self) -> str:
        return (
            f"Solution(throughput={self.throughput:.5f}, outage={self.outage:.4g}, "
            f"iterations={self.iterations})"
        )
