"""Policies that look one block ahead on the interpolated model: as they act, or beforehand."""

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.mdp.interpolation import InterpolatedModel
from harq_gym.mdp.model import finite_actions
from harq_gym.mdp.search import Hints, Searches, best_actions
from harq_gym.mdp.states import Points, States
from harq_gym.policies.tabular import TabularPolicy


class LookaheadPolicy(TabularPolicy):
    """Takes the action with the highest r + P h at the real state.

    The search starts from the actions of the nodes around, and if it `is_wide` goes beyond them.
    """

    def __init__(
        self, task: Task, model: InterpolatedModel, action: Action, h: Array, is_wide: bool
    ) -> None:
        super().__init__(task, model.states, action)
        self._model, self._h, self._is_wide = model, h, is_wide
        near, wide, _ = Searches.on(model, finite_actions(task))
        self._search = wide if is_wide else near

    def _record(self) -> Record:
        search = {"h": self._h, "is_wide": self._is_wide}
        return super()._record() | {"bins": self._model.bins, "search": search}

    def _rebuild(self, record: Record) -> None:
        super()._rebuild(record)
        model = InterpolatedModel(self._states, record["bins"])
        LookaheadPolicy.__init__(self, self._task, model, self._action, **record["search"])

    def at(self, points: Points) -> Action:
        hints = Hints.around(points, self._states, self._action)
        return best_actions(self._model, points, hints, self._h, self._search)[0]


def table_states(states: States, pieces: int) -> States:
    """Those of a table of its actions, which has each gap between the nodes in so many `pieces`."""
    ranks = np.arange((states.cells - 1) * pieces + 1) / pieces
    nodes = np.interp(ranks, range(states.cells), states.nodes)
    edges = States.on_nodes(states.link, nodes, 1).edges
    # A packet on an end node has nothing or lacks nothing, so its action suits no other.
    edges[1], edges[-2] = edges[0], edges[-1]
    return States(states.link, edges, nodes, states.channels, states.counters)
