"""The link's states: a layer for each pair of counters, with a state for each of its packets'."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.modes import DROP, ONE_PACKET, TIME_SHARING
from harq_gym.link.parameters import Link
from harq_gym.link.records import State
from harq_gym.mdp.adaptation.packet import node_steps
from harq_gym.mdp.states import Counters, outcome


class RatePoints(NamedTuple):
    """Real states, each with the report of its coming block."""

    state: State
    report: Array

    def take(self, index: Any) -> "RatePoints":
        return RatePoints(State(*(field[index] for field in self.state)), self.report[index])


class RateStates:
    """State 0 is idle. In a layer, the head's state runs slowest.

    Args:
        counters: Those of each layer, in `layer_order`.
        per_rate: The states of one pending packet, for each rate.
    """

    def __init__(self, link: Link, counters: Sequence[Counters], per_rate: int) -> None:
        assert link.rates
        self.link, self.per_rate, self.rounds = link, per_rate, link.max_rounds
        self.counters = [(int(k1), int(k2)) for k1, k2 in counters]
        self.shapes = np.where(self.counters, len(link.packet_rates) * per_rate, 1)
        self.offsets = np.r_[0, np.cumsum(self.shapes.prod(axis=1))]
        self.size = int(self.offsets[-1])
        self.layer_of = np.zeros((self.rounds,) * 2, np.intp)
        self.layer_of[*np.transpose(self.counters)] = range(len(self.counters))
        #: The layers in which an action counts. With no joint mode, that is only the first.
        self.deciding = 1 if link.joint == "none" else len(self.counters)

    def routes(self, layer: int) -> Array:
        """By (mode, ack_head, ack_next): the successor is base + x1 per_head + x2 per_next."""
        routes = np.zeros((3, 2, 2, 3), np.int64)
        for mode in (ONE_PACKET, DROP, TIME_SHARING):
            for acks in np.ndindex(2, 2):
                after = outcome(self.counters[layer], mode, acks[0], acks[1], self.rounds)
                reached = self.layer_of[after.counters]
                per_head = after.head_stays * self.shapes[reached, 1]
                routes[mode, *acks] = self.offsets[reached], per_head, after.next_stays
        return routes

    def locate(self, state: State, report: Array) -> RatePoints:
        return RatePoints(state, report)

    def link_state(self, layer: int) -> State:
        """Each of the layer's states, where the nodes are AMIs."""
        rates, steps = np.array(self.link.packet_rates), node_steps(self.link, self.per_rate)
        fields = []
        for k, x in zip(self.counters[layer], np.indices(self.shapes[layer]), strict=True):
            rate, node = np.divmod(x.ravel(), self.per_rate)
            fields += [np.full(x.size, k), node * steps[rate], rates[rate]]
        return State(*fields)

    def table(self) -> Array:
        """One row k1, k2, I1, I2, R1, R2 for each state."""
        k1, I1, R1, k2, I2, R2 = np.hstack([self.link_state(n) for n in range(len(self.counters))])
        return np.column_stack([k1, k2, I1, I2, R1 * (k1 > 0), R2 * (k2 > 0)])
