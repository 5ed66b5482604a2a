"""The planner's states and actions, and which state follows each outcome of a block."""

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.actions import DISCRETE_SHARES
from harq_gym.envs.task import Task
from harq_gym.link.modes import DROP, ONE_PACKET, TIME_SHARING

_CHANNEL_STATES = 12
_SHARES = 16  # on each side of a half


class Layout:
    """A *layer* is a pair of counters. Layer 0, and state 0, have nothing pending.

    Under one-bit feedback the last block's ACKs are all that hints at the AMI, so there a layer
    also stands for what was `heard`: 1 for the head's ACK and 2 for the next packet's.

    Attributes:
        nodes: The AMIs that a pending packet stands on.
        counters: k1 and k2 of each layer.
        states: The layer and both nodes of each state.
        modes, asked, shares: Each action's mode, its p, and p in whole symbols. They run from a
            drop to 1P, and read backward they are the next packet's shares.
        successor, delivered, lost: By layer, mode, and the outcomes of head and next.
    """

    def __init__(self, task: Task) -> None:
        link, K = task.link, task.link.max_rounds
        self.channel = link.parts.channel.as_chain(_CHANNEL_STATES)
        plain = [(0, 0)] + [(k1, k2) for k1 in range(K) for k2 in range(k1)]
        after_an_ack = [(k1, 0, heard) for heard in (1, 2) for k1 in range(heard, K)]
        after_an_ack *= not task.feedback.shows_amis
        self.counters = np.array(plain + [layer[:2] for layer in after_an_ack])
        pairs = max((self.counters[:, 1] > 0).sum(), 1) * len(self.channel.weights)
        self.nodes = _nodes(link.parts.decoder.ami_limit, int(np.clip(56 / pairs**0.2, 20, 56)))

        self._across = np.where(self.counters > 0, len(self.nodes), 1)
        self._first = np.cumsum([0, *self._across.prod(axis=1)])
        self._layer_of = np.zeros((K + 1, K + 1, 4), np.intp)
        for layer, key in enumerate([*plain, *after_an_ack]):
            self._layer_of[key] = layer
        self.states = np.array(
            [(layer, *at) for layer, shape in enumerate(self._across) for at in np.ndindex(*shape)]
        )

        assert link.blocklength is not None
        self.asked = _shares(link.blocklength, task.actions == "discrete")
        self.shares = np.rint(self.asked * link.blocklength) / link.blocklength
        self.modes = np.array([DROP, *[TIME_SHARING] * (len(self.asked) - 2), ONE_PACKET])
        self._follow_outcomes(K)

    def index(self, k1: Array, node1: Array, k2: Array, node2: Array, heard: Array) -> Array:
        layer = self._layer_of[k1, k2, heard]
        rows, columns = self._across[layer, 0], self._across[layer, 1]  # 1 for a packet not sent
        return self._first[layer] + node1 % rows * columns + node2 % columns

    def table(self) -> Array:
        """k1, k2, I1, I2 of each state."""
        return np.column_stack([self.counters[self.states[:, 0]], self.nodes[self.states[:, 1:]]])

    def _follow_outcomes(self, K: int) -> None:
        outcomes = len(self.nodes) + 1
        layer, mode, head, other = np.indices((len(self.counters), 3, outcomes, outcomes))
        head_decoded, next_decoded = head == outcomes - 1, other == outcomes - 1
        k1 = self.counters[layer, 0] + 1
        k2 = np.where(next_decoded, 0, self.counters[layer, 1] + (mode != ONE_PACKET))
        self.delivered = head_decoded * 1.0 + next_decoded
        self.lost = 1.0 * (~head_decoded & ((k1 == K) | (mode == DROP)))
        heard = head_decoded + 2 * next_decoded
        moved_up = self.index(k2, other, 0 * k2, other, heard)
        gone = head_decoded | (self.lost > 0)
        self.successor = np.where(gone, moved_up, self.index(k1, head, k2, other, heard))


def _nodes(limit: float, count: int) -> Array:
    """Closest together around R, which is two thirds of `limit`."""
    return limit * np.interp(np.linspace(0, 1, count), [0, 0.45, 0.9, 1], [0, 0.5, 0.83, 1])


def _shares(blocklength: int, discrete: bool) -> Array:
    if discrete:
        return np.linspace(0, 1, DISCRETE_SHARES + 2)
    symbols = np.rint(np.linspace(0, 1, _SHARES + 1) ** 1.2 * blocklength / 2)
    return np.union1d(symbols, blocklength - symbols) / blocklength
