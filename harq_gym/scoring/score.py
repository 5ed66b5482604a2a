"""`Score`: what `evaluate` and `simulate` return."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module

from harq_gym.baselines.planner.solution import planner_needs
from harq_gym.baselines.solution import OPTIMUM
from harq_gym.baselines.solving import solve
from harq_gym.envs.task import Task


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
        plain_throughput: If simulated, the plain count, which owes nothing to the solver.
        plain_error: Half the width of that count's 95% interval.
    """

    throughput: float
    outage: float
    reward: float
    error: float
    interval: tuple[float, float] | None
    steps: int | None
    _task: Task = field(repr=False)
    plain_throughput: float | None = None
    plain_error: float | None = None

    @property
    def exact(self) -> bool:
        """True if nothing was sampled."""
        return self.interval is None

    @cached_property
    def gap_closed(self) -> float | None:
        """(reward - conventional) / (optimum - conventional). The first use solves the link.

        None where that gap is within the solver's error, or `solve` cannot plan a coded link. Where
        the optimum is not known, the `kind` of `solve`'s answer says what stands in for it, and the
        figure may pass 1.
        """
        # By name, because the yardstick is itself made of scores.
        yardstick = import_module("harq_gym.scoring.yardstick").yardstick_of(self._task)
        return yardstick.gap_closed(self.reward)

    def __str__(self) -> str:
        how = "exact" if self.exact else f"95% interval, simulated over {self.steps:,} blocks"
        gap = "undefined, as the optimum is within the solver's error of conventional HARQ"
        if self.gap_closed is not None:
            gap = f"{self.gap_closed:.1%}"
        if needs := planner_needs(self._task.link):
            gap = f"undefined: {needs}"
        elif (best := solve(self._task)).kind != OPTIMUM:
            bound = f"; upper bound {best.upper_bound:.4f}" if best.kind.is_bracket else ""
            gap += f" (to {best.kind.description}{bound})"
        return (
            f"throughput {self.throughput:.4f} +/- {self.error:.1g} ({how}), "
            f"outage {self.outage:.3g}, gap closed {gap}"
        )
