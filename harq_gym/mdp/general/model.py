"""A problem on one grid, as policy iteration needs it.

Most combinations of the variables never occur, such as an AMI for a packet that was never sent. So
the model keeps only the nodes that some step has reached, beginning at the start.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled
from harq_gym.mdp.general.bands import quadrature_for
from harq_gym.mdp.general.chain import Chain, Outcomes, prices_at
from harq_gym.mdp.general.grid import StateGrid, finer_grid, first_grid, size_at
from harq_gym.mdp.general.lookup import Rule
from harq_gym.mdp.general.quadrature import Quadrature, Unsolvable
from harq_gym.mdp.general.successors import Workspace, find_successors
from harq_gym.protocol.definition import Definition

FIRST_RESOLUTION = 9
MOST_NODES = 2_000_000
MOST_ENTRIES = 50_000_000  # of a chain's matrix, at 12 bytes each
_ENTRIES_AT_ONCE = 2**20
_STATES_AT_ONCE = 2**13


class GridModel:
    """The nodes of `grid`, and the steps between them.

    Attributes:
        resolution: The nodes along each continuous variable. The noise and the actions follow it.
        loss_penalty: What a unit of cost takes off the reward.
    """

    def __init__(self, definition: Definition, grid: StateGrid, resolution: int) -> None:
        self.definition = definition
        self.grid = grid
        self.resolution = resolution
        self.loss_penalty = 0.0
        self.quadrature = quadrature_for(definition, resolution)
        self.work = Workspace.of(definition, grid, self.quadrature)
        self.start = grid.node_at(definition.state.start)
        self.work.is_reached[self.start] = True
        self._last: tuple[Rule, Chain] | None = None

    @classmethod
    def coarsest(cls, definition: Definition) -> "GridModel":
        if reason := definition.problem._why_no_grid_fits:
            raise Unsolvable(reason)
        _check_size(definition)
        return cls(definition, first_grid(definition.state, FIRST_RESOLUTION), FIRST_RESOLUTION)

    @property
    def steps_taken(self) -> int:
        return int(self.work.steps_taken[0])

    def at_penalty(self, penalty: float) -> "GridModel":
        """Return a model that shares this one's grid, and what it knows of the nodes reached."""
        twin = copy(self)
        twin.loss_penalty = penalty
        return twin

    def finer(self, chain: Chain, values: list[Array]) -> "GridModel":
        """Return the model of twice the resolution that suits these relative values, by node."""
        is_known = chain.by_node(np.ones(len(chain.nodes))) > 0
        known_values = np.where(is_known, values, np.nan)
        visits = chain.by_node(chain.distribution)
        grid = finer_grid(self.grid, self.definition.state, visits, known_values)
        finer = GridModel(self.definition, grid, 2 * self.resolution - 1)
        finer.loss_penalty = self.loss_penalty
        finer.work.is_reached[:] |= _inside(is_known, self.grid, grid)
        return finer

    def stepping(self) -> AbstractContextManager[None]:
        """Call kernels inside this, so that a step that fails gets its error."""
        return self.definition.step.explaining(self.work.slate)

    def frontiers(self) -> Iterator[Array]:
        """Yield the nodes reached so far, and then those that the caller's steps reach in turn."""
        is_yielded = np.zeros(self.grid.size, bool)
        while len(nodes := np.flatnonzero(self.work.is_reached > is_yielded)):
            is_yielded[nodes] = True
            yield nodes

    def transitions(self, rule: Rule) -> Chain:
        """Return the Markov chain of a policy without memory."""
        reached = np.count_nonzero(self.work.is_reached)
        if not self._last or self._last[0] is not rule or len(self._last[1].nodes) < reached:
            self._last = rule, self._new_chain(rule)
        return self._last[1]

    def _new_chain(self, rule: Rule) -> Chain:
        nodes = []
        matrices: list[Any] = []
        moments = []
        for frontier in self.frontiers():
            states = self.grid.states(frontier)
            parts = [(chance, *self.rows(states, actions)) for chance, actions in rule(states)]
            nodes.append(frontier)
            matrices.append(sum(chance * matrix for chance, matrix, _ in parts))
            moments.append(sum(chance * each for chance, _, each in parts))
            _check_entries(sum(matrix.nnz for matrix in matrices))
        return self._square(np.hstack(nodes), sparse.vstack(matrices, "csr"), np.vstack(moments))

    def _square(self, nodes: Array, matrix: sparse.csr_array, moments: Array) -> Chain:
        """Number the columns as the rows are."""
        row_of = np.zeros(self.grid.size, np.int32)
        row_of[nodes] = np.arange(len(nodes))
        parts = matrix.data, row_of[matrix.indices], matrix.indptr
        square = sparse.csr_array(parts, shape=(len(nodes), len(nodes)))
        counts = Outcomes(moments[:, 0], moments[:, 1])
        return Chain(nodes, int(row_of[self.start]), square, counts, self.grid.size)

    def q_values(self, states: Array, actions: Array, h: Array) -> Array:
        """Return r + P h for each row of `states` and of `actions`. The states may be any."""
        prices = prices_at(self.loss_penalty, len(self.definition.outcomes))
        Q = np.empty(len(states))
        for first in range(0, len(Q), _STATES_AT_ONCE):
            some = slice(first, first + _STATES_AT_ONCE)
            matrix, moments = self.rows(states[some], actions[some])
            Q[some] = moments[:, 0] @ prices + matrix @ h
        return Q

    def rows(self, states: Array, actions: Array) -> tuple[sparse.csr_array, Array]:
        """Return the successors' probabilities by state and node, and the outcomes' moments."""
        states = np.ascontiguousarray(states)
        actions = np.ascontiguousarray(actions)
        moments = np.empty((len(states), *self.work.moments.shape))
        blocks: list[sparse.csr_array] = []
        done = 0
        while done < len(states):
            room = _ENTRIES_AT_ONCE + self.grid.size
            entries = np.empty(room), np.empty(room, np.int32)
            starts = np.zeros(len(states) - done + 1, np.int32)
            with self.stepping():
                count = _fill_rows(
                    states[done:], actions[done:], self.grid, self.quadrature, self.work,
                    *entries, starts, moments[done:],
                )  # fmt: skip
            parts = *(each[: starts[count]] for each in entries), starts[: count + 1]
            blocks.append(sparse.csr_array(parts, shape=(count, self.grid.size)))
            done += count
            _check_entries(sum(block.nnz for block in blocks))
        return sparse.vstack(blocks, "csr"), moments


def _check_size(definition: Definition) -> None:
    """It takes two grids to estimate the error, so the second must fit."""
    state = definition.state
    resolution = 2 * FIRST_RESOLUTION - 1
    if (size := size_at(state, resolution)) > MOST_NODES:
        values = np.where(state.is_counted, state.high - state.low + 1, resolution)
        counts = [f"{name} {count:,.0f}" for name, count in zip(state.names, values, strict=True)]
        raise Unsolvable(
            f"the state has {size:,} combinations of values, and the limit is {MOST_NODES:,}. "
            f"Each variable counts as so many: {', '.join(counts)}"
        )


def _check_entries(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise Unsolvable(
            f"a policy has over {MOST_ENTRIES:,} transitions between states, which is the limit: "
            "use fewer state variables, or narrower ranges for the counted ones"
        )


def _inside(is_known: Array, coarse: StateGrid, fine: StateGrid) -> Array:
    """Return which nodes of the fine grid have only known nodes round them on the coarse one."""
    inside = is_known.reshape(coarse.shape)
    for place, (old, new) in enumerate(zip(coarse.axes, fine.axes, strict=True)):
        below = np.searchsorted(old, new, "right") - 1
        above = np.searchsorted(old, new, "left")
        inside = inside.take(below, place) & inside.take(above, place)
    return inside.ravel()


@compiled
def _fill_rows(
    states: Array, actions: Array, grid: StateGrid, quadrature: Quadrature, work: Workspace,
    probabilities: Array, nodes: Array, starts: Array, moments: Array,
) -> int:  # fmt: skip
    """Fill in rows of a sparse matrix until the next might not fit. Return how many."""
    used = 0
    for row in range(len(states)):
        if used > _ENTRIES_AT_ONCE:
            return row
        for entry in range(find_successors(states[row], actions[row], grid, quadrature, work)):
            probabilities[used] = work.probabilities[entry]
            nodes[used] = work.nodes[entry]
            used += 1
        starts[row + 1] = used
        for outcome in range(moments.shape[2]):
            moments[row, 0, outcome] = work.moments[0, outcome]
            moments[row, 1, outcome] = work.moments[1, outcome]
    return len(states)
