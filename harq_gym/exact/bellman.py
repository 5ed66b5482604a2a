"""The Bellman step: the value of every action in every state of a grid,

    Q(s, a) = r(s, a) + sum over s' of P(s' | s, a) h(s').

No matrix is stored. A packet's cuts depend only on its own cell and the action, so three small
tables of their CDF values hold every transition.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._compiled import compiled, inlined
from harq_gym._types import Array
from harq_gym.exact.cuts import fill_cuts, successor
from harq_gym.exact.soft_bellman import soft_action_values
from harq_gym.exact.states import LOST, PER_CHANNEL, PER_HEAD, PER_NEXT, States
from harq_gym.link.modes import DROP, JOINT_MODES, ONE_PACKET, SUPERPOSITION
from harq_gym.link.parameters import Link


class Actions(NamedTuple):
    """A finite set of actions. Action 0 is 1P and action 1 is a drop."""

    mode: Array
    p: Array

    @classmethod
    def with_shares(cls, link: Link, shares: Array) -> "Actions":
        joint_modes = JOINT_MODES[link.joint]
        mode = np.concatenate([[ONE_PACKET, DROP], np.repeat(joint_modes, len(shares))])
        return cls(mode, np.concatenate([[1.0, 0.0], np.tile(shares, len(joint_modes))]))


class Model:
    """The decision process on `states`, with `actions` on offer wherever a packet is pending."""

    def __init__(self, states: States, actions: Actions) -> None:
        self.states, self.actions = states, actions
        mode, p = actions
        starts = np.concatenate([[0], states.midpoints])  # a new packet, then each cell
        next_starts = starts if states.counters[:, 1].any() else starts[:1]
        self._head = cut_table(states, starts, mode, p, 1 - p)
        self._clean = self._jammed = cut_table(states, next_starts, mode, 1 - p, 0 * p)
        if SUPERPOSITION in mode:
            self._jammed = cut_table(states, next_starts, mode, 1 - p, p)

    def action_values(self, layer: int, h: Array, loss_penalty: float) -> Array:
        """Q of shape (actions, the layer's states), for a layer with a packet pending."""
        states = self.states
        routes, counters = states.routes[layer], states.counters[layer]
        delivered = np.add.outer([0, 1], [0, 1])
        rewards = states.link.rate * delivered - loss_penalty * routes[..., LOST]
        tables = self._head, self._jammed, self._clean, states.channel_cuts, self.actions.mode
        if states.sharp:
            return _action_values(*tables, routes, rewards, counters[1] > 0, h)
        return soft_action_values(*tables, routes, rewards, counters, states.survival, h)


def cut_table(states: States, starts: Array, mode: Array, share: Array, jamming: Array) -> Array:
    """P(snr <= cut) by channel state, action, start and cell. `starts` is 0, then midpoints."""
    table = np.empty((states.channels, len(share), len(starts), states.cells + 1))
    per_chunk, curve = max(2**16 // table[0, 0].size, 1), states.link.parts.input.curve
    for first in range(0, len(share), per_chunk):
        some = slice(first, first + per_chunk)
        cuts = _cuts(states.edges, starts, mode[some], share[some], jamming[some], curve)
        for b, cdf in enumerate(states.channel.cdfs):
            table[b, some] = cdf(cuts)
    return table


@compiled
def _cuts(
    edges: Array, starts: Array, mode: Array, share: Array, jamming: Array, curve: Array | None
) -> Array:
    cuts = np.zeros((len(mode), len(starts), len(edges)))
    for a in range(len(mode)):
        for start, ami in enumerate(starts):
            cell = max(start - 1, 0)
            fill_cuts(cuts[a, start], cell, edges, ami, mode[a], share[a], jamming[a], curve)
    return cuts


@compiled
def _action_values(
    head: Array,
    jammed: Array,
    clean: Array,
    channel: Array,
    modes: Array,
    routes: Array,
    rewards: Array,
    has_next: bool,
    h: Array,
) -> Array:
    """Q, as two integrals over u = CDF(snr) that meet where the head decodes."""
    channels, cells = len(channel), head.shape[3] - 1
    columns = cells if has_next else 1
    Q = np.empty((len(modes), channels, cells, columns))
    failing, decoding = np.empty(cells), np.empty(cells + 1)
    meeting = np.empty(cells + 1)
    for pair in range(len(modes) * channels):
        a, b = pair // channels, pair % channels
        route, reward, channel_cuts = routes[modes[a]], rewards[modes[a]], channel[b]
        for i in range(cells + 1):
            meeting[i] = head[b, a, i, cells - 1] if i else 1.0  # falls as the head's cell rises
        for j in range(columns):
            next_jammed, next_clean = jammed[b, a, j + has_next], clean[b, a, j + has_next]
            _integrate_without_head(
                meeting, next_clean, channel_cuts, j, route[1], reward[1], h, decoding
            )
            if route[0, 0, PER_HEAD]:
                for i in range(cells):
                    failing[i] = _integrate_with_head(
                        head[b, a, i + 1], next_jammed, channel_cuts, i, j, route[0], reward[0], h
                    )
            else:
                _integrate_without_head(
                    meeting[1:], next_jammed, channel_cuts, j, route[0], reward[0], h, failing
                )
            for i in range(cells):
                Q[a, b, i, j] = failing[i] + decoding[0] - decoding[i + 1]
    return Q.reshape(len(modes), -1)


@inlined
def _integrate_without_head(
    limits: Array,
    next_cuts: Array,
    channel_cuts: Array,
    j: int,
    route: Array,
    reward: Array,
    h: Array,
    integrals: Array,
) -> None:
    """The integral of r + h from 0 to each of the falling `limits`, where the head leaves.

    Its cell then has no say in the successor, so one pass serves all its cells.
    """
    b, bottom, total, limit = 0, 0.0, 0.0, len(limits) - 1
    while limit >= 0:
        ack_next = int(j == len(next_cuts) - 1)
        value = reward[ack_next] + h[successor(route, ack_next, b, 0, j)]
        top = min(next_cuts[j], channel_cuts[b])
        while limit >= 0 and (limits[limit] <= top or top >= 1.0):
            integrals[limit] = total + (limits[limit] - bottom) * value
            limit -= 1
        total, bottom = total + (top - bottom) * value, top
        j, b = j + (next_cuts[j] == top), b + (channel_cuts[b] == top)


@inlined
def _integrate_with_head(
    head_cuts: Array,
    next_cuts: Array,
    channel_cuts: Array,
    i: int,
    j: int,
    route: Array,
    reward: Array,
    h: Array,
) -> float:
    """The integral of r + h over the SNRs at which the head fails and stays."""
    decoded, b, bottom, total = len(head_cuts) - 1, 0, 0.0, 0.0
    for ack_next in range(2):
        state = successor(route, ack_next, b, i, j)
        per_head, per_channel = route[ack_next, PER_HEAD], route[ack_next, PER_CHANNEL]
        per_next, block_reward = route[ack_next, PER_NEXT], reward[ack_next]
        next_cut, channel_cut = next_cuts[j], channel_cuts[b]
        while ack_next or j < decoded:
            other_cut = min(next_cut, channel_cut)
            while head_cuts[np.uint64(i)] <= other_cut:
                top = head_cuts[np.uint64(i)]
                total += (top - bottom) * (block_reward + h[np.uint64(state)])
                i, state, bottom = i + 1, state + per_head, top
                if i == decoded or top >= 1.0:
                    return total
            total += (other_cut - bottom) * (block_reward + h[np.uint64(state)])
            bottom = other_cut
            if next_cut <= channel_cut:
                j, state, next_cut = j + 1, state + per_next, next_cuts[np.uint64(j + 1)]
            else:
                b, state, channel_cut = b + 1, state + per_channel, channel_cuts[b + 1]
    return total
