"""Solving the one-bit task: the best controller found, and a bound that no policy passes."""

from functools import cached_property

from harq_gym.baselines.bracket_ceiling import one_bit_ceiling
from harq_gym.baselines.bracket_floor import best_controller, tracks_beliefs
from harq_gym.baselines.controller_policy import ControllerPolicy
from harq_gym.baselines.multi_bit import full_view, optimum_ceiling, rough_optimum
from harq_gym.baselines.solution import Ceiling, Solution
from harq_gym.envs.task import Task
from harq_gym.exact.grid import Grid

_FAR_ABOVE = 0.005  # of R: more than a rough multi-bit optimum is above the fine one


class Bracket(Solution):
    def __init__(self, task: Task, grid: Grid | None) -> None:
        self._grid, self._found = grid, best_controller(full_view(task), grid)
        policy = ControllerPolicy(task, self._found.controller)
        super().__init__(task, policy, self._found.long_run, self._found.rounds)

    @property
    def error(self) -> float:
        return self._found.error

    def _ceiling(self) -> Ceiling:
        value, error = self._lowest_ceiling
        # Coarse sets of shares can all miss a narrow peak alike, and so agree. The controller then
        # shows by how much they fall short, at the least.
        return Ceiling(value, error + max(self.reward - value, 0.0))

    @cached_property
    def _lowest_ceiling(self) -> Ceiling:
        full = full_view(self._task)
        if not tracks_beliefs(full.link):
            return optimum_ceiling(full)
        one_bit = one_bit_ceiling(full, self._grid)
        if rough_optimum(full).gain > sum(one_bit) + _FAR_ABOVE * full.link.rate:
            return one_bit
        return min(optimum_ceiling(full), one_bit, key=sum)
