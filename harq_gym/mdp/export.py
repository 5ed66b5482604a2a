"""The decision process as plain matrices, for tabular methods and other solvers."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array, InputError
from harq_gym.interop.unwrapping import task_of
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import PAPER_GRID, Grid, check_size, checked_grid
from harq_gym.mdp.model import actions_on
from harq_gym.mdp.states import States


class TabularMDP(NamedTuple):
    """A finite decision process. State 0 has nothing pending, and there all actions act as 1P.

    Attributes:
        transitions: One sparse (states, states) matrix per action.
        rewards: Expected reward, of shape (states, actions).
        losses: Expected packets lost, of shape (states, actions).
        states: One row k1, k2, I1, I2 per state; under `correlation` also the last SNR.
        modes: Each action's mode, numbered as in `info`.
        shares: Each action's p.
    """

    transitions: list[sparse.csr_matrix]
    rewards: Array
    losses: Array
    states: Array
    modes: Array
    shares: Array


def export_mdp(env: Any, grid: Grid = PAPER_GRID) -> TabularMDP:
    """The Markov decision process that `solve(env, grid)` solves, as matrices.

    Args:
        env: A `Link`, or an environment with a fixed rate that shows the AMIs in full.
        grid: The cells and shares. `PAPER_GRID` has the actions of `actions="discrete"`.

    Returns:
        An object whose `transitions` holds one sparse (states, states) matrix per action, and whose
        `rewards` and `losses` have the shape (states, actions). `states`, `modes` and `shares` say
        what the rows and actions stand for. State 0 has nothing pending.

    Example:
        >>> harq_gym.export_mdp(harq_gym.Link(max_rounds=2)).rewards.shape
        (32, 32)
    """
    task, grid = task_of(env), checked_grid(grid) or PAPER_GRID
    task.require_fixed_rate("export_mdp")
    if not task.feedback.shows_state:
        raise InputError("env hides part of the state, so it is no MDP; export env.unwrapped.link")
    link, actions = task.link, actions_on(task, grid)
    check_size(link, grid, policies=actions.size)
    model = CellModel(States.on_grid(link, grid))

    matrices, rewards, losses = [], [], []
    for index in range(actions.size):
        moves = model.transitions(actions.item(index).repeated(model.states.size))
        matrix = sparse.csr_matrix(moves.matrix.copy())
        matrix.sort_indices()
        matrices.append(matrix)
        rewards.append(moves.counts.reward(link.loss_penalty))
        losses.append(moves.counts.lost)
    return TabularMDP(
        matrices, np.column_stack(rewards), np.column_stack(losses), model.states.table(), *actions
    )
