"""The decision process of a coded link, with fitted `Chances` in place of the decoder.

A state is the two counters, a node of the AMI grid for each packet, and the channel's state. A
block falls in one of a few bins of SNR, which both packets share. Given the bin each packet, on its
own, either decodes or lands between two nodes, where it is split in proportion. So

    Q(s, a) = sum over bins and both packets' outcomes of  P * (reward + h(the state that follows)).

An outcome is a node, or the number of nodes for a packet that decoded. No matrix is stored.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._compiled import compiled, inlined
from harq_gym._types import Array
from harq_gym.baselines.planner.chances import LAST_ROUND, Chances, features_of
from harq_gym.baselines.planner.layout import Layout
from harq_gym.link.modulation import POINTS_PER_BIT, capacities
from harq_gym.link.parameters import Link

_BINS, _POINTS_PER_BIN = 48, 4
_FINE_STEPS = 2**14


class Bins(NamedTuple):
    """Ranges of the SNR. A decoder can be sharper than a bin, so each has a few points inside."""

    chance: Array  # of each bin, in each state of the channel
    channel_after: Array
    carried: Array  # C(snr) at each bin's points
    weight: Array  # of those points, within the bin


def snr_bins(link: Link, layout: Layout) -> Bins:
    chain, curve = layout.channel, link.parts.input.curve
    assert curve is not None
    # Steps of Gaussian capacity, which are finest near 0 and end where the input has saturated.
    tops = np.exp2(np.linspace(0, 1, _FINE_STEPS) ** 2 * len(curve) / POINTS_PER_BIT) - 1
    tops = np.union1d(tops, chain.edges)
    carried = capacities(np.concatenate([[0], (tops[1:] + tops[:-1]) / 2, tops[-1:]]), curve)
    chance = np.array([np.diff(cdf(tops), prepend=0, append=1) for cdf in chain.cdfs]).clip(0)
    channel_after = np.searchsorted(chain.edges, np.append(tops, np.inf))

    # Half the points are spread evenly in probability, and half in C(snr).
    overall = chain.weights @ chance
    rank = (np.cumsum(overall) + carried / carried[-1]) / 2
    step = np.minimum(rank * _BINS * _POINTS_PER_BIN, _BINS * _POINTS_PER_BIN - 1).astype(int)
    met = overall > 0
    labels, bins = np.unique(
        (channel_after * _BINS + step // _POINTS_PER_BIN)[met], return_inverse=True
    )
    weight, moment = np.zeros((2, len(labels), _POINTS_PER_BIN))
    np.add.at(weight, (bins, step[met] % _POINTS_PER_BIN), overall[met])
    np.add.at(moment, (bins, step[met] % _POINTS_PER_BIN), (overall * carried)[met])
    by_bin = np.array([np.bincount(bins, row[met]) for row in chance])
    return Bins(
        chance=by_bin / by_bin.sum(axis=1, keepdims=True),
        channel_after=labels // _BINS,
        carried=moment / np.where(weight > 0, weight, 1),
        weight=weight / weight.sum(axis=1, keepdims=True),
    )


class Moves(NamedTuple):
    """What a block does to one packet, by its rounds used, its share, its node and the bin."""

    below: Array  # the node at or under where it lands
    odds: Array  # of landing on that node, of landing on the one above, and of decoding


class Model:
    """Values and masses have the shape (channel states, states). An action is an index."""

    def __init__(self, link: Link, layout: Layout, chances: Chances) -> None:
        self.layout, self.rate = layout, link.rate
        bins = snr_bins(link, layout)
        self.shape = len(bins.chance), len(layout.states)
        moves = _moves(link, layout, bins, chances)
        self._tables = layout.states, layout.counters, layout.modes, moves, bins

    def expected(self, actions: Array, h: Array, reward: Array | float = 0.0) -> Array:
        """Q of `actions`. `reward` is by outcome, as the layout's `delivered` and `lost` are."""
        return _expected(actions, reward + h[:, self.layout.successor], *self._tables)

    def action_values(self, h: Array, reward: Array) -> Array:
        """Q of every action, along a last axis."""
        after = reward + h[:, self.layout.successor]
        every = [np.full(self.shape, action) for action in range(len(self.layout.modes))]
        return np.stack([_expected(actions, after, *self._tables) for actions in every], axis=-1)

    def pushed(self, actions: Array, mass: Array) -> Array:
        """Where `mass` is one block later."""
        successor = self.layout.successor
        arrived = np.zeros((len(mass), *successor.shape))
        _push(actions, mass, arrived, *self._tables)
        return np.array([np.bincount(successor.flat, row.flat, self.shape[1]) for row in arrived])


def _moves(link: Link, layout: Layout, bins: Bins, chances: Chances) -> Moves:
    nodes, R = layout.nodes, link.rate
    rounds = np.arange(min(link.max_rounds, LAST_ROUND + 1), dtype=float)
    share, before = layout.shares[:, None, None, None], nodes[:, None, None]
    gain = share * bins.carried
    decodes = np.array([chances.of(features_of(k, before / R, gain / R, share)) for k in rounds])
    failing = bins.weight * np.maximum(1 - decodes * (share > 0), 1e-12)
    fails = failing.sum(axis=-1)
    lands = np.interp((failing * (before + gain)).sum(axis=-1) / fails, nodes, range(len(nodes)))
    below = np.minimum(lands.astype(np.uint8), len(nodes) - 2)
    above = lands - below
    return Moves(below, np.stack([fails * (1 - above), fails * above, 1 - fails], axis=-1))


@inlined
def _of_packets(
    state: Array, action: int, counters: Array, modes: Array, moves: Moves
) -> tuple[int, Moves, Moves]:
    """The block's mode, and the moves of head and next in each bin."""
    layer, last, whole = state[0], len(moves.below) - 1, len(modes) - 1
    share = action if layer else whole  # with nothing pending a new packet has the whole block
    head = min(counters[layer, 0], last), share, state[1]
    other = min(counters[layer, 1], last), whole - share, state[2]
    return (
        modes[share],
        Moves(moves.below[head], moves.odds[head]),
        Moves(moves.below[other], moves.odds[other]),
    )


@compiled
def _expected(
    actions: Array,
    after: Array,
    states: Array,
    counters: Array,
    modes: Array,
    moves: Moves,
    bins: Bins,
) -> Array:
    values, one, decoded = np.zeros(actions.shape), np.uintp(1), np.uintp(after.shape[-1] - 1)
    for flat in range(actions.size):
        channel, state = divmod(flat, len(states))
        mode, head, other = _of_packets(
            states[state], actions[channel, state], counters, modes, moves
        )
        value, layer = 0.0, np.uintp(states[state, 0])
        for b in range(len(bins.channel_after)):
            i, j, c = np.uintp(head.below[b]), np.uintp(other.below[b]), bins.channel_after[b]
            odds, in_bin = other.odds[b], 0.0
            for index, outcome in enumerate((i, i + one, decoded)):
                row = after[np.uintp(c), layer, np.uintp(mode), outcome]
                given = odds[0] * row[j] + odds[1] * row[j + one] + odds[2] * row[decoded]
                in_bin += head.odds[b, index] * given
            value += bins.chance[channel, b] * in_bin
        values[channel, state] = value
    return values


@compiled
def _push(
    actions: Array,
    mass: Array,
    arrived: Array,
    states: Array,
    counters: Array,
    modes: Array,
    moves: Moves,
    bins: Bins,
) -> None:
    """The transpose of `_expected`."""
    decoded = arrived.shape[-1] - 1
    for flat in range(actions.size):
        channel, state = divmod(flat, len(states))
        mode, head, other = _of_packets(
            states[state], actions[channel, state], counters, modes, moves
        )
        for b in range(len(bins.channel_after)):
            i, j = np.intp(head.below[b]), np.intp(other.below[b])
            table = arrived[bins.channel_after[b], states[state, 0], mode]
            for index, outcome in enumerate((i, i + 1, decoded)):
                flow = mass[channel, state] * bins.chance[channel, b] * head.odds[b, index]
                table[outcome, j] += flow * other.odds[b, 0]
                table[outcome, j + 1] += flow * other.odds[b, 1]
                table[outcome, decoded] += flow * other.odds[b, 2]
