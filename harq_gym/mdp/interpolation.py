"""The model in which values are linear between nodes on the AMI axis.

Rounding an AMI to its cell's midpoint does little harm while gains vary widely from block to block.
Where they hardly vary, as with a saturated constellation or a steady channel, a policy learns to
land just inside a cell, and takes whatever else it wastes there for free. Here a packet goes to the
two nodes around it, with probabilities that keep its mean AMI, so there is nothing to gain.

The SNR axis is cut exactly where a packet decodes, and otherwise into bins that each count as their
mean. An action then costs the same however many nodes there are.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.link.action import Action
from harq_gym.link.block import head_gain, next_gain
from harq_gym.link.fast_math import exp2
from harq_gym.link.inverse import snr_to_gain
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.mdp.failure import (
    NO_BLER_TABLE,
    BlerTable,
    fails_again,
    is_sharp,
    survival_table,
    tabulated_bler,
)
from harq_gym.mdp.model import Model
from harq_gym.mdp.quadrature import BELOW, CARRIED, GAUSSIAN, SNR, Quadrature, quadrature
from harq_gym.mdp.states import PER_HEAD, PER_NEXT, Points, States, successor
from harq_gym.mdp.transitions import Rows, add_entry

_LOOKUP = 2**12
_MOST_CLIFFS = 6
_SURE = 1 - 1e-12
_ENTRIES_PER_INTERVAL = 10  # four if both packets stay, and two for each other outcome
_NEGLIGIBLE = 1e-14


class Axis(NamedTuple):
    """The AMI axis, as compiled code reads it."""

    nodes: Array
    per_gap: Array  # one over the distance to the next node
    lookup: Array  # the node at or below each of even steps, `per_bit` to a bit
    per_bit: float
    levels: Array  # AMIs at which the SNR axis is cut; past the last, a packet has decoded
    survival: Array  # by rounds, and by even steps of AMI from `onset`, `fineness` to a bit
    onset: float
    fineness: float
    bler: BlerTable  # if it is not empty, it takes the place of `survival`

    @classmethod
    def of(cls, states: States, soft_levels: int, bler: BlerTable) -> "Axis":
        link, nodes, limit = states.link, states.nodes, float(states.edges[-1])
        steps = np.linspace(0, limit, _LOOKUP + 1)
        lookup = np.clip(np.searchsorted(nodes, steps) - 1, 0, len(nodes) - 2)
        levels, survival = np.array([limit]), np.ones((1, 1))
        if bler is not NO_BLER_TABLE:  # no AMI makes real bits sure to decode
            levels, survival = np.array([np.inf]), np.ones((link.max_rounds + 1, _LOOKUP + 1))
        elif is_sharp(link) and (curve := link.parts.input.curve) is not None:
            # Values jump where the rounds left can just carry what is missing.
            cliffs = limit - curve[-1] * np.arange(1, link.max_rounds)[:_MOST_CLIFFS]
            levels = np.union1d(cliffs[cliffs > 1e-6 * limit], levels)
        elif not is_sharp(link):
            for _ in range(3):  # close in on where packets decode, however narrow that is
                sure = np.count_nonzero(survival_table(link, steps).min(axis=0) >= _SURE)
                steps = np.linspace(steps[np.clip(sure - 1, 0, _LOOKUP - 1)], limit, _LOOKUP + 1)
            survival = survival_table(link, steps)
            rank = np.cumsum(np.cbrt(np.abs(np.diff(survival[1:].mean(axis=0)))))
            at = np.searchsorted(rank, rank[-1] * np.arange(soft_levels) / soft_levels)
            levels = np.union1d(steps[at], levels)
        soft = levels, survival, float(steps[0]), _LOOKUP / max(float(limit - steps[0]), 1e-300)
        return cls(nodes, 1 / np.diff(nodes), lookup, _LOOKUP / limit, *soft, bler)


class Row(NamedTuple):
    """Room for one action's outcomes. A successor may come more than once."""

    successors: Array
    probabilities: Array
    acks: Array  # the probability of each (ack_head, ack_next)


class Tables(NamedTuple):
    """The model, as compiled code reads it."""

    axis: Axis
    law: Quadrature
    routes: Array
    counters: Array


class Located(NamedTuple):
    """`Points`, as compiled code reads them."""

    layer: Array
    channel: Array
    I1: Array
    I2: Array


class InterpolatedModel(Model):
    """On the nodes of `states`, with the SNR in so many `bins`. A measured code has a `bler`."""

    def __init__(self, states: States, bins: int, bler: BlerTable = NO_BLER_TABLE) -> None:
        super().__init__(states)
        self.bins, law = bins, quadrature(states.link, bins, states.channel)
        axis = Axis.of(states, max(bins // 3, 6), bler)
        self.tables = Tables(axis, law, states.routes, states.counters)

    def read(self, values: Array, points: Points) -> Array:
        index, weights = self.states.corners(points)
        return (values[index] * weights).sum(axis=0)

    def for_kernel(self, points: Points) -> tuple[Row, Tables, Array | None, Located]:
        """The first arguments of `fill_row`."""
        axis, law, *_ = self.tables
        room = _ENTRIES_PER_INTERVAL * (len(law.channel_after) + 3 * len(axis.levels))
        row = Row(np.empty(room, np.uint32), np.empty(room), np.empty((2, 2)))
        channel, amis = self.states.channel_state(points.last_snr), (points.I1, points.I2)
        located = Located(points.layer.astype(np.int64), channel, *np.array(amis, float))
        return row, self.tables, self.states.link.parts.input.curve, located

    def _rows(self, points: Points, action: Action) -> Rows:
        states, arguments = self.states, self.for_kernel(points)
        widest = min(
            len(arguments[0].successors), 9 * (states.cells + states.channels), states.size
        )
        rows = Rows.empty(action.size, states.size, action.size * widest)
        _fill_rows(*arguments, action, rows)
        return rows


@compiled_in_place
def _fill_rows(
    row: Row, tables: Tables, curve: Array | None, points: Located, action: Action, rows: Rows
) -> None:
    for at in range(len(points.layer)):
        start = used = rows.starts[at]
        for entry in range(fill_row(row, tables, curve, points, at, action.mode[at], action.p[at])):
            target, probability = row.successors[entry], row.probabilities[entry]
            if probability > 0.0:
                used = add_entry(rows, start, used, target, probability)
        rows.starts[at + 1] = used
        for ack_head in range(2):
            for ack_next in range(2):
                rows.acks[at, ack_head, ack_next] = row.acks[ack_head, ack_next]


@inlined
def _place(axis: Axis, ami: float) -> tuple[int, float]:
    """The node below `ami`, and the weight of the one above."""
    node = axis.lookup[np.uint64(min(max(ami * axis.per_bit, 0.0), _LOOKUP))]
    while node < len(axis.nodes) - 2 and axis.nodes[np.uint64(node + 1)] < ami:
        node += 1
    weight = (ami - axis.nodes[np.uint64(node)]) * axis.per_gap[np.uint64(node)]
    return node, min(max(weight, 0.0), 1.0)


@inlined
def _survival(axis: Axis, rounds: int, ami: float) -> float:
    position = min(max((ami - axis.onset) * axis.fineness, 0.0), _LOOKUP - 1e-9)
    k, step = np.uint64(rounds), int(position)
    low = axis.survival[k, np.uint64(step)]
    return low + (position - step) * (axis.survival[k, np.uint64(step + 1)] - low)


@inlined
def _fails(
    axis: Axis, rounds: int, ami: float, survived: float, gain: float, share: float
) -> float:
    if axis.bler.top:
        return tabulated_bler(axis.bler, rounds, ami, gain, share)
    return fails_again(_survival(axis, rounds + 1, ami + gain), survived)


@inlined
def _totals(knots: Array, snr: float) -> tuple[float, float, float]:
    """The running totals at `snr`."""
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if knots[np.uint64(middle), SNR] <= snr else (low, middle)
    part = (snr - knots[low, SNR]) / (knots[high, SNR] - knots[low, SNR])
    return (
        knots[low, BELOW] + part * (knots[high, BELOW] - knots[low, BELOW]),
        knots[low, CARRIED] + part * (knots[high, CARRIED] - knots[low, CARRIED]),
        knots[low, GAUSSIAN] + part * (knots[high, GAUSSIAN] - knots[low, GAUSSIAN]),
    )


@inlined
def _cut(
    axis: Axis,
    level: int,
    ami: float,
    mode: int,
    share: float,
    interference: float,
    curve: Array | None,
) -> float:
    if level == len(axis.levels):
        return np.inf
    return snr_to_gain(max(axis.levels[level] - ami, 0.0), mode, share, interference, curve)


@inlined
def fill_row(
    row: Row, tables: Tables, curve: Array | None, points: Located, at: int, mode: int, p: float
) -> int:
    """The outcomes of one action at one of `points`. Returns the number of entries written."""
    axis, law, layer, I1, I2 = (
        tables.axis,
        tables.law,
        points.layer[at],
        points.I1[at],
        points.I2[at],
    )
    k1, k2, routes = (
        tables.counters[layer, 0],
        tables.counters[layer, 1],
        tables.routes[layer, mode],
    )
    knots, bins = law.knots[points.channel[at]], law.bins[points.channel[at]]
    last, sharp, superposed = len(axis.levels), len(axis.survival) == 1, mode == SUPERPOSITION
    head_survived = 1.0 if sharp else _survival(axis, k1, I1)
    next_survived = 1.0 if sharp else _survival(axis, k2, I2)
    # The levels that the head has passed, and next after SIC and before it.
    head_level = after_level = before_level = 0
    head_cut = _cut(axis, 0, I1, mode, p, 1.0 - p, curve)
    after_cut = _cut(axis, 0, I2, mode, 1.0 - p, 0.0, curve)
    before_cut = _cut(axis, 0, I2, mode, 1.0 - p, p, curve) if superposed else np.inf

    row.acks[0, 0] = row.acks[0, 1] = row.acks[1, 0] = row.acks[1, 1] = 0.0
    count, bin_, bottom = 0, 0, (0.0, 0.0, 0.0)
    while bin_ < len(bins):
        all_decoded = head_level == last and (after_level == last or mode == ONE_PACKET)
        if all_decoded and law.channel_after[bin_] == law.channel_after[-1]:
            bin_ = len(bins) - 1  # a higher SNR changes nothing
        cut, end = min(head_cut, after_cut, before_cut), np.uint64(bin_)
        is_cut = cut < bins[end, SNR]
        top = bins[end, BELOW], bins[end, CARRIED], bins[end, GAUSSIAN]
        if is_cut:
            top = _totals(knots, cut)
        mass = top[0] - bottom[0]
        if mass > _NEGLIGIBLE:
            bits = (top[1] - bottom[1]) / mass  # the mean of C, in which time sharing is linear
            snr, to_head, to_next = 0.0, p * bits, (1.0 - p) * bits
            if superposed:
                snr = exp2(min(max((top[2] - bottom[2]) / mass, 0.0), 64.0)) - 1.0
            bottom, b, head, head_fails = top, law.channel_after[end], (0, 0.0), 0.0
            if head_level < last:
                if superposed:
                    to_head = head_gain(SUPERPOSITION, p, snr, curve)
                head, head_fails = _place(axis, I1 + to_head), 1.0
                if not sharp and mode != DROP:
                    head_fails = _fails(axis, k1, I1, head_survived, to_head, p)

            next_, next_fails, is_known = (0, 0.0), 0.0, False
            for ack_head in range(2):
                of_head = mass * (1.0 - head_fails if ack_head else head_fails)
                if of_head <= 0.0:
                    continue
                if not is_known:  # without superposition the head's ACK makes no difference
                    after_sic, is_known, next_fails = ack_head == 1, not superposed, 0.0
                    if (before_level if superposed and not after_sic else after_level) < last:
                        if superposed:
                            to_next = next_gain(SUPERPOSITION, p, snr, after_sic, curve)
                        next_, next_fails = _place(axis, I2 + to_next), 1.0
                        if not sharp and mode != ONE_PACKET:
                            next_fails = _fails(axis, k2, I2, next_survived, to_next, 1.0 - p)
                for ack_next in range(2):
                    part = of_head * (1.0 - next_fails if ack_next else next_fails)
                    if part > 0.0:
                        row.acks[ack_head, ack_next] += part
                        count = _spread(
                            row, count, routes[ack_head], ack_next, b, head, next_, part
                        )

        if not is_cut:
            bin_ += 1
        elif cut == head_cut:
            head_level += 1
            head_cut = _cut(axis, head_level, I1, mode, p, 1.0 - p, curve)
        elif cut == after_cut:
            after_level += 1
            after_cut = _cut(axis, after_level, I2, mode, 1.0 - p, 0.0, curve)
        else:
            before_level += 1
            before_cut = _cut(axis, before_level, I2, mode, 1.0 - p, p, curve)
    return count


@inlined
def _spread(
    row: Row,
    count: int,
    route: Array,
    ack_next: int,
    b: int,
    head: tuple[int, float],
    next_: tuple[int, float],
    mass: float,
) -> int:
    """Share `mass` among the nodes around the packets that stay."""
    (i, up_i), (j, up_j) = head, next_
    state, at = successor(route, ack_next, b, i, j), np.uint64(count)
    per_head, per_next = route[ack_next, PER_HEAD], route[ack_next, PER_NEXT]
    if per_head and per_next:
        for side in range(2):
            part = mass * (up_i if side else 1.0 - up_i)
            row.successors[at], row.probabilities[at] = state, part - part * up_j
            at += np.uint64(1)
            row.successors[at], row.probabilities[at] = state + per_next, part * up_j
            at, state = at + np.uint64(1), state + per_head
        return count + 4
    up = up_i if per_head else up_j
    row.successors[at], row.probabilities[at] = state, mass - mass * up
    at += np.uint64(1)
    row.successors[at], row.probabilities[at] = state + per_head + per_next, mass * up
    return count + 2
