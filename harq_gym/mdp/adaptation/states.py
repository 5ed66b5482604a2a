"""The states of the link, in *layers*: one for each pair of counters (k1, k2).

A layer has a state for each pair (x1, x2) of a state of the head and a state of next, in that
packet's own chain. A packet that has not been sent has only the state 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.modes import DROP, ONE_PACKET, TIME_SHARING
from harq_gym.link.parameters import Link
from harq_gym.link.records import State
from harq_gym.mdp.adaptation.packet import node_steps
from harq_gym.mdp.states import Counters, outcome

#: A *route* says where a block leads. If it leaves the packets in x1 and x2, the link's next state
#: is route[BASE] + x1 route[PER_HEAD] + x2 route[PER_NEXT]. A packet that has left counts 0 times.
BASE, PER_HEAD, PER_NEXT = range(3)


class RatePoints(NamedTuple):
    """Real states, which need not lie on the nodes, each with the report of its coming block."""

    state: State
    report: Array

    def take(self, index: Any) -> "RatePoints":
        return RatePoints(State(*(field[index] for field in self.state)), self.report[index])


class RateStates:
    """Numbers the states. State 0 is idle, and within a layer x1 changes slowest.

    Args:
        counters: Those of each layer, in `layer_order`.
        per_rate: The states of one pending packet, for each rate.

    Attributes:
        shapes: (layers, 2). The numbers of the head's and of next's states in each layer.
        offsets: (layers + 1,). The first state of each layer, and last the number of states.
        layer_of: (K, K). The layer of each (k1, k2).
        deciding: An action counts in so many of the first layers. With no joint mode that is only
            the idle one, since a retransmission leaves nothing to choose.
    """

    def __init__(self, link: Link, counters: Sequence[Counters], per_rate: int) -> None:
        self.link = link
        self.per_rate = per_rate
        self.rounds = link.max_rounds
        self.counters = [(int(k1), int(k2)) for k1, k2 in counters]
        self.shapes = np.where(self.counters, len(link.packet_rates) * per_rate, 1)
        self.offsets = np.r_[0, np.cumsum(self.shapes.prod(axis=1))]
        self.size = int(self.offsets[-1])
        self.layer_of = np.zeros((self.rounds, self.rounds), np.intp)
        for layer, (k1, k2) in enumerate(self.counters):
            self.layer_of[k1, k2] = layer
        self.deciding = 1 if link.joint == "none" else len(self.counters)

    def routes(self, layer: int) -> Array:
        """Return the layer's route for each mode and pair of ACKs, in the shape (3, 2, 2, 3)."""
        routes = np.zeros((3, 2, 2, 3), np.int64)
        for mode in (ONE_PACKET, DROP, TIME_SHARING):
            for ack_head, ack_next in np.ndindex(2, 2):
                after = outcome(self.counters[layer], mode, ack_head, ack_next, self.rounds)
                reached = self.layer_of[after.counters]
                route = routes[mode, ack_head, ack_next]
                route[BASE] = self.offsets[reached]
                route[PER_HEAD] = after.head_stays * self.shapes[reached, 1]
                route[PER_NEXT] = after.next_stays
        return routes

    def locate(self, state: State, report: Array) -> RatePoints:
        return RatePoints(state, report)

    def link_state(self, layer: int) -> State:
        """Return the rounds, AMIs and rates of each of the layer's states, if nodes are AMIs."""
        rates = np.array(self.link.packet_rates)
        steps = node_steps(self.link, self.per_rate)
        fields = []
        for k, x in zip(self.counters[layer], np.indices(self.shapes[layer]), strict=True):
            rate_index, node = np.divmod(x.ravel(), self.per_rate)
            fields += [np.full(x.size, k), node * steps[rate_index], rates[rate_index]]
        return State(*fields)

    def table(self) -> Array:
        """Return one row k1, k2, I1, I2, R1, R2 for each state."""
        k1, I1, R1, k2, I2, R2 = np.hstack([self.link_state(n) for n in range(len(self.counters))])
        return np.column_stack([k1, k2, I1, I2, R1 * (k1 > 0), R2 * (k2 > 0)])
