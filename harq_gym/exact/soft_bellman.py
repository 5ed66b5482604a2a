"""The Bellman step under a soft threshold.

With f1 and f2 the chances that head and next fail in the cells (i', j') that an SNR leads to,

    Q(s, a) = integral over u = CDF(snr) of  f1 W0(i', j') + (1 - f1) W1(j'),

where W0 and W1 are r + h, averaged over next's ACK, if the head fails and if it decodes. Under SC
j' is not the same in the two terms, so they are integrated apart.
"""

import numpy as np

from harq_gym._compiled import compiled, inlined
from harq_gym._types import Array
from harq_gym.exact.cuts import successor
from harq_gym.exact.hazard import fill_failures
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION


@compiled
def soft_action_values(
    head: Array,
    jammed: Array,
    clean: Array,
    channel: Array,
    modes: Array,
    routes: Array,
    rewards: Array,
    counters: Array,
    survivals: Array,
    h: Array,
) -> Array:
    """Q of shape (actions, states), for the layer with these `counters`."""
    channels, cells, k1, k2 = len(channel), head.shape[3] - 1, counters[0], counters[1]
    has_next = k2 > 0
    Q = np.empty((len(modes), channels, cells, cells if has_next else 1))
    f1, f2 = np.zeros((cells, cells + 1)), np.zeros(cells + 1)
    W0, W1 = np.empty((channels, cells + 1, cells + 1)), np.empty((channels, 1, cells + 1))
    for mode in np.unique(modes):
        for i in range(cells):
            fill_failures(f1[i], i, survivals[k1 + 1], survivals[k1, i], mode != DROP)
        for j in range(Q.shape[3]):
            fill_failures(f2, j, survivals[k2 + 1], survivals[k2, j], mode != ONE_PACKET)
            _average_over_next(W0, j, f2, routes[mode, 0], rewards[mode, 0], h)
            _average_over_next(W1, j, f2, routes[mode, 1], rewards[mode, 1], h)
            for a in np.flatnonzero(modes == mode):
                for b in range(channels):
                    with_head, alone = jammed[b, a, j + has_next], clean[b, a, j + has_next]
                    for i in range(cells):
                        walk = head[b, a, i + 1], channel[b], i, j, f1[i], W0, W1
                        if mode == SUPERPOSITION:
                            value = _integrate(with_head, True, False, *walk)
                            value += _integrate(alone, False, True, *walk)
                        else:
                            value = _integrate(alone, True, True, *walk)
                        Q[a, b, i, j] = value
    return Q.reshape(len(modes), -1)


@inlined
def _average_over_next(
    W: Array, first: int, f2: Array, route: Array, reward: Array, h: Array
) -> None:
    """Fill W[b, i', j'] for j' from `first` on. Past the last cell is no state, and f is 0."""
    last = len(f2) - 2
    for b, i in np.ndindex(W.shape[0], W.shape[1]):
        decoded = reward[1] + h[successor(route, 1, b, min(i, last), 0)]
        for j in range(first, len(f2)):
            failed = reward[0] + h[successor(route, 0, b, min(i, last), min(j, last))]
            W[b, i, j] = decoded + f2[j] * (failed - decoded)


@inlined
def _integrate(
    next_cuts: Array,
    failing: bool,
    decoding: bool,
    head_cuts: Array,
    channel_cuts: Array,
    first_i: int,
    first_j: int,
    f1: Array,
    W0: Array,
    W1: Array,
) -> float:
    """The integral of the term where the head is `failing`, of that where `decoding`, or both."""
    i, j, b = np.uint64(first_i), np.uint64(first_j), np.uint64(0)
    bottom = total = 0.0
    while bottom < 1.0 and (decoding or i < len(f1) - 1):
        head_cut, next_cut, channel_cut = head_cuts[i], next_cuts[j], channel_cuts[b]
        top, value = min(head_cut, next_cut, channel_cut), 0.0
        if failing:
            value += f1[i] * W0[b, i, j]
        if decoding:
            value += (1.0 - f1[i]) * W1[b, 0, j]
        total, bottom = total + (top - bottom) * value, top
        i, j = i + np.uint64(head_cut == top), j + np.uint64(next_cut == top)
        b += np.uint64(channel_cut == top)
    return total
