"""`Model`: what policy iteration, regret and the planner need of a discretised link."""

from abc import ABC, abstractmethod

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.actions import DISCRETE_SHARES
from harq_gym.envs.task import Task
from harq_gym.link.action import DROP_HEAD, HEAD_ALONE, Action
from harq_gym.link.modes import JOINT_MODES
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid, share_values
from harq_gym.mdp.states import Points, States
from harq_gym.mdp.transitions import Rows, Transitions

_POINTS_AT_ONCE = 2**12


def action_set(link: Link, shares: Array) -> Action:
    """1P, a drop, and then each joint mode with each of `shares`."""
    joint = [Action(np.full(len(shares), mode), shares) for mode in JOINT_MODES[link.joint]]
    return Action.joined([HEAD_ALONE, DROP_HEAD, *joint])


def finite_actions(task: Task) -> Action | None:
    """The task's own set of actions, or None if its shares are continuous."""
    if task.actions != "discrete":
        return None
    return action_set(task.link, share_values(task.link, Grid(1, DISCRETE_SHARES)))


def actions_on(task: Task, grid: Grid) -> Action:
    """The grid's actions, unless the task has a finite set of its own."""
    return finite_actions(task) or action_set(task.link, share_values(task.link, grid))


class Model(ABC):
    """Transitions lead from any point, on the grid or off it, to the grid's `states`."""

    def __init__(self, states: States) -> None:
        self.states, self.loss_penalty = states, states.link.loss_penalty

    @abstractmethod
    def _rows(self, points: Points, action: Action) -> Rows: ...

    @abstractmethod
    def read(self, values: Array, points: Points) -> Array:
        """The states' `values`, as this model extends them to any point."""

    def _correct(self, rows: Rows, points: Points, action: Action, snr: Array) -> Rows:
        return rows

    def transitions(
        self, action: Action, points: Points | None = None, snr: Array | None = None
    ) -> Transitions:
        """From each of `points`, by default the states, under its own action.

        Given the `snr` that each block really had, the model's own rounding is taken back out. The
        rows' mean over those SNRs is then the true link's, however rough the grid.
        """
        states = self.states
        points = states.points if points is None else points
        action = states.as_sent(points, action)
        at = points.layer * states.routes.shape[1] + action.mode
        counts = (table.reshape(-1, 2, 2).take(at, axis=0) for table in states.counts)
        rows = self._rows(points, action)
        rows = rows if snr is None else self._correct(rows, points, action, snr)
        return rows.finish(counts, states.singles)

    def values_of(
        self, action: Action, points: Points, h: Array, snr: Array | None = None
    ) -> Array:
        """Q = r + P h, for each point and its own action."""
        Q = np.empty(action.size)
        for first in range(0, len(Q), _POINTS_AT_ONCE):
            some = slice(first, first + _POINTS_AT_ONCE)
            moves = self.transitions(
                action.take(some), points.take(some), None if snr is None else snr[some]
            )
            Q[some] = moves.counts.reward(self.loss_penalty) + moves.matrix @ h
        return Q

    def action_values(self, actions: Action, layer: int, h: Array) -> Array:
        """Q of shape (actions, the layer's states)."""
        points = self.states.points.take(self.states.span(layer))
        size = len(points.layer)
        tiled = points.take(np.tile(np.arange(size), actions.size))
        return self.values_of(actions.repeated(size), tiled, h).reshape(-1, size)
