"""Optima on a grid of cells, with the state in full view: on a user's grid, or on the default."""

from dataclasses import astuple, replace
from functools import lru_cache
from typing import Any

from harq_gym._runtime import Progress
from harq_gym.envs.task import Task
from harq_gym.link.action import HEAD_ALONE
from harq_gym.mdp.bellman import Bellman
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import Grid, check_size, default_grid, scaled
from harq_gym.mdp.model import actions_on, finite_actions
from harq_gym.mdp.policy_iteration import Optimum, policy_iteration
from harq_gym.mdp.states import States
from harq_gym.policies.tabular import TabularPolicy
from harq_gym.solvers.cache import Entry, as_entry, cached_for, from_entry

_ZOOMS = 3
# Convergence is quadratic: after a step this small beside the gain's distance from 0 and from R,
# the next is a hundred times smaller still.
_SETTLED = 3e-3


def cell_model(task: Task, grid: Grid) -> CellModel:
    check_size(task.link, grid)
    return CellModel(States.on_grid(task.link, grid, task.feedback.levels))


def grid_optimum(task: Task, grid: Grid) -> Optimum[CellModel]:
    """With the grid's own shares."""
    model = cell_model(task, grid)
    bellman, start = Bellman(model, actions_on(task, grid)), HEAD_ALONE.repeated(model.states.size)
    best = policy_iteration(model, bellman.improve, start)
    return replace(best, iterations=max(best.iterations, 1))


@lru_cache(maxsize=512)
def rough_optimum(task: Task) -> Optimum[CellModel]:
    """On half the default grid, which is a tenth of the work."""
    return _between_shares(task, scaled(default_grid(task.link), 0.5), from_rough=False)


def quick_optimum(task: Task, grid: Grid | None) -> Optimum[CellModel]:
    return rough_optimum(task) if grid is None else _on_grid(task, grid)


_on_grid = lru_cache(maxsize=512)(grid_optimum)


def tabular_policy(task: Task, best: Optimum[Any]) -> TabularPolicy:
    return TabularPolicy(task, best.model.states, best.action)


@lru_cache(maxsize=16)
def fine_optimum(task: Task) -> Optimum[CellModel]:
    """On the default grid."""
    return _between_shares(task, default_grid(task.link), from_rough=True)


def _between_shares(task: Task, grid: Grid, from_rough: bool) -> Optimum[CellModel]:
    """With p continuous, unless the task has a finite set of actions."""
    model, R = cell_model(task, grid), task.link.max_rate

    def solve() -> Entry:
        zooms = 0 if finite_actions(task) else _ZOOMS
        bellman = Bellman(model, actions_on(task, grid), zooms)
        start, before = HEAD_ALONE.repeated(model.states.size), 0
        if from_rough:
            rough = rough_optimum(task)
            start = bellman.greedy(rough.model.read(rough.h, model.states.points))
            before = rough.iterations + 1

        def settled(gain: float) -> float:
            return _SETTLED * min(abs(gain), R - gain) if zooms else -float("inf")

        best = policy_iteration(model, bellman.improve, start, settled=settled)
        return as_entry(replace(best, iterations=max(before + best.iterations, 1)))

    with Progress("solving the link"):
        return from_entry(model, cached_for("optimum", task, astuple(grid), solve))
