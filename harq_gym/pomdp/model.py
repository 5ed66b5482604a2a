"""The link as a POMDP: its transitions, kept apart by the ACKs they bring.

A belief is a vector over one layer's states. If M holds P(s', ACKs | s, action), Bayes' rule makes
the next belief proportional to b M. Both packets see the same SNR, and M carries that: the head's
ACK is news about next's AMI too.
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

NEGLIGIBLE = 1e-12  # products of smaller probabilities would be slow denormals
Acks = tuple[int, int]
# Where between two knots a packet lands is resolved to so many steps. A pair's rows are many.
_STEPS_ALONE, _STEPS_PAIRED = 12, 3


def split_by_acks(
    link: Link, grid: Grid, counters: Counters, actions: Action, knots: Array | None = None
) -> tuple[dict[Acks, sparse.csr_array], Counts]:
    """M for each possible pair of ACKs, and the expected counts. Rows are (action, state).

    The actions have one mode. An AMI is quantised to a cell of the grid, or else to the `knots`.
    """
    mode, layers, following = actions.mode[0], [counters], np.zeros((5, 1, 2, 2), np.intp)
    for acks in possible_acks(mode):  # a layer of its own for each, though counters may repeat
        following[0, 0, *acks] = len(layers)
        layers.append(outcome(counters, mode, *acks, link.max_rounds).counters)
    if knots is None:
        states = States.on_grid(link, grid, counters=layers, following=following)
        points = states.points.take(states.span(0))
    else:
        edges, weights = _between(knots, _STEPS_PAIRED if counters[1] else _STEPS_ALONE)
        states = States.on_grid(link, Grid(1, 1), 0, edges, counters=layers, following=following)
        I1, I2 = np.meshgrid(*(knots if k else [0.0] for k in counters), indexing="ij")
        first = np.zeros(I1.size, np.intp)  # the layer, and an SNR that plays no part
        points = Points(first, first, I1.ravel(), I2.ravel())
    size = len(points.I1)
    points = points.take(np.tile(np.arange(size), actions.size))
    moves = CellModel(states).transitions(actions.repeated(size), points)
    by_acks = {}
    for acks in possible_acks(mode):
        layer = following[0, 0, *acks]
        by_acks[acks] = moves.matrix[:, states.span(layer)]
        if knots is not None and layers[layer] != IDLE:
            by_acks[acks] @= sparse.kron(weights, weights, "csr") if layers[layer][1] else weights
    return by_acks, moves.counts


def _knots(link: Link, grid: Grid) -> Array:
    """Just below each edge, as AMIs pile up below some. The last is one that a packet can hold."""
    edges = cell_edges(link, grid)
    return np.r_[edges[:-1] * (1 - 1e-9), edges[-2:].mean()]


def _between(knots: Array, steps: int) -> tuple[Array, sparse.csr_array]:
    """The edges of cells that go from knot to knot in `steps`, and each cell's two weights."""
    places, rank = np.arange((len(knots) - 1) * steps + 1) / steps, np.arange(len(knots))
    centres = np.interp(places, rank, knots)
    weights = np.maximum(1 - np.abs(places[:, None] - rank), 0)
    return (centres[1:] + centres[:-1]) / 2, sparse.csr_array(weights)


@dataclass(frozen=True, eq=False)
class Move:
    """One pair of ACKs, under a run of actions that share a mode, with a packet left pending."""

    actions: slice
    acks: Acks
    to: Counters
    matrix: Any  # rows (action, state); sparse where it leads to two pending packets
    by_action: Any  # M of each action in the run

    @property
    def count(self) -> int:
        return self.actions.stop - self.actions.start

    def after(self, beliefs: Array) -> Array:
        """b M, not normalised, of shape (actions, beliefs, states)."""
        if isinstance(self.by_action, np.ndarray):
            return beliefs @ self.by_action
        columns = np.ascontiguousarray(beliefs.T)
        return np.array([(matrix.T @ columns).T for matrix in self.by_action])


class Pomdp:
    """Rewards and moves of every layer, in single precision.

    With nothing pending there is nothing to know, so values are taken relative to that state, and
    the moves that lead there are left out.

    Under SC a packet's gain can be nearly certain, and a share can then be picked so that the AMI
    is always rounded up. In a `smooth` model a packet that lands between two knots goes to either,
    with the probabilities that keep its mean AMI, so rounding gains nothing to first order.
    """

    def __init__(self, link: Link, grid: Grid, actions: Action, smooth: bool = False) -> None:
        self.link, self.grid, self.actions = link, grid, actions
        self._knots = _knots(link, grid) if smooth else None
        K = link.max_rounds
        self.layers = all_counters(K)
        self.rewards: dict[Counters, Array] = {}  # (states, actions)
        self.moves: dict[Counters, list[Move]] = {}
        # The matrices depend only on how many packets are pending, whether the head expires, and
        # the packets' probabilities of decoding in this round.
        survival = States.on_grid(link, grid).survival
        built: dict[Any, tuple[Array, list[Move]]] = {}
        for layer in self.layers:
            survivals = (survival[k : k + 2].tobytes() for k in layer)
            kind = layer[0] > 0, layer[1] > 0, layer[0] + 1 == K, *survivals
            if kind not in built:
                built[kind] = self._build(layer)
            self.rewards[layer], moves = built[kind]
            self.moves[layer] = [
                replace(move, to=self._after(layer, move.actions.start, move.acks))
                for move in moves
            ]

    def _after(self, layer: Counters, action: int, acks: Acks) -> Counters:
        return outcome(layer, self.actions.mode[action], *acks, self.link.max_rounds).counters

    def _build(self, layer: Counters) -> tuple[Array, list[Move]]:
        rewards, moves = [], []
        for mode in [ONE_PACKET] if layer == IDLE else np.unique(self.actions.mode):
            run = slice(*np.searchsorted(self.actions.mode, [mode, mode + 1]).tolist())
            actions = self.actions.take(run)
            by_acks, counts = split_by_acks(self.link, self.grid, layer, actions, self._knots)
            reward = counts.reward(self.link.loss_penalty)
            rewards.append(reward.reshape(actions.size, -1).T)
            for acks, matrix in by_acks.items():
                to = self._after(layer, run.start, acks)
                matrix.data[matrix.data < NEGLIGIBLE] = 0
                matrix.eliminate_zeros()
                if to != IDLE:
                    moves.append(_move(run, acks, to, matrix.astype(np.float32)))
        return np.hstack(rewards).astype(np.float32), moves


def _move(run: slice, acks: Acks, to: Counters, matrix: sparse.csr_array) -> Move:
    rows, columns = matrix.shape
    states = rows // (run.stop - run.start)
    if to[1]:
        return Move(run, acks, to, matrix, [matrix[i : i + states] for i in range(0, rows, states)])
    dense = matrix.toarray()
    return Move(run, acks, to, dense, dense.reshape(-1, states, columns))
