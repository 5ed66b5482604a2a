"""`Estimate`: a policy's figures, before they are held against any reference."""

from dataclasses import dataclass, field

from harq_gym._runtime import Stored
from harq_gym.envs.task import Task
from harq_gym.mdp.policy_evaluation import SOLVED


@dataclass(frozen=True)
class Estimate(Stored):
    """The attributes are described in `Score`."""

    throughput: float
    outage: float
    reward: float
    error: float
    interval: tuple[float, float] | None
    steps: int | None
    _task: Task = field(repr=False)
    plain_throughput: float | None = None
    plain_error: float | None = None
    method: str = SOLVED
    bler: float | None = None
    episode_length: int | None = None
    delay: float | None = None
    outage_interval: tuple[float, float] | None = None
    _counting_error: float | None = field(default=None, repr=False)

    @property
    def counting_error(self) -> float:
        """`error`, without the part that the rows of a log add.

        It tells how well the figure is known on this very log. So it is the error by which to
        compare policies that all played that log.
        """
        return self.error if self._counting_error is None else self._counting_error

    @property
    def exact(self) -> bool:
        """True unless it was simulated. `method` says whether a sample corrected the solve."""
        return self.interval is None
