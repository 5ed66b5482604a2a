"""The link as a partially observed Markov decision process (POMDP).

The transmitter knows the counters (k1, k2): the rounds that the head and the next packet have used.
It does not know their accumulated mutual information (AMI). The states that share their counters
form a layer, and a belief b is a row vector of probabilities over the states of one layer.

After each block the transmitter observes a pair of acknowledgements (ACKs), one for each packet.
This module splits the link's transitions by that pair. For each action and pair it gives the matrix

    M(s, s') = P(s', ACKs | s, action).

The ACKs then have the probability sum(b M), and by Bayes' rule the next belief is proportional to
b M. Both packets see the same signal-to-noise ratio (SNR), and M takes that into account: the
head's ACK is news about the next packet's AMI too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym.link.action import Action
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.parameters import Link
from harq_gym.link.records import Counts
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import Grid, cell_edges
from harq_gym.mdp.states import IDLE, Counters, Points, States, all_counters, outcome, possible_acks

Acks = tuple[int, int]  # (ack_head, ack_next)

#: Smaller probabilities are set to 0. Their products would be denormal numbers, which are slow.
NEGLIGIBLE = 1e-12
_PAIRS_OF_ACKS = 4
_JUST_BELOW = 1 - 1e-9
# The place between two knots where a packet lands is resolved to this many steps. Two pending
# packets get fewer, because their matrices have many more rows.
_STEPS_ALONE = 12
_STEPS_PAIRED = 3


def split_by_acks(
    link: Link, grid: Grid, counters: Counters, actions: Action, knots: Array | None = None
) -> tuple[dict[Acks, sparse.csr_array], Counts]:
    """Return the matrix M of each possible pair of ACKs, and the expected counts of the block.

    Args:
        counters: The layer in which the block starts.
        actions: A batch of actions that all have the same mode.
        knots: The AMIs that the states stand for, in bits per channel use. A packet that lands
            between two knots is shared between them. Without knots, each AMI is rounded to its
            cell of `grid`.

    Returns:
        The matrices and the counts both have a row for each (action, state), in that order. A
        matrix has a column for each state of the layer to which its ACKs lead.
    """
    mode = actions.mode[0]
    layers, following = _layers_of_one_block(counters, mode, link.max_rounds)
    if knots is None:
        states = States.on_grid(link, grid, counters=layers, following=following)
        starts = states.points.take(states.span(0))
    else:
        # The packets start on the knots and land in fine cells, which are then spread over them.
        steps = _STEPS_PAIRED if counters[1] > 0 else _STEPS_ALONE
        edges, weights = _cells_between(knots, steps)
        one_cell = Grid(cells=1, shares=1)
        states = States.on_grid(
            link, one_cell, more_edges=edges, counters=layers, following=following
        )
        starts = _points_on(knots, counters)

    size = len(starts.I1)
    start_of_row = starts.take(np.tile(np.arange(size), actions.size))
    action_of_row = actions.repeated(size)
    transitions = CellModel(states).transitions(action_of_row, start_of_row)

    by_acks = {}
    for acks in possible_acks(mode):
        layer = following[0, 0, *acks]
        matrix = transitions.matrix[:, states.span(layer)]
        if knots is not None:
            matrix = _onto_knots(matrix, weights, layers[layer])
        by_acks[acks] = matrix
    return by_acks, transitions.counts


def _layers_of_one_block(counters: Counters, mode: int, K: int) -> tuple[list[Counters], Array]:
    """Return the layers before and after one block, and the table `following` that `States` takes.

    Layer 0 is the start. Each pair of ACKs leads to a layer of its own, even where two pairs give
    the same counters. That keeps their transitions apart.
    """
    layers = [counters]
    following = np.zeros((1 + _PAIRS_OF_ACKS, 1, 2, 2), np.intp)
    for acks in possible_acks(mode):
        following[0, 0, *acks] = len(layers)
        layers.append(outcome(counters, mode, *acks, K).counters)
    return layers, following


def _knots(link: Link, grid: Grid) -> Array:
    """Return the AMIs that the states of a smooth model stand for, one for each edge of `grid`.

    A knot lies just below its edge, because AMIs pile up just below some edges. No pending packet
    can hold the AMI of the last edge, so the last knot lies in the middle of the last cell.
    """
    edges = cell_edges(link, grid)
    middle_of_last_cell = edges[-2:].mean()
    return np.append(edges[:-1] * _JUST_BELOW, middle_of_last_cell)


def _points_on(knots: Array, counters: Counters) -> Points:
    """Return the starting layer's states: every choice of a knot for each pending packet."""
    k1, k2 = counters
    of_head = knots if k1 > 0 else np.zeros(1)
    of_next = knots if k2 > 0 else np.zeros(1)
    I1, I2 = np.meshgrid(of_head, of_next, indexing="ij")
    zeros = np.zeros(I1.size, np.intp)
    # The last SNR plays no part, since a smooth model's channel has no memory.
    return Points(layer=zeros, last_snr=zeros, I1=I1.ravel(), I2=I2.ravel())


def _cells_between(knots: Array, steps: int) -> tuple[Array, sparse.csr_array]:
    """Return fine cells whose centres go from each knot to the next in `steps` equal steps.

    Returns:
        The edges between the cells, and a matrix of shape (cells, knots). A cell's row holds the
        two weights of linear interpolation between the knots on either side of its centre.
    """
    knot_numbers = np.arange(len(knots))
    cells = (len(knots) - 1) * steps + 1
    places = np.arange(cells) / steps  # 2.5 is halfway from knot 2 to knot 3
    centres = np.interp(places, knot_numbers, knots)
    edges = (centres[1:] + centres[:-1]) / 2
    distances = np.abs(places[:, np.newaxis] - knot_numbers)
    weights = np.maximum(1 - distances, 0)
    return edges, sparse.csr_array(weights)


def _onto_knots(
    matrix: sparse.csr_array, weights: sparse.csr_array, counters: Counters
) -> sparse.csr_array:
    """Turn columns that stand for a layer's fine cells into columns that stand for its knots."""
    if counters == IDLE:
        return matrix
    if counters[1] == 0:
        return matrix @ weights
    weights_of_pairs = sparse.kron(weights, weights, "csr")
    return matrix @ weights_of_pairs


@dataclass(frozen=True, eq=False)
class Move:
    """The transitions out of one layer that bring one pair of ACKs and leave a packet pending.

    A move covers all the actions of one mode, since they all lead to the same layer.

    Attributes:
        actions: Where those actions lie in the model's batch of actions.
        acks: The pair (ack_head, ack_next).
        to: The layer that the move leads to.
        matrix: The matrices M of those actions, stacked, with a row for each (action, state). It
            is sparse if two packets are left pending, and dense otherwise.
        by_action: The same matrices one by one, each of shape (states, states of `to`).
    """

    actions: slice
    acks: Acks
    to: Counters
    matrix: Any
    by_action: Any

    @property
    def count(self) -> int:
        """The number of actions that the move covers."""
        return self.actions.stop - self.actions.start

    def after(self, beliefs: Array) -> Array:
        """Return b M, not normalised, for each action and each row b of `beliefs`.

        The result has the shape (actions, beliefs, states of `to`).
        """
        if isinstance(self.by_action, np.ndarray):
            return beliefs @ self.by_action
        columns = np.ascontiguousarray(beliefs.T)
        return np.array([(matrix.T @ columns).T for matrix in self.by_action])


class Pomdp:
    """The rewards and the moves of every layer, in single precision.

    When nothing is pending, nothing is hidden. Values are taken relative to that idle state, so its
    own value is 0 and the moves that lead to it are left out.

    Under superposition coding a packet's gain in AMI can be nearly certain. A solver could then
    pick a share for which the AMI is always rounded up. A smooth model prevents that: a packet that
    lands between two knots goes to either, with the probabilities that keep its mean AMI, so
    rounding gains nothing to first order.

    Args:
        actions: The batch of actions to choose from, sorted by mode.
        smooth: Whether the states are knots, as above, and not the cells of `grid`.

    Attributes:
        layers: The counters of every layer.
        rewards: For each layer, the expected reward of a block in bits per channel use, of shape
            (states, actions). The idle layer has one action, which sends a new packet alone.
        moves: For each layer, the moves that lead out of it.
    """

    def __init__(self, link: Link, grid: Grid, actions: Action, smooth: bool = False) -> None:
        self.link = link
        self.grid = grid
        self.actions = actions
        self._knots = _knots(link, grid) if smooth else None
        self.layers = all_counters(link.max_rounds)
        self.rewards: dict[Counters, Array] = {}
        self.moves: dict[Counters, list[Move]] = {}

        survival = States.on_grid(link, grid).survival
        built: dict[tuple[Any, ...], tuple[Array, list[Move]]] = {}
        for layer in self.layers:
            kind = _kind_of_layer(layer, link.max_rounds, survival)
            if kind not in built:
                built[kind] = self._build(layer)
            rewards, moves = built[kind]
            self.rewards[layer] = rewards
            # Layers of one kind share their matrices, but lead to different layers.
            self.moves[layer] = [
                replace(move, to=self._layer_after(layer, move.actions.start, move.acks))
                for move in moves
            ]

    def _layer_after(self, layer: Counters, action: int, acks: Acks) -> Counters:
        """Return the layer to which the action with this number and these ACKs lead."""
        return outcome(layer, self.actions.mode[action], *acks, self.link.max_rounds).counters

    def _actions_with(self, mode: int) -> slice:
        """Return where the actions of one mode lie in the batch of actions."""
        start, stop = np.searchsorted(self.actions.mode, [mode, mode + 1]).tolist()
        return slice(start, stop)

    def _build(self, layer: Counters) -> tuple[Array, list[Move]]:
        """Compute one layer's rewards, of shape (states, actions), and its moves."""
        rewards = []
        moves = []
        modes = [ONE_PACKET] if layer == IDLE else np.unique(self.actions.mode)
        for mode in modes:
            span = self._actions_with(mode)
            actions = self.actions.take(span)
            by_acks, counts = split_by_acks(self.link, self.grid, layer, actions, self._knots)
            reward = counts.reward(self.link.loss_penalty)
            rewards.append(reward.reshape(actions.size, -1).T)
            for acks, matrix in by_acks.items():
                to = self._layer_after(layer, span.start, acks)
                matrix.data[matrix.data < NEGLIGIBLE] = 0
                matrix.eliminate_zeros()
                if to != IDLE:
                    moves.append(_move(span, acks, to, matrix.astype(np.float32)))
        return np.hstack(rewards).astype(np.float32), moves


def _kind_of_layer(layer: Counters, K: int, survival: Array) -> tuple[Any, ...]:
    """Return a key that is equal for layers which have the same rewards and matrices.

    Those depend only on how many packets are pending, on whether this is the head's last round,
    and on each packet's probability of decoding in this round. The last follows from `survival`,
    the probability of not having decoded by rounds used and cell.
    """
    k1, k2 = layer
    is_pending = (k1 > 0, k2 > 0)
    head_expires = k1 + 1 == K
    survival_of_head = survival[k1 : k1 + 2].tobytes()
    survival_of_next = survival[k2 : k2 + 2].tobytes()
    return is_pending, head_expires, survival_of_head, survival_of_next


def _move(actions: slice, acks: Acks, to: Counters, matrix: sparse.csr_array) -> Move:
    """Make a `Move` from its stacked matrix, which stays sparse only if `to` has two packets."""
    rows, columns = matrix.shape
    states = rows // (actions.stop - actions.start)
    if to[1] > 0:
        by_action = [matrix[first : first + states] for first in range(0, rows, states)]
        return Move(actions, acks, to, matrix, by_action)
    dense = matrix.toarray()
    return Move(actions, acks, to, dense, dense.reshape(-1, states, columns))
