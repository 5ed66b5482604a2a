"""Solving the one-bit task: the best controller found, and a bound that no policy passes."""

from functools import partial

from harq_gym.envs.task import Task
from harq_gym.mdp.grid import Grid
from harq_gym.policies.controller import ControllerPolicy
from harq_gym.solvers.full_state import full_state_bound
from harq_gym.solvers.on_cells import rough_optimum
from harq_gym.solvers.one_bit_bound import one_bit_bound
from harq_gym.solvers.one_bit_controller import best_controller, tracks_beliefs
from harq_gym.solvers.solution import Bound, Solution

_FAR_ABOVE = 0.005  # of R: more than a rough multi-bit optimum is above the fine one


def solve_one_bit(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    full = task.with_full_state()
    found = best_controller(full, grid)
    policy = ControllerPolicy(task, found.controller)
    bound = partial(_bound, full, grid, found.long_run.reward(task.link.loss_penalty))
    return Solution(task, policy, found.long_run, found.rounds, lambda: found.error, bound)


def _bound(task: Task, grid: Grid | None, earned: float) -> Bound:
    bounds = [one_bit_bound(task, grid)] if tracks_beliefs(task.link) else []
    if not bounds or rough_optimum(task).gain <= sum(bounds[0]) + _FAR_ABOVE * task.link.max_rate:
        bounds.append(full_state_bound(task))
    value, error = min(bounds, key=sum)
    # Coarse sets of shares can all miss a narrow peak alike, and so agree. The controller then
    # shows by how much they fall short, at the least.
    return Bound(value, error + max(earned - value, 0.0))
