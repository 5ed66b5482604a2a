"""The decision process as plain matrices, for tabular methods and other solvers."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._types import Array
from harq_gym.baselines.multi_bit import actions_on
from harq_gym.checks import InputError
from harq_gym.envs.unwrapping import task_of
from harq_gym.exact.grid import PAPER_GRID, Grid, check_size, checked_grid
from harq_gym.exact.states import States
from harq_gym.exact.transitions import transitions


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
    """The process that `solve(env, grid)` solves. `PAPER_GRID` has the discrete actions."""
    task, grid = task_of(env), checked_grid(grid) or PAPER_GRID
    if not task.feedback.shows_state:
        raise InputError("env hides part of the state, so it is no MDP; export env.unwrapped.link")
    link, actions = task.link, actions_on(task, grid)
    check_size(link, grid, policies=len(actions.mode))
    states = States(link, grid)

    matrices, rewards, losses = [], [], []
    for mode, p in zip(*actions, strict=True):
        moves = transitions(
            states, states.points, np.full(states.size, mode), np.full(states.size, p)
        )
        matrix = sparse.csr_matrix(moves.matrix.copy())
        matrix.sort_indices()
        matrices.append(matrix)
        rewards.append(moves.rewards(link.rate, link.loss_penalty))
        losses.append(moves.lost)
    return TabularMDP(
        matrices, np.column_stack(rewards), np.column_stack(losses), states.table(), *actions
    )
