"""`Score`: what `evaluate` and `simulate` return."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from harq_gym.baselines.solving import solve
from harq_gym.envs.task import Task
from harq_gym.exact.one_bit.controller import Controller
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.parameters import Link


@dataclass(frozen=True)
class Score:
    """A policy's long-run performance.

    Attributes:
        throughput: Delivered bits per channel use.
        outage: Lost packets, expired or dropped, over finished packets.
        reward: The mean reward: `throughput` less what the link's `loss_penalty` takes.
        error: An estimate of the error of `throughput`; if simulated, half the width of `interval`.
        interval: If simulated, the 95% confidence interval of `throughput`; else None.
        steps: If simulated, the blocks counted; else None.
    """

    throughput: float
    outage: float
    reward: float
    error: float
    interval: tuple[float, float] | None
    steps: int | None
    _task: Task = field(repr=False)

    @property
    def exact(self) -> bool:
        """True if nothing was sampled."""
        return self.interval is None

    @cached_property
    def gap_closed(self) -> float | None:
        """(reward - conventional) / (optimum - conventional). The first use solves the link.

        None where that gap is within the solver's error. With one-bit or quantised feedback the
        best known policy stands in for the optimum, so the figure can pass 1.
        """
        best, conventional = solve(self._task), conventional_reward(self._task.link)
        gap = best.reward - conventional
        # The floor covers a best known policy that is conventional HARQ itself, on another grid.
        if gap <= max(best.error, 2e-5 * self._task.link.rate):
            return None
        return (self.reward - conventional) / gap

    def __str__(self) -> str:
        how = "exact" if self.exact else f"95% interval, simulated over {self.steps:,} blocks"
        gap = "undefined, as the optimum is within the solver's error of conventional HARQ"
        if self.gap_closed is not None:
            gap = f"{self.gap_closed:.1%}"
        if not self._task.feedback.shows_state:
            gap += f" (to the best known policy; upper bound {solve(self._task).upper_bound:.4f})"
        return (
            f"throughput {self.throughput:.4f} +/- {self.error:.1g} ({how}), "
            f"outage {self.outage:.3g}, gap closed {gap}"
        )


@lru_cache(maxsize=64)
def conventional_reward(link: Link) -> float:
    controller = Controller.constant(ONE_PACKET, 1.0, link.max_rounds)
    return controller.long_run(link).reward(link.loss_penalty)
