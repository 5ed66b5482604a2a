"""Solving the task that shows the AMIs through a quantiser.

The result is the best policy found that reads only the present observation, with what it earns on
the true link. The optimum with the state in full view bounds it from above. Where cells round the
link harshly, their best policy can be poor, and the best unique action may take its place.
"""

from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.task import Task
from harq_gym.link.action import HEAD_ALONE
from harq_gym.mdp.aggregation import Aggregation
from harq_gym.mdp.bellman import Bellman
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import Grid, default_grid
from harq_gym.mdp.model import actions_on
from harq_gym.mdp.policy_evaluation import evaluate_memoryless, memoryless_long_run
from harq_gym.mdp.policy_iteration import Optimum, policy_iteration
from harq_gym.mdp.states import States
from harq_gym.policies.tabular import TabularPolicy
from harq_gym.solvers.full_state import full_state_bound, suits_cells
from harq_gym.solvers.on_cells import cell_model, rough_optimum
from harq_gym.solvers.solution import Solution
from harq_gym.solvers.unique_action import best_unique_action


def by_observation(task: Task, states: States) -> Array:
    """A label for each state, shared by those that look the same."""
    return np.unique(task.observe(*states.link_state()), axis=0, return_inverse=True)[1].ravel()


def solve_quantised(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    return _solve(task, grid)


@lru_cache(maxsize=16)
def _solve(task: Task, grid: Grid | None) -> Solution:
    if grid is None:
        default = default_grid(task.link)
        grid = replace(default, cells=default.cells * 2 // 3, shares=2 * default.shares)
    model = cell_model(task, grid)
    actions = actions_on(task, grid)
    states = model.states
    values = Bellman(model, actions).action_values
    aggregation = Aggregation(model, by_observation(task, states), actions, values)

    # The first step takes its values and its visits from the optimum that sees all.
    rough = rough_optimum(task.with_full_state())
    nearest = rough.model.states.index(states.points)
    visits = model.transitions(rough.action.take(nearest)).long_run().distribution
    starts = HEAD_ALONE.repeated(states.size), aggregation.greedy(visits, rough.h[nearest])
    found = [aggregation.solve(*starts)]
    if not suits_cells(task.link):
        constant = best_unique_action(task.with_full_state(), None).repeated(states.size)
        constant.put(0, HEAD_ALONE)  # with nothing pending
        found.append(policy_iteration(model, lambda current: current.action, constant))
    return max((_on_the_true_link(task, each) for each in found), key=lambda each: each.reward)


def _on_the_true_link(task: Task, best: Optimum[CellModel]) -> Solution:
    penalty = task.link.loss_penalty
    policy = TabularPolicy(task, best.model.states, best.action)
    run, of_throughput, method = evaluate_memoryless(policy, task)

    @cache
    def error() -> float:
        if not penalty:
            return of_throughput
        halved = memoryless_long_run(policy, task, fineness=0.5)
        return max(abs(run.reward(penalty) - halved.reward(penalty)), of_throughput)

    bound = partial(full_state_bound, task)
    return Solution(task, policy, run, best.iterations + 1, error, bound, best, method)
