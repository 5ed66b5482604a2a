"""A policy as a table, with a row of actions for each node of the observed variables."""

from typing import NamedTuple, Protocol

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled
from harq_gym.mdp.general.grid import StateGrid, corners_of, position

NO_LEADER = -1
#: One or more pairs of a probability and a row of actions for each state.
Choices = list[tuple[float, Array]]


class Rule(Protocol):
    """A policy without memory, as a model asks it: from rows of states to their choices."""

    def __call__(self, states: Array, /) -> Choices: ...


class Lookup(NamedTuple):
    """Between nodes it takes the counted actions of the nearest one.

    The continuous actions are interpolated, among the corners that share those counted actions.
    But where the best action jumps, one between those of two nodes can be far worse than both. Such
    a cell takes all actions from one of its corners, its *leader*.

    Attributes:
        observed: The places in a state of the variables of `grid`.
        is_decided: By node. The others were never reached, and count only if no corner is decided.
        leaders: By a cell's lowest corner: the node of its leader, or `NO_LEADER`.
        is_counted: By action.
    """

    observed: Array
    grid: StateGrid
    actions: Array
    is_decided: Array
    leaders: Array
    is_counted: Array

    @classmethod
    def of(
        cls, observed: Array, grid: StateGrid, actions: Array, is_decided: Array, is_counted: Array
    ) -> "Lookup":
        """Return a table in which no cell has a leader."""
        leaders = np.full(grid.size, NO_LEADER, np.int32)
        return cls(observed, grid, actions, is_decided, leaders, is_counted)

    def __call__(self, states: Array) -> Choices:
        return [(1.0, self.at(states[:, self.observed]))]

    def at(self, values: Array) -> Array:
        """Return the actions for rows of the observed variables."""
        found = np.empty((len(values), len(self.is_counted)))
        values = np.ascontiguousarray(values)
        _look_up(values, *self[1:], found)
        return found

    def towards(self, other: "Lookup", part: float) -> "Lookup":
        """Return a table whose continuous actions lie `part` of the way to those of `other`.

        A node whose counted actions differ takes the row of the nearer table.
        """
        is_alike = np.all((self.actions == other.actions)[:, self.is_counted], axis=1)
        parts = np.where(is_alike, part, float(part >= 0.5))
        parts = np.where(self.is_decided, parts * other.is_decided, 1.0)
        actions = self.actions + parts[:, None] * (other.actions - self.actions)
        is_decided = self.is_decided | other.is_decided
        leaders = other.leaders if part >= 0.5 else self.leaders
        return self._replace(actions=actions, is_decided=is_decided, leaders=leaders)

    def completed_by(self, other: "Lookup") -> "Lookup":
        """Return a table that does what `other` does at the nodes that were never reached.

        `other` must read the first few of this table's variables.
        """
        unreached = np.flatnonzero(~self.is_decided)
        actions = self.actions.copy()
        actions[unreached] = other.at(self.grid.states(unreached)[:, : len(other.observed)])
        return self._replace(actions=actions)

    def equals(self, other: "Lookup") -> Array:
        """Policy iteration ends when an improvement hands back the table that it was given."""
        return np.array(self is other)


@compiled
def _look_up(
    values: Array, grid: StateGrid, actions: Array, is_decided: Array, leaders: Array,
    is_counted: Array, found: Array,
) -> None:  # fmt: skip
    ticks, firsts, strides, counted_variables = grid
    point = np.empty((1, len(strides)))
    most_corners = 1
    for is_whole in counted_variables:
        most_corners *= 1 if is_whole else 2
    corners = np.empty(most_corners, np.int64)
    weights = np.empty(most_corners)
    for row in range(len(values)):
        for place in range(len(strides)):
            point[0, place] = position(ticks, firsts[place], firsts[place + 1], values[row, place])
        count = corners_of(point, 0, strides, corners, weights)

        leader = leaders[corners[0]]
        nearest = corners[0]
        heaviest = 0.0
        for corner in range(count):
            weight = 2.0 if corners[corner] == leader else weights[corner]
            if is_decided[corners[corner]] and weight > heaviest:
                nearest = corners[corner]
                heaviest = weight
        total = 1e-300
        for corner in range(count):
            is_alike = is_decided[corners[corner]] and leader == NO_LEADER
            for place in range(len(is_counted)):
                if is_counted[place]:
                    is_alike &= actions[corners[corner], place] == actions[nearest, place]
            weights[corner] *= is_alike
            total += weights[corner]

        for place in range(len(is_counted)):
            shift = 0.0
            for corner in range(count):
                shift += weights[corner] * (
                    actions[corners[corner], place] - actions[nearest, place]
                )
            found[row, place] = actions[nearest, place] + shift / total
