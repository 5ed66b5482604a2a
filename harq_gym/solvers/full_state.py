"""Solving the task that shows the state in full.

The default grid's answer stands where a block's gain spreads over many cells and that answer's
error meets the tolerance. Every other link is refined.
"""

import math
from functools import lru_cache, partial

from harq_gym.envs.task import Task
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid, default_grid
from harq_gym.mdp.policy_evaluation import CORRECTED, memoryless_long_run
from harq_gym.mdp.smoothness import rounds_gently
from harq_gym.solvers.on_cells import fine_optimum, grid_optimum, rough_optimum, tabular_policy
from harq_gym.solvers.refinement import default_tolerance, refined
from harq_gym.solvers.solution import Bound, Solution

_MOST_ROUNDS_ON_A_GRID = 20  # beyond, the default grid is both slow and coarse
_LEAST_ERROR = 5e-6  # of R: what the search over p and the tabulated CDFs may leave


def solve_full_state(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    if grid is not None:
        return _on_grid(task, grid)
    full = task.with_full_state()
    if tolerance == math.inf or _default_grid_will_do(full, tolerance):
        best = fine_optimum(full)
        policy = tabular_policy(task, best)
        error = partial(_error_of_default_grid, full)
        return Solution(task, policy, best.long_run, best.iterations, error, _optimum=best)
    found = refined(full, tolerance)
    return Solution(
        task, found.policy(task), found.earned, found.optimum.iterations, lambda: found.error,
        _optimum=found.optimum, method=CORRECTED,
    )  # fmt: skip


def full_state_optimum(task: Task) -> Solution:
    return solve_full_state(task.with_full_state(), None, None)


def full_state_bound(task: Task) -> Bound:
    """What no policy passes on this task's link, whatever its feedback."""
    return full_state_optimum(task)._bound


def _default_grid_will_do(task: Task, tolerance: float | None) -> bool:
    link = task.link
    if not suits_cells(link):
        return False
    fine = fine_optimum(task)
    wanted = tolerance or default_tolerance(link, fine.gain)
    moved = abs(fine.gain - rough_optimum(task).gain)
    # The rest of the error is smaller than this part, so most links need not find it yet.
    is_sure = 3 * moved + 10 * _LEAST_ERROR * link.max_rate <= wanted
    return is_sure or (moved <= wanted and _error_of_default_grid(task) <= wanted)


def suits_cells(link: Link) -> bool:
    """Whether cells round this link gently, so that halving them tells their error."""
    few_rounds = link.max_rounds <= _MOST_ROUNDS_ON_A_GRID
    return few_rounds and rounds_gently(link, default_grid(link).cells)


@lru_cache(maxsize=64)
def _error_of_default_grid(task: Task) -> float:
    """The answer's distance from that of half the grid, plus that from what its policy earns."""
    rough = rough_optimum(task)
    fine = fine_optimum(task)
    penalty = task.link.loss_penalty
    reward = fine.long_run.reward(penalty)
    earned = memoryless_long_run(tabular_policy(task, fine), task)
    moved = abs(reward - rough.gain)
    missed = abs(reward - earned.reward(penalty))
    return moved + missed + _LEAST_ERROR * task.link.max_rate


def _on_grid(task: Task, grid: Grid) -> Solution:
    best = grid_optimum(task, grid)

    def error() -> float:
        continuous = full_state_optimum(task)
        reward = best.long_run.reward(task.link.loss_penalty)
        return abs(reward - continuous.reward) + continuous.error

    policy = tabular_policy(task, best)
    bound = partial(full_state_bound, task)
    return Solution(task, policy, best.long_run, best.iterations, error, bound, best)
