"""`Planned`: what `solve` returns for a link that sends real bits."""

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.planner.layout import Layout
from harq_gym.baselines.planner.measuring import measurement_for, plan_with
from harq_gym.baselines.planner.model import Model
from harq_gym.baselines.planner.plan import long_run
from harq_gym.baselines.planner.policy import PlannedPolicy
from harq_gym.baselines.solution import Ceiling, Kind, Solution
from harq_gym.checks import InputError
from harq_gym.envs.task import Task
from harq_gym.exact.grid import Grid
from harq_gym.link.parameters import Link

MOST_ROUNDS = 16
PLANNER = Kind(
    "planner",
    "the planner's policy",
    "The planner's policy is the best on a model fitted to the code: a model's optimum, not a "
    "proof. Another policy may beat it on real bits.",
    is_predicted=True,
)


def planner_needs(link: Link) -> str | None:
    """What must change for a coded link to be planned. None if nothing, or if it has no code."""
    if link.code is None:
        return None
    if link.parts.mean.moves:
        moving = "snr_spread_db" if link.snr_trace is None else "snr_trace"
        return f"with code={link.code!r} the planner needs a steady mean SNR, and so no {moving}"
    if link.max_rounds > MOST_ROUNDS:
        return f"with code={link.code!r} the planner needs max_rounds of at most {MOST_ROUNDS}"
    return None


class Planned(Solution):
    """The best policy of a model of the code, with the figures that the model predicts."""

    def __init__(self, task: Task, grid: Grid | None) -> None:
        link = task.link
        if needs := planner_needs(link):
            raise InputError(f"solve cannot plan this link: {needs}. Policies can still be scored")
        if grid is not None:
            raise InputError(f"grid must be None with code={link.code!r}: the planner has its own")
        self._layout = layout = Layout(task)
        self._measurement = measured = measurement_for(task)
        plan = plan_with(task, layout, measured.for_planning)
        self._plan = plan = plan if task.feedback.shows_state else plan.taking(measured.actions)
        predicted = long_run(Model(link, layout, measured.for_predicting), plan.actions)
        policy = PlannedPolicy(task, layout, plan.preference)
        super().__init__(task, policy, predicted, plan.iterations)
        self.kind = PLANNER

    @property
    def error(self) -> float:
        """How far the prediction was from a count on real bits, plus that count's own error."""
        return float(self._measurement.errors @ [1, self.loss_penalty])

    def _ceiling(self) -> Ceiling:
        """The model bounds nothing. At most one packet starts in a block, and capacity holds."""
        link = self._task.link
        return Ceiling(min(link.rate, link.ergodic_capacity), 0.0)

    @property
    def states(self) -> Array:
        table, centres = self._layout.table(), self._layout.channel.centres
        if not self._task.link.parts.channel.has_memory:
            return table
        return np.column_stack([np.tile(table, (len(centres), 1)), centres.repeat(len(table))])

    @property
    def values(self) -> Array:
        link, h = self._task.link, self._plan.h.ravel()
        return (h - h[0]) * (link.rate + link.loss_penalty)

    @property
    def distribution(self) -> Array:
        return self._long_run.distribution.copy()
