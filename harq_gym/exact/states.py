"""The finite states, and which of them follows each outcome of a block.

States come in layers, one for each pair of counters (k1, k2). A layer holds one state per channel
state b and per AMI cell of each pending packet (i for the head, j for next), in the order (b, i,
j). A controller with memory has several layers for the same counters, one per memory it can be in.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.checks import InputError
from harq_gym.exact.grid import Grid, cell_edges
from harq_gym.exact.hazard import is_sharp, survival_table
from harq_gym.link.channel import ChannelChain
from harq_gym.link.modes import DROP, MODE_NAMES, ONE_PACKET
from harq_gym.link.parameters import Link
from harq_gym.link.records import State

Counters = tuple[int, int]
HEAD, NEXT = 0, 1
# A route leads to state BASE + b PER_CHANNEL + i PER_HEAD + j PER_NEXT, and loses LOST packets.
BASE, PER_CHANNEL, PER_HEAD, PER_NEXT, LOST = range(5)


class Outcome(NamedTuple):
    counters: Counters
    head_stays: bool
    next_stays: bool
    lost: bool


def outcome(counters: Counters, mode: int, ack_head: int, ack_next: int, K: int) -> Outcome:
    """What a block does to the counters, given who decoded."""
    k1, k2 = counters
    rounds = (k1 + 1, k2 + 1 if k1 and mode != ONE_PACKET else k2)
    lost = not ack_head and (rounds[HEAD] == K or (mode == DROP and k1 > 0))
    stays = (not ack_head and not lost, rounds[NEXT] > 0 and not ack_next)
    first, second, *_ = *compress(rounds, stays), 0, 0
    return Outcome((first, second), *stays, lost)


@lru_cache(maxsize=4096)
def _outcomes(counters: Counters, K: int) -> Array:
    """Each `outcome`, flattened, by (mode, ack_head, ack_next)."""
    shape = len(MODE_NAMES), 2, 2
    found = (outcome(counters, mode, head, next_, K) for mode, head, next_ in np.ndindex(shape))
    return np.reshape([(*each.counters, *each[1:]) for each in found], (*shape, 5))


def layer_order(counters: Counters) -> tuple[bool, int, int]:
    """Idle first, then one packet pending, then two. Among those last, blocks only lead onward."""
    return counters[1] > 0, *counters


def all_counters(K: int) -> list[Counters]:
    return sorted([(0, 0), *((k1, k2) for k1 in range(K) for k2 in range(k1))], key=layer_order)


def _reaching_one(chain: ChannelChain) -> ChannelChain:
    """The kernels stop where a CDF is exactly 1, and a sum of weights may miss that."""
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
    channel: Array
    I1: Array
    I2: Array

    def take(self, index: Array | slice) -> "Points":
        return Points(*(column[index] for column in self))


class States:
    """A grid's states. State 0 is idle.

    Args:
        counters: Those of each layer, in `layer_order`. By default one layer for each.
        following: The next layer by (layer, ack_head, ack_next), for a controller whose layers
            each take one action.
        levels: Those of a feedback quantiser, which the cells then respect.
        more_edges: AMIs at which to split the grid's cells.
        nodes: AMIs for the states to stand on, from 0 to the top, in place of the grid's cells.
    """

    def __init__(
        self,
        link: Link,
        grid: Grid,
        counters: Sequence[Counters] | None = None,
        following: Array | None = None,
        levels: int = 0,
        more_edges: Array | None = None,
        nodes: Array | None = None,
    ) -> None:
        if link.parts.mean.moves:
            raise InputError("this needs one mean SNR, so leave out snr_spread_db and snr_trace")
        self.link = link
        if nodes is None:
            edges = cell_edges(link, grid, levels)
        else:
            edges = np.r_[0, (nodes[1:] + nodes[:-1]) / 2, link.parts.decoder.ami_limit]
        self.edges = edges = edges if more_edges is None else np.union1d(edges, more_edges)
        self.channel = channel = _reaching_one(link.parts.channel.as_chain(grid.channel_states))
        self.cells, self.channels = len(edges) - 1, len(channel.edges) + 1
        self.midpoints = (edges[1:] + edges[:-1]) / 2 if nodes is None else nodes
        self.counters = np.array(counters or all_counters(link.max_rounds))
        self._following = following

        self._sides = np.where(self.counters > 0, self.cells, 1)
        self.offsets = np.concatenate([[0], np.cumsum(self.channels * self._sides.prod(axis=1))])
        self.size = int(self.offsets[-1])
        #: How many states have at most one packet pending. They come first.
        self.singles = int(self.offsets[np.count_nonzero(self.counters[:, 1] == 0)])
        self._layer_of = np.zeros((link.max_rounds,) * 2, np.int64)
        self._layer_of[*self.counters.T] = range(len(self.counters))

    def span(self, layer: int) -> slice:
        return slice(self.offsets[layer], self.offsets[layer + 1])

    def shape(self, layer: int) -> tuple[int, ...]:
        return self.channels, *self._sides[layer].tolist()

    @cached_property
    def sharp(self) -> bool:
        return is_sharp(self.link)

    @cached_property
    def survival(self) -> Array:
        """The chance of not having decoded, by rounds used and cell."""
        return survival_table(self.link, self.midpoints)

    @cached_property
    def channel_cuts(self) -> Array:
        """The chance that the next channel state is at most b', by (b, b')."""
        tops = np.append(self.channel.edges, np.inf)
        return np.array([cdf(tops) for cdf in self.channel.cdfs])

    @cached_property
    def routes(self) -> Array:
        """The route of each (layer, mode, ack_head, ack_next)."""
        K = self.link.max_rounds
        outcomes = np.array([_outcomes((k1, k2), K) for k1, k2 in self.counters.tolist()])
        k1, k2, head_stays, next_stays, lost = np.moveaxis(outcomes, -1, 0)
        layer = self._layer_of[k1, k2]
        if self._following is not None:
            layer = np.broadcast_to(self._following[: len(layer), None], layer.shape)
        rows, columns = self._sides[layer, HEAD], self._sides[layer, NEXT]
        # The first packet that stays picks the row, and a second the column.
        per_head, per_next = head_stays * columns, next_stays * np.where(head_stays, 1, columns)
        return np.stack([self.offsets[layer], rows * columns, per_head, per_next, lost], axis=-1)

    @cached_property
    def points(self) -> Points:
        """The point on which each state stands."""
        layer = np.repeat(np.arange(len(self.counters)), np.diff(self.offsets))
        rest, j = np.divmod(np.arange(self.size) - self.offsets[layer], self._sides[layer, NEXT])
        b, i = np.divmod(rest, self._sides[layer, HEAD])
        pending = self.counters[layer] > 0
        I1, I2 = self.midpoints[i] * pending[:, HEAD], self.midpoints[j] * pending[:, NEXT]
        return Points(layer, b, I1, I2)

    def link_state(self) -> tuple[State, Array]:
        """The states as an environment holds them, and the last SNR."""
        layer, b, I1, I2 = self.points
        k1, k2 = self.counters[layer].T
        return State(k1, I1, k2, I2), self.channel.centres[b]

    def table(self) -> Array:
        """The states for users: one row k1, k2, I1, I2 each, and the last SNR if it matters."""
        (k1, I1, k2, I2), last_snr = self.link_state()
        return np.column_stack([k1, k2, I1, I2, *([last_snr] if self.channels > 1 else [])])

    def locate(self, state: State, last_snr: Array) -> Points:
        """The reverse of `link_state`, for states anywhere."""
        k1, I1, k2, I2 = state
        layer = self._layer_of[k1.astype(np.intp), k2.astype(np.intp)]
        return Points(layer, np.searchsorted(self.channel.edges, last_snr), I1, I2)

    def corners(self, points: Points) -> tuple[Array, Array]:
        """The four states around each point, and the weights that interpolate between them."""
        nodes, amis = self.midpoints, np.array([points.I1, points.I2])
        below = np.searchsorted(nodes[1:-1], amis)
        up = np.clip((amis - nodes[below]) / (nodes[below + 1] - nodes[below]), 0, 1)
        sides = self._sides[points.layer].T
        i, j = np.minimum([below, below + 1], sides - 1).transpose(1, 0, 2)
        of_head, of_next = np.array([1 - up, up]).transpose(1, 0, 2)
        index = self.offsets[points.layer] + i[:, None] * sides[NEXT] + j
        return index.reshape(4, -1), (of_head[:, None] * of_next).reshape(4, -1)

    def interpolate(self, values: Array, points: Points) -> Array:
        index, weights = self.corners(points)
        return (values[index] * weights).sum(axis=0)

    def cell(self, ami: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], ami)

    def index(self, points: Points) -> Array:
        """The state whose cells hold each point."""
        rows, columns = self._sides[points.layer].T
        within = (points.channel * rows + self.cell(points.I1)) * columns + self.cell(points.I2)
        return self.offsets[points.layer] + within
