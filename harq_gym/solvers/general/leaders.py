"""Which cells of a table must not interpolate its actions. See `mdp.general.lookup`.

Each cell is tried at four points of its diagonal: with the interpolated actions, and with those of
each of its corners. If a corner's actions have the higher Q, that corner leads the cell.
"""

from itertools import product

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.general.lookup import NO_LEADER, Lookup
from harq_gym.mdp.general.model import GridModel

# The outer two find an action that just decodes at its own corner, and fails a little way off.
_ALONG_THE_DIAGONAL = (0.01, 0.25, 0.75, 0.99)


def with_leaders(table: Lookup, model: GridModel, h: Array) -> Lookup:
    """Return the table with its leaders. It can have any only if it sees the whole state."""
    grid = table.grid
    if len(table.observed) < len(model.definition.state) or grid.is_counted.all():
        return table
    lowest = np.flatnonzero(table.is_decided)
    corners = _corners(table, lowest)
    has_a_cell = corners[-1] != lowest
    lowest = lowest[has_a_cell]
    corners = corners[:, has_a_cell]

    totals = np.zeros((1 + len(corners), len(lowest)))
    for part in _ALONG_THE_DIAGONAL:
        seen = grid.states(lowest) + part * (grid.states(corners[-1]) - grid.states(lowest))
        states = seen[:, np.argsort(table.observed)]
        candidates = [table.at(seen), *table.actions[corners]]
        totals += [model.q_values(states, actions, h) for actions in candidates]
    totals[1:][~table.is_decided[corners]] = -np.inf

    options = np.vstack([np.full(len(lowest), NO_LEADER), corners])
    leaders = table.leaders.copy()
    leaders[lowest] = options[totals.argmax(axis=0), np.arange(len(lowest))]
    return table._replace(leaders=leaders)


def _corners(table: Lookup, lowest: Array) -> Array:
    """Return the nodes of the cells above these nodes, by corner and cell. The highest is last.

    A cell reaches along a variable only if the next node there is decided.
    """
    grid = table.grid
    indices = grid.indices(lowest)
    steps = []
    for place in np.flatnonzero(~grid.is_counted):
        step = grid.strides[place] * (indices[:, place] + 1 < grid.shape[place])
        steps.append(step * table.is_decided[lowest + step])
    return np.array([lowest + np.dot(up, steps) for up in product((0, 1), repeat=len(steps))])
