"""The finite states, and which of them follows each outcome of a block.

States come in layers, one for each pair of counters (k1, k2). A layer holds one state per channel
state b and per AMI cell of each pending packet (i for the head, j for next), in the order (b, i,
j). A controller with memory has several layers for the same counters, one per memory it can be in.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym._runtime.compiling import inlined
from harq_gym.link.action import Action
from harq_gym.link.block import delivered_bits, settle
from harq_gym.link.channel import ChannelChain
from harq_gym.link.modes import DROP, MODE_NAMES, ONE_PACKET
from harq_gym.link.parameters import Link
from harq_gym.link.records import Counts, State
from harq_gym.mdp.failure import survival_table
from harq_gym.mdp.grid import Grid, cell_edges

Counters = tuple[int, int]
IDLE = (0, 0)
HEAD, NEXT = 0, 1
# A route leads to state BASE + b PER_CHANNEL + i PER_HEAD + j PER_NEXT.
BASE, PER_CHANNEL, PER_HEAD, PER_NEXT = range(4)


class Outcome(NamedTuple):
    counters: Counters
    head_stays: bool
    next_stays: bool
    lost: bool


def outcome(counters: Counters, mode: int, ack_head: int, ack_next: int, K: int) -> Outcome:
    """What the rules of a block do to the counters, given who decoded."""
    (k1, k2), nobody = counters, -1
    # Each packet carries its role in place of an AMI, which shows who is left.
    packets = (k1, HEAD, 0), (k2, NEXT, 0), (0, nobody, 0)
    *after, lost = settle(*packets, mode if k1 else ONE_PACKET, bool(ack_head), bool(ack_next), K)
    pending = [role for rounds, role, _ in after if rounds]
    k1, k2 = (int(rounds) for rounds, *_ in after)
    return Outcome((k1, k2), HEAD in pending, NEXT in pending, bool(lost))


def possible_acks(mode: int) -> Iterator[tuple[int, int]]:
    """The pairs (ack_head, ack_next) that a block sent in `mode` can bring."""
    for ack_head in range(1 if mode == DROP else 2):
        for ack_next in range(1 if mode == ONE_PACKET else 2):
            yield ack_head, ack_next


@lru_cache(maxsize=4096)
def _outcomes(counters: Counters, K: int) -> Array:
    """Each `outcome`, flattened, by (mode, ack_head, ack_next)."""
    shape = len(MODE_NAMES), 2, 2
    found = (outcome(counters, mode, head, next_, K) for mode, head, next_ in np.ndindex(shape))
    return np.reshape([(*each.counters, *each[1:]) for each in found], (*shape, 5))


@inlined
def successor(route: Array, ack_next: int, b: int, i: int, j: int) -> int:
    """The state reached in channel state b and cells (i, j), given the head's half of a route."""
    return (
        route[ack_next, BASE]
        + b * route[ack_next, PER_CHANNEL]
        + i * route[ack_next, PER_HEAD]
        + j * route[ack_next, PER_NEXT]
    )


def layer_order(counters: Counters) -> tuple[bool, int, int]:
    """Idle first, then one packet pending, then two. Among those last, blocks only lead onward."""
    return counters[1] > 0, *counters


def all_counters(K: int) -> list[Counters]:
    return sorted([IDLE, *((k1, k2) for k1 in range(K) for k2 in range(k1))], key=layer_order)


def channel_chain(link: Link, states: int) -> ChannelChain:
    """The kernels stop where a CDF is exactly 1, and a sum of weights may miss that."""
    chain = link.parts.channel.as_chain(states)
    tops = [float(cdf(np.array([np.inf]))[0]) for cdf in chain.cdfs]
    if all(top == 1 for top in tops):
        return chain
    if not np.allclose(tops, 1, rtol=0, atol=1e-6):
        raise InputError(f"a fading law's cdf must rise to 1, but at infinity it is {min(tops):g}")
    return chain._replace(
        cdfs=[partial(_scaled, *each) for each in zip(chain.cdfs, tops, strict=True)]
    )


def _scaled(cdf: Callable[[Array], Array], top: float, snr: Array) -> Array:
    return cdf(snr) / top


class Points(NamedTuple):
    """States of the link that need not lie on the grid."""

    layer: Array
    last_snr: Array
    I1: Array
    I2: Array

    def take(self, index: Any) -> "Points":
        return Points(*(column[index] for column in self))


class States:
    """A grid's states. State 0 is idle.

    Args:
        edges: Cell i holds the AMIs in (edges[i], edges[i + 1]].
        nodes: The AMI to which each cell is quantised, by default its midpoint.
        counters: Those of each layer, in `layer_order`. By default one layer for each.
        following: The next layer by (layer, mode, ack_head, ack_next), where the counters do not
            tell it. The axis of modes may have length 1.
    """

    def __init__(
        self,
        link: Link,
        edges: Array,
        nodes: Array | None = None,
        channel_states: int = 1,
        counters: Sequence[Counters] | Array | None = None,
        following: Array | None = None,
    ) -> None:
        if link.parts.mean.moves:
            raise InputError("this needs one mean SNR, so leave out snr_spread_db and snr_trace")
        self.link, self.edges, self._following = link, edges, following
        self.nodes = (edges[1:] + edges[:-1]) / 2 if nodes is None else nodes
        self.channel = channel_chain(link, channel_states)
        self.cells, self.channels = len(edges) - 1, len(self.channel.edges) + 1
        self.counters = np.array(all_counters(link.max_rounds) if counters is None else counters)
        #: R1 and R2 of each layer.
        self.rates = np.full(self.counters.shape, link.rate)

        self._sides = np.where(self.counters > 0, self.cells, 1)
        self.offsets = np.concatenate([[0], np.cumsum(self.channels * self._sides.prod(axis=1))])
        self.size = int(self.offsets[-1])
        #: How many states have at most one packet pending. They come first.
        self.singles = int(self.offsets[np.count_nonzero(self.counters[:, 1] == 0)])
        self._layer_of = np.zeros((link.max_rounds,) * 2, np.int64)
        self._layer_of[*self.counters.T] = range(len(self.counters))

    @classmethod
    def on_grid(
        cls, link: Link, grid: Grid, levels: int = 0, more_edges: Any = (), **layers: Any
    ) -> "States":
        """The cells respect a feedback quantiser's `levels`, and are split at `more_edges`."""
        edges = np.union1d(cell_edges(link, grid, levels), more_edges)
        return cls(link, edges, None, grid.channel_states, **layers)

    @classmethod
    def on_nodes(cls, link: Link, nodes: Array, channel_states: int, **layers: Any) -> "States":
        """`nodes` run from 0 to the top, and a cell holds the AMIs nearest to one."""
        edges = np.r_[0, (nodes[1:] + nodes[:-1]) / 2, link.parts.decoder.ami_limit]
        return cls(link, edges, nodes, channel_states, **layers)

    def span(self, layer: int) -> slice:
        return slice(self.offsets[layer], self.offsets[layer + 1])

    def shape(self, layer: int) -> tuple[int, ...]:
        return self.channels, *self._sides[layer].tolist()

    @property
    def rounds(self) -> int:
        """The most that a packet gets here. It may be less than the link's K."""
        return int(self.counters.max()) + 1

    @cached_property
    def survival(self) -> Array:
        """The probability of not having decoded, by rounds used and cell. Past the last it is 0."""
        return np.pad(survival_table(self.link, self.nodes), ((0, 0), (0, 1)))

    @cached_property
    def channel_cuts(self) -> Array:
        """The probability that the next channel state is at most b', by (b, b')."""
        tops = np.append(self.channel.edges, np.inf)
        return np.array([cdf(tops) for cdf in self.channel.cdfs])

    @cached_property
    def _outcomes(self) -> Array:
        K = self.link.max_rounds
        return np.moveaxis(np.array([_outcomes((k1, k2), K) for k1, k2 in self.counters]), -1, 0)

    @cached_property
    def routes(self) -> Array:
        """The route of each (layer, mode, ack_head, ack_next)."""
        k1, k2, head_stays, next_stays, _ = self._outcomes
        layer = self._layer_of[k1, k2]
        if self._following is not None:
            layer = np.broadcast_to(self._following[: len(layer)], layer.shape)
        rows, columns = self._sides[layer, HEAD], self._sides[layer, NEXT]
        # The first packet that stays picks the row, and a second the column.
        per_head, per_next = head_stays * columns, next_stays * np.where(head_stays, 1, columns)
        return np.stack([self.offsets[layer], rows * columns, per_head, per_next], axis=-1)

    @cached_property
    def counts(self) -> Counts:
        """What each (layer, mode, ack_head, ack_next) brings."""
        lost = self._outcomes[-1].astype(float)
        acks = np.indices(lost.shape, float)[2:]
        return Counts(
            delivered_bits(*self.rates.T[..., None, None, None], *acks), acks.sum(axis=0), lost
        )

    @cached_property
    def rewards(self) -> Array:
        return self.counts.reward(self.link.loss_penalty)

    def as_sent(self, points: Points, action: Action) -> Action:
        return action.as_sent(self.counters[points.layer, HEAD])

    @cached_property
    def points(self) -> Points:
        """The point to which each state is quantised."""
        layer = np.repeat(np.arange(len(self.counters)), np.diff(self.offsets))
        rest, j = np.divmod(np.arange(self.size) - self.offsets[layer], self._sides[layer, NEXT])
        b, i = np.divmod(rest, self._sides[layer, HEAD])
        pending = self.counters[layer] > 0
        I1, I2 = self.nodes[i] * pending[:, HEAD], self.nodes[j] * pending[:, NEXT]
        return Points(layer, self.channel.centres[b], I1, I2)

    def link_state(self) -> tuple[State, Array]:
        """The states as an environment holds them, and the last SNR."""
        layer, last_snr, I1, I2 = self.points
        (k1, k2), (R1, R2) = self.counters[layer].T, self.rates[layer].T
        return State(k1, I1, R1, k2, I2, R2), last_snr

    def table(self) -> Array:
        """The states for users: one row k1, k2, I1, I2 each, and the last SNR if it matters."""
        state, last_snr = self.link_state()
        columns = state.k1, state.k2, state.I1, state.I2, *[last_snr] * (self.channels > 1)
        return np.column_stack(columns)

    def locate(self, state: State, last_snr: Array) -> Points:
        """The reverse of `link_state`, for states anywhere."""
        layer = self._layer_of[state.k1.astype(np.intp), state.k2.astype(np.intp)]
        return Points(layer, last_snr, state.I1, state.I2)

    def cell(self, ami: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], ami)

    def channel_state(self, last_snr: Array) -> Array:
        return np.searchsorted(self.channel.edges, last_snr)

    def index(self, points: Points) -> Array:
        """The state whose cells hold each point."""
        return self._index(points, self.cell(points.I1), self.cell(points.I2))

    def corners(self, points: Points) -> tuple[Array, Array]:
        """The four states around each point, and the weights that interpolate between them."""
        nodes, amis = self.nodes, np.array([points.I1, points.I2])
        below = np.searchsorted(nodes[1:-1], amis)
        up = np.clip((amis - nodes[below]) / (nodes[below + 1] - nodes[below]), 0, 1)
        i, j = np.minimum([below, below + 1], self._sides[points.layer].T - 1).transpose(1, 0, 2)
        of_head, of_next = np.array([1 - up, up]).transpose(1, 0, 2)
        index, weights = self._index(points, i[:, None], j), of_head[:, None] * of_next
        return index.reshape(4, -1), weights.reshape(4, -1)

    def onto_channel(self, values: Array, finer: ChannelChain) -> Array:
        """`values`, for the same states on a finer chain: linear in the last block's amplitude."""
        old, new = np.sqrt(self.channel.centres), np.sqrt(finer.centres)
        weights = np.transpose([np.interp(new, old, row) for row in np.eye(len(old))])
        layers = np.split(values, self.offsets[1:-1])
        return np.concatenate([(weights @ each.reshape(len(old), -1)).ravel() for each in layers])

    def _index(self, points: Points, i: Array, j: Array) -> Array:
        rows, columns = self._sides[points.layer].T
        b = self.channel_state(points.last_snr)
        return self.offsets[points.layer] + (b * rows + i) * columns + j
