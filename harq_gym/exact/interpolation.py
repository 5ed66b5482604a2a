"""A second model of the link, in which values are linear between nodes on the AMI axis.

Rounding an AMI to its cell's midpoint does little harm while gains vary widely from block to block.
Where they hardly vary, as with a saturated constellation or a steady channel, a policy learns to
land just inside a cell, and takes whatever else it wastes there for free. Here a packet goes to the
two nodes around it, with chances that keep its mean AMI, so there is nothing to gain.

The SNR axis is cut exactly where a packet decodes, and otherwise into bins that each count as their
mean. An action then costs the same however many nodes there are.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._compiled import inlined
from harq_gym._types import Array
from harq_gym.exact.cuts import snr_to_gain, successor
from harq_gym.exact.hazard import survival_table
from harq_gym.exact.quadrature import BELOW, CARRIED, GAUSSIAN, SNR, Quadrature
from harq_gym.exact.states import LOST, PER_HEAD, PER_NEXT, States
from harq_gym.link.fast_math import exp2
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.link.modulation import capacity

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

    @classmethod
    def of(cls, states: States, soft_levels: int) -> "Axis":
        link, nodes, limit = states.link, states.midpoints, float(states.edges[-1])
        steps = np.linspace(0, limit, _LOOKUP + 1)
        lookup = np.clip(np.searchsorted(nodes, steps) - 1, 0, len(nodes) - 2)
        levels, survival = np.array([limit]), np.ones((1, 1))
        if states.sharp and (curve := link.parts.input.curve) is not None:
            # Values jump where the rounds left can just carry what is missing.
            cliffs = limit - curve[-1] * np.arange(1, link.max_rounds)[:_MOST_CLIFFS]
            levels = np.union1d(cliffs[cliffs > 1e-6 * limit], levels)
        elif not states.sharp:
            for _ in range(3):  # close in on where packets decode, however narrow that is
                sure = np.count_nonzero(survival_table(link, steps).min(axis=0) >= _SURE)
                steps = np.linspace(steps[np.clip(sure - 1, 0, _LOOKUP - 1)], limit, _LOOKUP + 1)
            survival = survival_table(link, steps)
            rank = np.cumsum(np.cbrt(np.abs(np.diff(survival[1:].mean(axis=0)))))
            at = np.searchsorted(rank, rank[-1] * np.arange(soft_levels) / soft_levels)
            levels = np.union1d(steps[at], levels)
        soft = levels, survival, float(steps[0]), _LOOKUP / max(float(limit - steps[0]), 1e-300)
        return cls(nodes, 1 / np.diff(nodes), lookup, _LOOKUP / limit, *soft)


class Row(NamedTuple):
    """Room for one action's outcomes. A successor may come more than once."""

    successors: Array
    chances: Array

    @classmethod
    def for_model(cls, axis: Axis, law: Quadrature) -> "Row":
        room = _ENTRIES_PER_INTERVAL * (len(law.bins) + 3 * len(axis.levels))
        return cls(np.empty(room, np.uint32), np.empty(room))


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
    axis: Axis, level: int, ami: float, mode: int, share: float, jamming: float, curve: Array | None
) -> float:
    if level == len(axis.levels):
        return np.inf
    return snr_to_gain(max(axis.levels[level] - ami, 0.0), mode, share, jamming, curve)


@inlined
def fill_row(
    row: Row,
    axis: Axis,
    law: Quadrature,
    curve: Array | None,
    routes: Array,
    state: tuple[int, float, int, float],
    mode: int,
    p: float,
) -> tuple[int, float, float]:
    """The number of entries written, and the expected packets delivered and lost."""
    k1, I1, k2, I2 = state
    last, sharp, superposed = len(axis.levels), len(axis.survival) == 1, mode == SUPERPOSITION
    head_before = next_before = 1.0
    if not sharp:
        head_before = _survival(axis, k1, I1)
        next_before = _survival(axis, k2, I2)
    head_level = clean_level = jammed_level = 0
    head_cut = _cut(axis, 0, I1, mode, p, 1.0 - p, curve)
    clean_cut = _cut(axis, 0, I2, mode, 1.0 - p, 0.0, curve)
    jammed_cut = _cut(axis, 0, I2, mode, 1.0 - p, p, curve) if superposed else np.inf

    count, bin_, delivered, lost, bottom = 0, 0, 0.0, 0.0, (0.0, 0.0, 0.0)
    while bin_ < len(law.bins):
        if head_level == last and (clean_level == last or mode == ONE_PACKET):
            bin_ = len(law.bins) - 1  # a higher SNR changes nothing
        cut, end = min(head_cut, clean_cut, jammed_cut), np.uint64(bin_)
        is_cut = cut < law.bins[end, SNR]
        top = law.bins[end, BELOW], law.bins[end, CARRIED], law.bins[end, GAUSSIAN]
        if is_cut:
            top = _totals(law.knots, cut)
        mass = top[0] - bottom[0]
        if mass > _NEGLIGIBLE:
            bits = (top[1] - bottom[1]) / mass
            snr, head_gain, next_gain = 0.0, p * bits, (1.0 - p) * bits
            if superposed:
                snr = exp2(min(max((top[2] - bottom[2]) / mass, 0.0), 64.0)) - 1.0
            bottom, i, up_i, head_fails = top, 0, 0.0, 0.0
            if head_level < last:
                if superposed:
                    head_gain = capacity(p * snr / (1.0 + (1.0 - p) * snr), curve)
                (i, up_i), head_fails = _place(axis, I1 + head_gain), 1.0
                if not sharp and mode != DROP:
                    ahead = _survival(axis, k1 + 1, I1 + head_gain)
                    head_fails = min(ahead / (head_before + 1e-300), 1.0)

            for ack_head in range(2):
                of_head = mass * (1.0 - head_fails if ack_head else head_fails)
                if of_head <= 0.0:
                    continue
                jammed, j, up_j, next_fails = superposed and not ack_head, 0, 0.0, 0.0
                if (jammed_level if jammed else clean_level) < last:
                    if superposed:
                        next_gain = capacity((1.0 - p) * snr / (1.0 + jammed * p * snr), curve)
                    (j, up_j), next_fails = _place(axis, I2 + next_gain), 1.0
                    if not sharp and mode != ONE_PACKET:
                        ahead = _survival(axis, k2 + 1, I2 + next_gain)
                        next_fails = min(ahead / (next_before + 1e-300), 1.0)
                for ack_next in range(2):
                    chance = of_head * (1.0 - next_fails if ack_next else next_fails)
                    if chance > 0.0:
                        route = routes[mode, ack_head]
                        delivered += chance * (ack_head + ack_next)
                        lost += chance * route[ack_next, LOST]
                        count = _spread(row, count, route, ack_next, i, up_i, j, up_j, chance)

        if not is_cut:
            bin_ += 1
        elif cut == head_cut:
            head_level += 1
            head_cut = _cut(axis, head_level, I1, mode, p, 1.0 - p, curve)
        elif cut == clean_cut:
            clean_level += 1
            clean_cut = _cut(axis, clean_level, I2, mode, 1.0 - p, 0.0, curve)
        else:
            jammed_level += 1
            jammed_cut = _cut(axis, jammed_level, I2, mode, 1.0 - p, p, curve)
    return count, delivered, lost


@inlined
def _spread(
    row: Row,
    count: int,
    route: Array,
    ack_next: int,
    i: int,
    up_i: float,
    j: int,
    up_j: float,
    chance: float,
) -> int:
    """Share `chance` among the nodes around the packets that stay."""
    state, at = successor(route, ack_next, 0, i, j), np.uint64(count)
    per_head, per_next = route[ack_next, PER_HEAD], route[ack_next, PER_NEXT]
    if per_head and per_next:
        for side in range(2):
            part = chance * (up_i if side else 1.0 - up_i)
            row.successors[at], row.chances[at] = state, part - part * up_j
            at += np.uint64(1)
            row.successors[at], row.chances[at] = state + per_next, part * up_j
            at, state = at + np.uint64(1), state + per_head
        return count + 4
    up = up_i if per_head else up_j
    row.successors[at], row.chances[at] = state, chance - chance * up
    at += np.uint64(1)
    row.successors[at], row.chances[at] = state + per_head + per_next, chance * up
    return count + 2
