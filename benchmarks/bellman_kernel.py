"""What the Bellman operator's own kernel for a sharp threshold saves over the general rows."""

import timeit

import numpy as np

from harq_gym import PAPER_GRID, Link
from harq_gym.envs import Task
from harq_gym.mdp.bellman import Bellman
from harq_gym.mdp.grid import Grid, default_grid
from harq_gym.mdp.model import actions_on
from harq_gym.solvers.on_cells import cell_model


def speed_up(task: Task, grid: Grid) -> float:
    """Of one sweep over all states and actions."""
    model, actions = cell_model(task, grid), actions_on(task, grid)
    bellman, h = Bellman(model, actions), np.zeros(model.states.size)
    layers = range(1, len(model.states.counters))
    own, general = (
        min(timeit.repeat(sweep, number=1, repeat=4))
        for sweep in (
            lambda: [bellman.action_values(layer, h) for layer in layers],
            lambda: [model.action_values(actions, layer, h) for layer in layers],
        )
    )
    return general / own


if __name__ == "__main__":
    for joint in ("ts", "sc"):
        task = Task(Link(joint=joint))
        for name, grid in (("the paper's", PAPER_GRID), ("the default", default_grid(task.link))):
            print(f"{joint.upper()}, {name} grid: {speed_up(task, grid):.0f} times as fast")
