"""Solving the tasks that show the AMIs: in full, or through a quantiser."""

import math
from collections.abc import Callable
from dataclasses import astuple, replace
from functools import cached_property, lru_cache

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.keeping import kept_optimum
from harq_gym.baselines.lookahead import LookaheadPolicy
from harq_gym.baselines.refining import Refined, default_tolerance, refined
from harq_gym.baselines.solution import Ceiling, Solution
from harq_gym.baselines.tabular import TabularPolicy
from harq_gym.envs.actions import DISCRETE_SHARES
from harq_gym.envs.task import Task
from harq_gym.exact.aggregation import best_grouped_policy
from harq_gym.exact.bellman import Actions, Model
from harq_gym.exact.grid import Grid, check_size, default_grid, scaled, share_values
from harq_gym.exact.long_run import LongRun
from harq_gym.exact.memoryless import memoryless_long_run, memoryless_score
from harq_gym.exact.policy_iteration import Optimum, policy_iteration
from harq_gym.exact.smoothness import has_atoms, rounds_gently
from harq_gym.exact.states import States
from harq_gym.waits import Progress

_ZOOMS = 3
_MOST_ROUNDS_ON_A_GRID = 20  # beyond, the default grid is both slow and coarse
_ERROR_FLOOR = 5e-6  # of R: what the search over p and the tabulated CDFs may leave


def actions_on(task: Task, grid: Grid) -> Actions:
    """The grid's actions, unless the task has a finite set of its own."""
    if task.actions == "discrete":
        grid = Grid(grid.cells, DISCRETE_SHARES)
    return Actions.with_shares(task.link, share_values(task.link, grid))


def model_on(task: Task, grid: Grid) -> Model:
    check_size(task.link, grid)
    return Model(States(task.link, grid, levels=task.feedback.levels), actions_on(task, grid))


def full_view(task: Task) -> Task:
    """The same link and the same choices, with the AMIs in full view."""
    return Task(task.link, actions="discrete" if task.actions == "discrete" else "share")


def _iterate(task: Task, grid: Grid, start: Callable[[Task], Optimum] | None) -> Optimum:
    def solve() -> Optimum:
        zooms = 0 if task.actions == "discrete" else _ZOOMS
        with Progress("solving the link"):
            first = start(task) if start else None
            return policy_iteration(model_on(task, grid), task.link.loss_penalty, first, zooms)

    return kept_optimum("optimum", task, States(task.link, grid), astuple(grid), solve)


@lru_cache(maxsize=16)
def rough_optimum(task: Task) -> Optimum:
    """The optimum of a `full_view` task on half the default grid."""
    return _iterate(task, scaled(default_grid(task.link), 0.5), None)


@lru_cache(maxsize=16)
def fine_optimum(task: Task) -> Optimum:
    """The optimum of a `full_view` task on the default grid."""
    return _iterate(task, default_grid(task.link), rough_optimum)


@lru_cache(maxsize=64)
def _error_of_fine_optimum(task: Task) -> float:
    """The answer's distance from that of half the grid, plus that from what its policy earns."""
    rough, fine, penalty = rough_optimum(task), fine_optimum(task), task.link.loss_penalty
    reward = fine.long_run.reward(penalty)
    earned = memoryless_long_run(TabularPolicy(task, fine.states, fine.mode, fine.p), task)
    moved, missed = abs(reward - rough.gain), abs(reward - earned.reward(penalty))
    return moved + missed + _ERROR_FLOOR * task.link.rate


def optimum_ceiling(task: Task) -> Ceiling:
    """What no policy passes on this task's link, whatever its feedback."""
    full = full_view(task)
    if has_atoms(task.link):  # where the default grid can fall short by more than its error
        return continuous_optimum(full)._ceiling()
    reward = fine_optimum(full).long_run.reward(task.link.loss_penalty)
    return Ceiling(reward, _error_of_fine_optimum(full))


class _OnGrid(Solution):
    def __init__(self, task: Task, optimum: Optimum) -> None:
        self._optimum = optimum
        policy = TabularPolicy(task, optimum.states, optimum.mode, optimum.p)
        super().__init__(task, policy, self._score(policy, task), optimum.iterations)

    def _score(self, policy: TabularPolicy, task: Task) -> LongRun:
        return self._optimum.long_run

    def _ceiling(self) -> Ceiling:
        return continuous_optimum(full_view(self._task))._ceiling()

    @property
    def states(self) -> Array:
        return self._optimum.states.table()

    @property
    def values(self) -> Array:
        return self._optimum.h.copy()

    @property
    def distribution(self) -> Array:
        return self._optimum.long_run.distribution.copy()


class DefaultGridOptimum(_OnGrid):
    """`checked_error` stands in for the grid's own estimate, where that may be too small."""

    def __init__(self, task: Task, checked_error: float = 0.0) -> None:
        super().__init__(task, fine_optimum(full_view(task)))
        self.iterations += rough_optimum(full_view(task)).iterations
        self._checked_error = checked_error

    @property
    def error(self) -> float:
        return max(_error_of_fine_optimum(full_view(self._task)), self._checked_error)

    def _ceiling(self) -> Ceiling:
        return Ceiling(self.reward, self.error)


class RefinedOptimum(_OnGrid):
    _is_refined = True

    def __init__(self, task: Task, found: Refined) -> None:
        self._optimum, self._error = found.optimum, found.error
        policy = LookaheadPolicy(task, found.plan, found.optimum)
        Solution.__init__(self, task, policy, found.earned, found.optimum.iterations)

    @property
    def error(self) -> float:
        return self._error

    def _ceiling(self) -> Ceiling:
        return Ceiling(self.reward, self.error)


def continuous_optimum(task: Task, tolerance: float | None = None) -> Solution:
    """The default grid's optimum where that meets the tolerance, and else a refined one."""
    link, full = task.link, full_view(task)
    if tolerance == math.inf or link.parts.channel.has_memory:
        return DefaultGridOptimum(task)
    if link.max_rounds > _MOST_ROUNDS_ON_A_GRID:
        return RefinedOptimum(task, refined(full, tolerance))
    plain = DefaultGridOptimum(task)
    wanted = tolerance or default_tolerance(link, plain.reward)
    moved = abs(plain.reward - rough_optimum(full).gain)
    if moved <= wanted and (trusted := _trusted(plain, moved, wanted)):
        return trusted
    found = refined(full, tolerance)
    checked = abs(found.earned.reward(link.loss_penalty) - plain.reward) + found.error
    if max(checked, moved) <= wanted and plain.error <= wanted:
        return DefaultGridOptimum(task, checked)
    return RefinedOptimum(task, found)


def _trusted(plain: DefaultGridOptimum, moved: float, wanted: float) -> Solution | None:
    """The less gently a link rounds, the less the default grid's own estimate is trusted."""
    link = plain._task.link
    if rounds_gently(link, default_grid(link).cells):
        # What the policy misses is then less than this, and need not be found until it is asked.
        is_sure = 3 * moved + 10 * _ERROR_FLOOR * link.rate <= wanted
        return plain if is_sure or plain.error <= wanted else None
    if has_atoms(link):  # two grids can miss the same share, which is just enough for some SNR
        return plain if link.rate - plain.reward <= plain.error <= wanted else None
    return DefaultGridOptimum(plain._task, 2 * plain.error) if 2 * plain.error <= wanted else None


class GridOptimum(_OnGrid):
    def __init__(self, task: Task, grid: Grid) -> None:
        super().__init__(task, policy_iteration(model_on(task, grid), task.link.loss_penalty))

    @cached_property
    def error(self) -> float:
        continuous = continuous_optimum(self._task)
        return abs(self.reward - continuous.reward) + continuous.error


class QuantisedBaseline(_OnGrid):
    """The best policy found that sees only the present quantised AMIs, scored on the true link."""

    def __init__(self, task: Task, grid: Grid | None) -> None:
        if grid is None:
            default = default_grid(task.link)
            grid = replace(default, cells=default.cells * 2 // 3, shares=2 * default.shares)
        model = model_on(task, grid)
        _, groups = np.unique(task.observe(*model.states.link_state()), axis=0, return_inverse=True)
        start = rough_optimum(full_view(task))
        super().__init__(task, best_grouped_policy(model, groups.ravel(), start))

    def _score(self, policy: TabularPolicy, task: Task) -> LongRun:
        run, self._error = memoryless_score(policy, task)
        return run

    @cached_property
    def error(self) -> float:
        if not self.loss_penalty:
            return self._error
        rough = memoryless_long_run(self.policy, self._task, fineness=0.5)
        return max(abs(self.reward - rough.reward(self.loss_penalty)), self._error)
