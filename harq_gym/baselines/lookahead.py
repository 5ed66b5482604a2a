"""The policy of a refined solve, which looks one block ahead from the link's real state."""

from harq_gym._types import Array
from harq_gym.baselines.tabular import TabularPolicy
from harq_gym.envs.task import Task
from harq_gym.exact.policy_iteration import Optimum
from harq_gym.exact.refinement import Plan, hints_at, searches
from harq_gym.exact.search import Interpolated
from harq_gym.exact.states import Points


class LookaheadPolicy(TabularPolicy):
    """Takes the action with the highest r + P h, searching from those of the states around.

    `modes` and `shares` hold the action in each of the solution's `states`.
    """

    def __init__(self, task: Task, plan: Plan, best: Optimum) -> None:
        super().__init__(task, best.states, best.mode, best.p)
        self._optimum, self._model = best, Interpolated(best.states, plan.bins)
        near, wide, _ = searches(self._model, task.actions == "discrete")
        self._search = wide if plan.is_wide else near

    def _choose(self, points: Points) -> tuple[Array, Array]:
        hints = hints_at(self._optimum, points)
        return self._model.best(points, hints, self._optimum.h, self._search)[:2]
