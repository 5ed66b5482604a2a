"""The rows of `transitions` under a soft threshold, where an interval of SNRs has four outcomes.

Under SC next gains less while the head is in the signal. So the head's failing and its decoding
each get a walk of their own along u = CDF(snr), over the head's cuts and the cuts that next then
has.
"""

import numpy as np

from harq_gym._compiled import compiled, inlined
from harq_gym._types import Array
from harq_gym.exact.cuts import fill_cuts, successor
from harq_gym.exact.hazard import fill_failures, survival
from harq_gym.exact.states import HEAD, LOST, NEXT, Points, States
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION

_HEAD_CUTS, _CLEAN_CUTS, _JAMMED_CUTS = range(3)


def add_soft_rows(
    states: States, points: Points, mode: Array, p: Array, first_row: int, *matrix: Array
) -> None:
    """Write the rows from `first_row` on into the parts of `matrix`."""
    amis, rounds = np.array([points.I1, points.I2]), states.counters[points.layer].T
    cells = states.cell(amis)
    below = _cuts(states.edges, states.link.parts.input.curve, amis, cells, mode, p)
    if states.channels == 1:
        below = states.channel.cdfs[0](below)
    else:
        for b in np.unique(points.channel):
            chosen = points.channel == b
            below[chosen] = states.channel.cdfs[b](below[chosen])
    _collect(
        below, states.channel_cuts, points.channel, states.routes[points.layer, mode], mode,
        cells, np.ascontiguousarray(rounds), states.survival, survival(states.link, rounds, amis),
        first_row, *matrix,
    )  # fmt: skip


@compiled
def _cuts(
    edges: Array, curve: Array | None, amis: Array, cells: Array, mode: Array, p: Array
) -> Array:
    """By row, kind and cell. Only SC has jammed cuts."""
    cuts = np.zeros((len(p), 2 + np.any(mode == SUPERPOSITION), len(edges)))
    for row in range(len(p)):
        share, rest, I1, I2 = p[row], 1.0 - p[row], amis[HEAD, row], amis[NEXT, row]
        i, j = cells[HEAD, row], cells[NEXT, row]
        fill_cuts(cuts[row, _HEAD_CUTS], i, edges, I1, mode[row], share, rest, curve)
        fill_cuts(cuts[row, _CLEAN_CUTS], j, edges, I2, mode[row], rest, 0.0, curve)
        if mode[row] == SUPERPOSITION:
            fill_cuts(cuts[row, _JAMMED_CUTS], j, edges, I2, mode[row], rest, share, curve)
    return cuts


@compiled
def _collect(
    below: Array,
    channel_cuts: Array,
    channel: Array,
    routes: Array,
    mode: Array,
    cells: Array,
    rounds: Array,
    survivals: Array,
    survived: Array,
    first_row: int,
    seen_at: Array,
    starts: Array,
    probabilities: Array,
    successors: Array,
    totals: Array,
) -> None:
    """One entry per successor that has any probability."""
    failures = np.empty((2, below.shape[2]))
    for offset in range(len(mode)):
        for packet in (HEAD, NEXT):
            sent = mode[offset] != (DROP if packet == HEAD else ONE_PACKET)
            ahead, before = survivals[rounds[packet, offset] + 1], survived[packet, offset]
            fill_failures(failures[packet], cells[packet, offset], ahead, before, sent)

        row = first_row + offset
        start = used = starts[row]
        delivered = lost = 0.0
        for ack_head in range(2):
            kind = _JAMMED_CUTS if mode[offset] == SUPERPOSITION and not ack_head else _CLEAN_CUTS
            head_cuts, next_cuts = below[offset, _HEAD_CUTS], below[offset, kind]
            route, b_cuts = routes[offset, ack_head], channel_cuts[channel[offset]]
            i, j, b, bottom = cells[HEAD, offset], cells[NEXT, offset], 0, 0.0
            while bottom < 1.0:
                head_cut, next_cut, channel_cut = head_cuts[i], next_cuts[j], b_cuts[b]
                top = min(head_cut, next_cut, channel_cut)
                of_head = 1.0 - failures[HEAD, i] if ack_head else failures[HEAD, i]
                if top > bottom and of_head > 0.0:
                    for ack_next in range(2):
                        of_next = 1.0 - failures[NEXT, j] if ack_next else failures[NEXT, j]
                        probability = (top - bottom) * of_head * of_next
                        if probability > 0.0:
                            delivered += probability * (ack_head + ack_next)
                            lost += probability * route[ack_next, LOST]
                            target = successor(route, ack_next, b, i, j)
                            used = _add(
                                target, probability, start, used, seen_at, probabilities, successors
                            )
                bottom = max(bottom, top)
                i, j, b = i + (head_cut == top), j + (next_cut == top), b + (channel_cut == top)
        starts[row + 1], totals[0, row], totals[1, row] = used, delivered, lost


@inlined
def _add(
    target: int,
    probability: float,
    start: int,
    used: int,
    seen_at: Array,
    probabilities: Array,
    successors: Array,
) -> int:
    """Add to the row that began at `start`, and return how many entries are now used."""
    if seen_at[target] >= start:
        probabilities[seen_at[target]] += probability
        return used
    seen_at[target], successors[used], probabilities[used] = used, target, probability
    return used + 1
