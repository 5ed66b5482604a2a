"""Transition probabilities from any points under any actions, as sparse rows over a grid."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._compiled import compiled
from harq_gym._types import Array
from harq_gym.exact.cuts import fill_cuts, successor
from harq_gym.exact.soft_transitions import add_soft_rows
from harq_gym.exact.states import LOST, PER_HEAD, Points, States
from harq_gym.link.modes import ONE_PACKET, SUPERPOSITION

_INTERVALS_PER_CHUNK = 2**18


class Transitions(NamedTuple):
    matrix: sparse.csr_array
    delivered: Array  # expected packets decoded in the block
    lost: Array

    @classmethod
    def of_rows(
        cls, states: int, starts: Array, probabilities: Array, successors: Array, totals: Array
    ) -> "Transitions":
        used, matrix = starts[-1], sparse.csr_array((len(starts) - 1, states))
        # Assigned, not passed: the constructor would copy what is the largest array of a solve.
        matrix.data, matrix.indices = probabilities[:used], successors[:used]
        matrix.indptr = starts.astype(np.int32)
        matrix.has_sorted_indices = False
        return cls(matrix, *totals)

    def rewards(self, R: float, loss_penalty: float) -> Array:
        return R * self.delivered - loss_penalty * self.lost


def transitions(states: States, points: Points, mode: Array, p: Array) -> Transitions:
    """Where each point goes under its (mode, p). Idle points ignore theirs."""
    count = len(mode)
    idle = states.counters[points.layer, 0] == 0
    mode, p = np.where(idle, ONE_PACKET, mode), np.where(idle, 1.0, p)

    # Room for the most entries there can be. Pages that are never written cost no memory.
    widest = (
        (2 * states.cells + states.channels)
        if states.sharp
        else 4 * (states.cells + states.channels)
    )
    room = widest * count - int(states.cell(points.I1).sum() + states.cell(points.I2).sum())
    probabilities, successors = np.empty(room), np.empty(room, np.int32)
    starts, totals = np.zeros(count + 1, np.int64), np.zeros((2, count))
    seen_at = np.full(states.size, -1, np.int64)

    add_rows = _add_sharp_rows if states.sharp else add_soft_rows
    chunk = max(_INTERVALS_PER_CHUNK // widest, 1)
    for first in range(0, count, chunk):
        rows = slice(first, first + chunk)
        add_rows(
            states, points.take(rows), mode[rows], p[rows], first,
            seen_at, starts, probabilities, successors, totals,
        )  # fmt: skip

    return Transitions.of_rows(states.size, starts, probabilities, successors, totals)


def action_values_at(
    states: States, points: Points, mode: Array, p: Array, h: Array, loss_penalty: float
) -> Array:
    """Q(s, a) = r + P h for each point and its own action."""
    Q, chunk = np.empty(len(mode)), 2**12
    for first in range(0, len(mode), chunk):
        rows = slice(first, first + chunk)
        moves = transitions(states, points.take(rows), mode[rows], p[rows])
        Q[rows] = moves.rewards(states.link.rate, loss_penalty) + moves.matrix @ h
    return Q


def _add_sharp_rows(
    states: States, points: Points, mode: Array, p: Array, first_row: int, *matrix: Array
) -> None:
    """Write the rows from `first_row` on into the parts of `matrix`."""
    routes, channel_cuts = (
        states.routes[points.layer, mode],
        np.append(states.channel.edges, np.inf),
    )
    ends, tops, targets, acks = _intervals(
        states.edges, channel_cuts, states.link.parts.input.curve, routes,
        points.I1, points.I2, states.cell(points.I1), states.cell(points.I2), mode, p,
    )  # fmt: skip
    below = _cdf_by_row(states, points.channel, ends, tops)
    _collect(ends, below, targets, acks, routes, first_row, *matrix)


def _cdf_by_row(states: States, channel: Array, ends: Array, snr: Array) -> Array:
    if states.channels == 1:
        return states.channel.cdfs[0](snr)
    of_interval = np.repeat(channel, np.diff(ends, prepend=0))
    for state in np.unique(channel):
        chosen = of_interval == state
        snr[chosen] = states.channel.cdfs[state](snr[chosen])
    return snr


@compiled
def _intervals(
    edges: Array,
    channel_cuts: Array,
    curve: Array | None,
    routes: Array,
    I1: Array,
    I2: Array,
    i: Array,
    j: Array,
    mode: Array,
    p: Array,
) -> tuple[Array, Array, Array, Array]:
    """Each row's SNR intervals, rising: their tops, successors, and 2 ack_head + ack_next."""
    cells = len(edges) - 1
    room = len(p) * (2 * cells + len(channel_cuts))
    tops, successors, acks = np.empty(room), np.empty(room, np.int32), np.empty(room, np.int8)
    head, jammed, clean = np.empty(cells + 1), np.empty(cells + 1), np.empty(cells + 1)
    ends, count = np.empty(len(p), np.int64), np.uint64(0)
    for row in range(len(p)):
        share, rest, head_cell, next_cell = p[row], 1.0 - p[row], i[row], j[row]
        if not routes[row, 0, 0, PER_HEAD]:  # a head that leaves anyway needs only its last cut
            head_cell = cells - 1
        fill_cuts(head, head_cell, edges, I1[row], mode[row], share, rest, curve)
        fill_cuts(clean, next_cell, edges, I2[row], mode[row], rest, 0.0, curve)
        if mode[row] == SUPERPOSITION:
            fill_cuts(jammed, next_cell, edges, I2[row], mode[row], rest, share, curve)

        b, bottom, top = 0, 0.0, 0.0
        for ack_head in range(2):
            route = routes[row, ack_head]
            next_cuts = jammed if mode[row] == SUPERPOSITION and not ack_head else clean
            while top < np.inf and (ack_head or head_cell < cells):
                head_cut, next_cut = head[np.uint64(head_cell)], next_cuts[np.uint64(next_cell)]
                top = min(head_cut, next_cut, channel_cuts[np.uint64(b)])
                if top > bottom:  # not so while next jumps ahead, as the head's jamming ends
                    ack_next = int(next_cell == cells)
                    successors[count] = successor(route, ack_next, b, head_cell, next_cell)
                    tops[count], acks[count], bottom = top, 2 * ack_head + ack_next, top
                    count += np.uint64(1)
                if next_cut == top:
                    next_cell += 1
                elif head_cut == top:
                    head_cell += 1
                else:
                    b += 1
        ends[row] = count
    return ends, tops[:count], successors, acks


@compiled
def _collect(
    ends: Array,
    below: Array,
    targets: Array,
    acks: Array,
    routes: Array,
    first_row: int,
    seen_at: Array,
    starts: Array,
    probabilities: Array,
    successors: Array,
    totals: Array,
) -> None:
    """Turn CDF values into one entry per successor that has any probability."""
    for offset in range(len(ends)):
        row = first_row + offset
        start = used = starts[row]
        bottom = delivered = lost = 0.0
        for interval in range(ends[offset - 1] if offset else 0, ends[offset]):
            probability = below[interval] - bottom
            if probability <= 0.0:
                continue
            bottom, target = below[interval], targets[interval]
            ack_head, ack_next = acks[interval] >> 1, acks[interval] & 1
            delivered += probability * (ack_head + ack_next)
            lost += probability * routes[offset, ack_head, ack_next, LOST]
            if seen_at[target] >= start:
                probabilities[seen_at[target]] += probability
            else:
                seen_at[target], successors[used], probabilities[used] = used, target, probability
                used += 1
        starts[row + 1], totals[0, row], totals[1, row] = used, delivered, lost
