"""Nodes for each state variable, and all their combinations.

A counted variable has a node for each of its values. A continuous one has `resolution` nodes. A
state between nodes counts as a random choice among the corners of its cell, with the weights of
linear interpolation. That keeps its mean, so the error falls with the square of the spacing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined
from harq_gym.protocol.variables import Variables

_EVEN_PART = 0.3  # of the new nodes, which all cells share equally


class StateGrid(NamedTuple):
    """Nodes are numbered in C order: the last variable runs fastest.

    Attributes:
        ticks: The values at each variable's nodes, one variable after another.
        firsts: Where each variable begins in `ticks`, and then the end of the last.
        strides: By how much a node's number grows with a step along each variable.
    """

    ticks: Array
    firsts: Array
    strides: Array
    is_counted: Array

    @classmethod
    def of(cls, axes: Sequence[Array], is_counted: Array) -> "StateGrid":
        sizes = [len(axis) for axis in axes]
        strides = [math.prod(sizes[place + 1 :]) for place in range(len(sizes))]
        ticks = np.concatenate([np.empty(0), *axes])
        return cls(ticks, np.cumsum([0, *sizes]), np.array(strides, np.int64), is_counted.copy())

    @property
    def axes(self) -> list[Array]:
        return np.split(self.ticks, self.firsts[1:])[:-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.diff(self.firsts).tolist())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def indices(self, nodes: Array) -> Array:
        """Return a row for each node, with its index along each variable."""
        return nodes[:, None] // self.strides % np.diff(self.firsts)

    def states(self, nodes: Array) -> Array:
        return self.ticks[self.firsts[:-1] + self.indices(nodes)]

    def node_at(self, state: Array) -> int:
        indices = [np.searchsorted(axis, x) for axis, x in zip(self.axes, state, strict=True)]
        return int(self.strides @ indices)

    def over(self, places: Array) -> "StateGrid":
        """Return the grid of these variables alone."""
        axes = self.axes
        return StateGrid.of([axes[place] for place in places], self.is_counted[places])


def size_at(state: Variables, resolution: int) -> int:
    """Return how many nodes a grid would have, without making it."""
    return math.prod(_ticks_at(state, resolution))


def _ticks_at(state: Variables, resolution: int) -> list[int]:
    return [
        int(high - low + 1) if is_counted or high == low else resolution
        for low, high, is_counted in state.ranges
    ]


def first_grid(state: Variables, resolution: int) -> StateGrid:
    """Return a grid that is finer at the ends of each range, where values often change fastest."""
    axes = []
    for place, ticks in enumerate(_ticks_at(state, resolution)):
        low, high, is_counted = state.ranges[place]
        if is_counted or high == low:
            axes.append(low + np.arange(ticks))
        else:
            axis = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, ticks)) ** 2
            axes.append(_through(axis, low, state.start[place], high))
    return StateGrid.of(axes, state.is_counted)


def finer_grid(grid: StateGrid, state: Variables, visits: Array, values: Array) -> StateGrid:
    """Return a grid with twice as many cells along each continuous variable.

    Linear interpolation errs most where the relative values bend. So most of the new nodes go where
    they bend in states that are often visited.

    Args:
        visits: Each node's long-run probability.
        values: Rows of relative values by node, with NaN where a node has none.
    """
    axes = grid.axes
    for place, axis in enumerate(axes):
        if grid.is_counted[place] or len(axis) == 1:
            continue
        cells = len(axis) - 1
        need = sum(_need_by_cell(grid, place, visits, each) for each in values) + np.full(
            cells, 1e-9
        )
        parts = 1 + _EVEN_PART + (1 - _EVEN_PART) * need / need.mean()
        finer = np.interp(np.arange(2 * cells + 1), np.cumsum([0, *parts]), axis)
        axes[place] = _through(finer, axis[0], state.start[place], axis[-1])
    return StateGrid.of(axes, grid.is_counted)


def _need_by_cell(grid: StateGrid, place: int, visits: Array, values: Array) -> Array:
    """Return shares that sum to 1, or zeros if the values do not bend along this variable."""
    axis = grid.axes[place]
    widths = np.diff(axis)

    def as_lines(by_node: Array) -> Array:
        return np.moveaxis(by_node.reshape(grid.shape), place, -1).reshape(-1, len(axis))

    bends = np.abs(np.diff(np.diff(as_lines(values)) / widths))
    errors = np.nansum(bends * as_lines(visits)[:, 1:-1], axis=0) * (widths[:-1] + widths[1:])
    errors = np.pad(errors, 1, mode="edge")
    # A cell cut in m parts errs m^2 times less. The sum is least if m follows the cube root.
    need = np.cbrt(errors[:-1] + errors[1:])
    return need / need.sum() if need.any() else need


def _through(axis: Array, low: float, start: float, high: float) -> Array:
    """Put the axis's ends exactly on the range's, and its nearest inner node on the start."""
    axis[0] = low
    axis[-1] = high
    if low < start < high:
        axis[1 + np.argmin(np.abs(axis[1:-1] - start))] = start
    return axis


@inlined
def position(ticks: Array, first: int, end: int, value: float) -> float:
    """Return a value's index along the variable of `ticks[first:end]`, with its fraction."""
    below = first
    above = end - 1
    if value <= ticks[below]:
        return 0.0
    if value >= ticks[above]:
        return float(above - first)
    while above - below > 1:
        middle = (below + above) // 2
        if ticks[middle] <= value:
            below = middle
        else:
            above = middle
    return below - first + (value - ticks[below]) / (ticks[above] - ticks[below])


@inlined
def corners_of(points: Array, row: int, strides: Array, nodes: Array, weights: Array) -> int:
    """Fill `nodes` and `weights` with the corners round a row of positions. Return how many."""
    count = 1
    nodes[0] = 0
    weights[0] = 1.0
    lowest = 0
    for place in range(len(strides)):
        index = int(points[row, place])
        fraction = points[row, place] - index
        lowest += index * strides[place]
        if fraction > 0:
            for corner in range(count):
                nodes[count + corner] = nodes[corner] + strides[place]
                weights[count + corner] = weights[corner] * fraction
                weights[corner] *= 1 - fraction
            count *= 2
    for corner in range(count):
        nodes[corner] += lowest
    return count
