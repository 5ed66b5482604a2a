"""`Solution`: what `solve` returns."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from harq_gym._types import Array
from harq_gym.baselines.policy import Baseline
from harq_gym.envs.task import Task
from harq_gym.exact.long_run import LongRun

_NO_GRID = "this solution has no {}: only one for a steady mean SNR and visible AMIs has"


class Ceiling(NamedTuple):
    """An upper bound on a grid, and an estimate of how much higher it may be without one."""

    value: float
    error: float


class Kind(NamedTuple):
    """What a solution's figures are, in the words of a table's row, a sentence and a footnote."""

    name: str
    description: str
    note: str = ""
    is_bracket: bool = False  # the optimum lies between `reward` and `upper_bound`
    is_predicted: bool = False  # they are a model's, and the policy may earn something else

    def __str__(self) -> str:
        return self.name


OPTIMUM = Kind("optimal", "the optimum")
BEST_KNOWN = Kind(
    "best known",
    "the best known policy",
    "The optimum lies between the best known policy and the upper bound.",
    is_bracket=True,
)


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
        kind: What these figures are. It prints as "optimal" only if they are the task's optimum.
    """

    _is_refined = False

    def __init__(self, task: Task, policy: Baseline, long_run: LongRun, iterations: int) -> None:
        self._task, self._long_run = task, long_run
        self.kind = OPTIMUM if task.feedback.shows_state else BEST_KNOWN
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
        raise AttributeError(_NO_GRID.format("states"))

    @property
    def values(self) -> Array:
        """The relative value of each of `states`, 0 with nothing pending."""
        raise AttributeError(_NO_GRID.format("values"))

    @property
    def distribution(self) -> Array:
        """The long-run share of blocks that start in each of `states`."""
        raise AttributeError(_NO_GRID.format("distribution"))

    def __repr__(self) -> str:
        return (
            f"Solution(throughput={self.throughput:.5f}, outage={self.outage:.4g}, "
            f"iterations={self.iterations}, kind={self.kind.name!r})"
        )
