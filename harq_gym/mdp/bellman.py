"""The Bellman operator on cells: the value of every action in every state,

    Q(s, a) = r(s, a) + sum over s' of P(s' | s, a) h(s'),

and the improvement step that takes its maximum.

Any model gives Q row by row. Under a sharp threshold a kernel of its own gives the same several
times faster (`benchmarks/bellman_kernel.py`): a packet's cuts depend only on its own cell and the
action, so three small tables of their CDF values hold every transition.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.link.action import HEAD_ALONE, Action
from harq_gym.link.modes import SUPERPOSITION, is_joint
from harq_gym.mdp.cell_model import CellModel, fill_cuts
from harq_gym.mdp.markov_chain import DISCOUNT
from harq_gym.mdp.policy_iteration import Evaluated
from harq_gym.mdp.states import NEXT, PER_CHANNEL, PER_HEAD, PER_NEXT, States, successor

# Measured SNRs make Q flat between shares. So that the processor's rounding does not pick among
# those, an action must win by this much of the values' size.
_ROUNDING = 1e-13


class _Choice(NamedTuple):
    action: Action
    Q: Array

    def or_better(self, other: "_Choice", margin: float) -> "_Choice":
        better = other.Q > self.Q + margin
        return _Choice(self.action.where(better, other.action), np.where(better, other.Q, self.Q))


class Bellman:
    """`actions` are on offer wherever a packet is pending, and come in runs of one mode.

    Args:
        zooms: If not 0, p is continuous, to 2^-zooms of the distance between the actions' shares.
    """

    def __init__(self, model: CellModel, actions: Action, zooms: int = 0) -> None:
        self.model, self.actions, self._zooms = model, actions, zooms

    def action_values(self, layer: int, h: Array) -> Array:
        """Q of shape (actions, the layer's states), for a layer with a packet pending."""
        states = self.model.states
        if not self.model.is_sharp:
            return self.model.action_values(self.actions, layer, h)
        return _action_values(
            *self._cut_tables, states.channel_cuts, self.actions.mode,
            states.routes[layer], states.rewards[layer], states.counters[layer, NEXT] > 0, h,
        )  # fmt: skip

    def greedy(self, h: Array) -> Action:
        """The best of `actions` in each state."""
        size = self.model.states.size
        return self._improved(_Choice(HEAD_ALONE.repeated(size), np.full(size, -np.inf)), h, 0)

    def improve(self, current: Evaluated) -> Action:
        """A state keeps its action unless another is clearly better."""
        kept = _Choice(current.action, current.gain + current.h)
        return self._improved(kept, DISCOUNT * current.h, self._zooms)

    def _improved(self, kept: _Choice, h: Array, zooms: int) -> Action:
        states, actions = self.model.states, self.actions
        R, largest = states.link.max_rate, np.abs(h).max()
        rounding = _ROUNDING * (R + largest)
        modes, firsts = np.unique(actions.mode, return_index=True)
        best = np.zeros((len(modes), states.size), np.intp)
        values = np.full(best.shape, -np.inf)
        for layer in range(1, len(states.counters)):
            Q, span = self.action_values(layer, h), states.span(layer)
            for row, (first, last) in enumerate(pairwise([*firsts, actions.size])):
                values[row, span] = highest = Q[first:last].max(axis=0)
                best[row, span] = first + (Q[first:last] >= highest - rounding).argmax(axis=0)

        for mode, index, value in zip(modes, best, values, strict=True):
            choice = _Choice(actions.take(index), value)
            if is_joint(mode) and zooms:
                choice = self._zoom_in(choice, actions.p[actions.mode == mode], h, rounding)
            kept = kept.or_better(choice, 1e-9 * R + 1e-11 * largest)
        return kept.action

    def _zoom_in(self, choice: _Choice, shares: Array, h: Array, margin: float) -> _Choice:
        """Search between `shares` for a better p, halving the step each time."""
        states, shares = self.model.states, np.concatenate([[0], shares, [1]])
        ranks = np.arange(len(shares))
        for step in 0.5 ** np.arange(1, self._zooms + 1):
            rank = np.interp(choice.action.p, shares, ranks)
            for trial in (rank - step, rank + step):
                action = choice.action._replace(p=np.interp(trial, ranks, shares))
                Q = self.model.values_of(action, states.points, h)
                Q[: states.offsets[1]] = -np.inf  # with nothing pending there is no choice
                choice = choice.or_better(_Choice(action, Q), margin)
        return choice

    @cached_property
    def _cut_tables(self) -> tuple[Array, Array, Array]:
        """Of the head, and of next before and after SIC."""
        states, (mode, p) = self.model.states, self.actions
        starts = np.concatenate([[0], states.nodes])  # a new packet, then each cell
        next_starts = starts if states.counters[:, NEXT].any() else starts[:1]
        before_sic = after_sic = cut_table(states, next_starts, mode, 1 - p, 0 * p)
        if SUPERPOSITION in mode:
            before_sic = cut_table(states, next_starts, mode, 1 - p, p)
        return cut_table(states, starts, mode, p, 1 - p), before_sic, after_sic


def cut_table(
    states: States, starts: Array, mode: Array, share: Array, interference: Array
) -> Array:
    """P(snr <= cut) by channel state, action, start and cell. `starts` is 0, then midpoints."""
    table = np.empty((states.channels, len(share), len(starts), states.cells + 1))
    per_chunk, curve = max(2**16 // table[0, 0].size, 1), states.link.parts.input.curve
    for first in range(0, len(share), per_chunk):
        some = slice(first, first + per_chunk)
        cuts = _cuts(states.edges, starts, mode[some], share[some], interference[some], curve)
        for b, cdf in enumerate(states.channel.cdfs):
            table[b, some] = cdf(cuts)
    return table


@compiled
def _cuts(
    edges: Array, starts: Array, mode: Array, share: Array, interference: Array, curve: Array | None
) -> Array:
    cuts = np.full((len(mode), len(starts), len(edges)), np.inf)
    for a in range(len(mode)):
        for start, ami in enumerate(starts):
            cell, layer = max(start - 1, 0), (mode[a], share[a], interference[a])
            fill_cuts(cuts[a, start, cell:], edges[cell + 1 :], ami, *layer, curve)
    return cuts


@compiled
def _action_values(
    head: Array,
    before_sic: Array,
    after_sic: Array,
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
            cuts_before, cuts_after = before_sic[b, a, j + has_next], after_sic[b, a, j + has_next]
            _integrate_without_head(
                meeting, cuts_after, channel_cuts, j, route[1], reward[1], h, decoding
            )
            if route[0, 0, PER_HEAD]:
                for i in range(cells):
                    failing[i] = _integrate_with_head(
                        head[b, a, i + 1], cuts_before, channel_cuts, i, j, route[0], reward[0], h
                    )
            else:
                _integrate_without_head(
                    meeting[1:], cuts_before, channel_cuts, j, route[0], reward[0], h, failing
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
