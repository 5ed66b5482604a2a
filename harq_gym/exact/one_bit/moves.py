"""The link as a partially observed process: its transitions, kept apart by the ACKs they bring.

A belief is a vector over one layer's states. If M holds P(s', ACKs | s, action), Bayes' rule makes
the next belief proportional to b M. Both packets see the same SNR, and M carries that: the head's
ACK is news about next's AMI too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from harq_gym._types import Array
from harq_gym.exact.bellman import Actions
from harq_gym.exact.grid import Grid
from harq_gym.exact.one_bit.controller import possible_acks
from harq_gym.exact.states import Counters, States, all_counters, outcome
from harq_gym.exact.transitions import transitions
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.parameters import Link

IDLE = (0, 0)
Acks = tuple[int, int]


def split_by_acks(
    link: Link, grid: Grid, counters: Counters, mode: int, shares: Array
) -> tuple[dict[Acks, sparse.csr_array], Array]:
    """M for each possible pair of ACKs, and the expected rewards. Rows are (share, state)."""
    layers, following = [counters], np.zeros((5, 2, 2), np.intp)
    for acks in possible_acks(mode):  # a layer of its own for each, though counters may repeat
        following[0, *acks] = len(layers)
        layers.append(outcome(counters, mode, *acks, link.max_rounds).counters)
    states = States(link, grid, layers, following)
    size = states.offsets[1]
    points = states.points.take(np.tile(np.arange(size), len(shares)))
    moves = transitions(states, points, np.full(len(points.I1), mode), np.repeat(shares, size))
    by_acks = {
        acks: moves.matrix[:, states.span(following[0, *acks])] for acks in possible_acks(mode)
    }
    return by_acks, moves.rewards(link.rate, link.loss_penalty)


@dataclass(frozen=True)
class Move:
    """One pair of ACKs, under a run of actions that share a mode, with a packet left pending."""

    actions: slice
    acks: Acks
    to: Counters
    matrix: Any  # rows (action, state); sparse where it leads to two pending packets

    @property
    def count(self) -> int:
        return self.actions.stop - self.actions.start

    def under(self, action: int) -> Any:
        """M of one action."""
        states = self.matrix.shape[0] // self.count
        first = (action - self.actions.start) * states
        return self.matrix[first : first + states]


class HiddenModel:
    """Rewards and moves of every layer, in single precision.

    With nothing pending there is nothing to know, so values are taken relative to that state, and
    the moves that lead there are left out.
    """

    def __init__(self, link: Link, grid: Grid, actions: Actions) -> None:
        self.link, self.grid, self.actions = link, grid, actions
        K = link.max_rounds
        self.layers = all_counters(K)
        self.rewards: dict[Counters, Array] = {}  # (states, actions)
        self.moves: dict[Counters, list[Move]] = {}
        # The matrices depend only on how many packets are pending, whether the head expires, and
        # the packets' chances of decoding in this round.
        survival = States(link, grid).survival
        built: dict[Any, tuple[Array, list[Move]]] = {}
        for layer in self.layers:
            chances = (survival[k : k + 2].tobytes() for k in layer)
            kind = layer[0] > 0, layer[1] > 0, layer[0] + 1 == K, *chances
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
            by_acks, reward = split_by_acks(self.link, self.grid, layer, mode, self.actions.p[run])
            rewards.append(reward.reshape(run.stop - run.start, -1).T)
            for acks, matrix in by_acks.items():
                to = self._after(layer, run.start, acks)
                matrix.data[matrix.data < 1e-12] = 0  # products of these would be slow denormals
                matrix.eliminate_zeros()
                if to != IDLE:
                    matrix = matrix.astype(np.float32)
                    moves.append(Move(run, acks, to, matrix if to[1] else matrix.toarray()))
        return np.hstack(rewards).astype(np.float32), moves
