"""The model in which a packet's AMI is quantised to the midpoint of its cell.

Both AMIs rise with the SNR. A *cut* is the SNR at which a packet's AMI passes the top of a cell;
past the last one it is sure to decode. Merging the head's cuts with next's and the channel's gives
intervals that each lead to one pair of cells, where each packet fails as `failure` says. The CDF
gives the intervals' probabilities, so nothing is sampled.

Under superposition next gains less before SIC than after it. So the head's failing and its decoding
each get a walk of their own along u = CDF(snr).
"""

import math

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, compiled_in_place, inlined
from harq_gym.link.action import Action
from harq_gym.link.block import gains
from harq_gym.link.decoder import survival_at
from harq_gym.link.inverse import snr_to_gain
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.mdp.failure import fails_again
from harq_gym.mdp.model import Model
from harq_gym.mdp.states import (
    BASE,
    HEAD,
    NEXT,
    PER_CHANNEL,
    PER_HEAD,
    PER_NEXT,
    Points,
    States,
    successor,
)
from harq_gym.mdp.transitions import Rows, add_entry

_CUTS_PER_CHUNK = 2**18
_OF_HEAD, _AFTER_SIC, _BEFORE_SIC = range(3)  # a row's runs of cuts


class CellModel(Model):
    def __init__(self, states: States) -> None:
        super().__init__(states)
        #: By rounds used: the first cell in which one more may decode a packet.
        self.onsets = np.argmax(states.survival[1:] < 1, axis=1)
        self.is_sharp = bool(np.all(self.onsets == states.cells))

    def read(self, values: Array, points: Points) -> Array:
        return values[self.states.index(points)]

    def _rows(self, points: Points, action: Action) -> Rows:
        states, parts = self.states, self.states.link.parts
        curve, decoder = parts.input.curve, parts.decoder
        amis = np.column_stack([points.I1, points.I2])
        cells, rounds = states.cell(amis), states.counters[points.layer]
        routes = states.routes[points.layer, action.mode]
        channel = states.channel_state(points.last_snr)
        survived = np.ones(amis.shape) if self.is_sharp else survival_at(decoder, rounds, amis)
        # A head that leaves anyway needs no cut below those at which it may decode.
        lowest = (self.onsets[rounds[:, HEAD]] - 1) * (routes[:, 0, 0, PER_HEAD] == 0)
        cells[:, HEAD] = np.maximum(cells[:, HEAD], lowest * (action.mode != DROP))

        widest = (2 * states.cells + 4 * states.channels) * (1 if self.is_sharp else 2)
        rows = Rows.empty(len(amis), states.size, widest * len(amis) - int(cells.sum()))
        chunk = max(_CUTS_PER_CHUNK // widest, 1)
        for first in range(0, len(amis), chunk):
            some = slice(first, first + chunk)
            cuts, starts = _cuts(states.edges, curve, amis[some], cells[some], action.take(some))
            _walk(
                self._cdf(cuts, starts, channel[some]), starts, states.channel_cuts,
                states.survival, self.onsets, channel[some], routes[some], action.mode[some],
                cells[some], rounds[some], survived[some], first, rows,
            )  # fmt: skip
        return rows

    def _correct(self, rows: Rows, points: Points, action: Action, snr: Array) -> Rows:
        """Here a packet fails as if at its cell's midpoint, and on the link by its real AMI."""
        if self.is_sharp:
            return rows
        states, parts = self.states, self.states.link.parts
        # Three rows: the head, next if the head fails, and next if it decodes.
        rounds = states.counters[points.layer].T[[HEAD, NEXT, NEXT]]
        before = np.array([points.I1, points.I2, points.I2])
        after = before + gains(action, snr, parts.input.curve)
        sent = action.mode != np.array([[DROP], [ONE_PACKET], [ONE_PACKET]])
        cells, survived = states.cell(after), survival_at(parts.decoder, rounds, before)

        def of_acks(ahead: Array) -> Array:
            ahead = ahead * (after <= states.edges[-1])
            fails = np.where(sent, np.minimum(ahead / (survived + 1e-300), 1), 1)
            head, next_ = np.array([fails[0], 1 - fails[0]]), fails[1:]
            return np.transpose([head * next_, head * (1 - next_)])

        real = of_acks(survival_at(parts.decoder, rounds + 1, after))
        route = np.moveaxis(states.routes[points.layer, action.mode], -1, 0)
        b, i = states.channel_state(snr)[:, None, None], cells[0, :, None, None]
        reached = route[BASE] + route[PER_CHANNEL] * b + route[PER_HEAD] * i
        reached += route[PER_NEXT] * cells[1:].T[..., None]
        return rows.plus(reached, real - of_acks(states.survival[rounds + 1, cells]))

    def _cdf(self, cuts: Array, starts: Array, channel: Array) -> Array:
        cdfs = self.states.channel.cdfs
        if len(cdfs) == 1:
            return cdfs[0](cuts)
        of_cut = np.repeat(channel, np.diff(starts[:, _OF_HEAD], append=len(cuts)))
        for state in np.unique(channel):
            chosen = of_cut == state
            cuts[chosen] = cdfs[state](cuts[chosen])
        return cuts


@inlined
def fill_cuts(
    cuts: Array,
    edges: Array,
    ami: float,
    mode: int,
    share: float,
    interference: float,
    curve: Array | None,
) -> int:
    """A packet's cuts at `edges`, then infinity. Returns how many, to the first infinite one."""
    count = len(edges) if share else 0
    for cell in range(count):
        cuts[cell] = snr_to_gain(max(edges[cell] - ami, 0.0), mode, share, interference, curve)
    cuts[count] = math.inf
    while count and cuts[count - 1] == math.inf:
        count -= 1
    return count + 1


@compiled
def _cuts(
    edges: Array, curve: Array | None, amis: Array, cells: Array, action: Action
) -> tuple[Array, Array]:
    """All rows' cuts from their own cells on, end to end, and where each row's runs start."""
    cuts, used = np.empty(3 * len(amis) * len(edges)), 0
    starts = np.empty((len(amis), 3), np.int64)
    for row in range(len(amis)):
        mode, p = action.mode[row], action.p[row]
        for run in range(3):
            if run == _BEFORE_SIC and mode != SUPERPOSITION:
                starts[row, run] = starts[row, _AFTER_SIC]
                continue
            packet, share = (HEAD, p) if run == _OF_HEAD else (NEXT, 1.0 - p)
            interference = 1.0 - p if run == _OF_HEAD else p if run == _BEFORE_SIC else 0.0
            starts[row, run], tops = used, edges[cells[row, packet] + 1 :]
            used += fill_cuts(
                cuts[used:], tops, amis[row, packet], mode, share, interference, curve
            )
    return cuts[:used], starts


@inlined
def _fails(survival: Array, onset: int, cell: int, survived: float) -> float:
    return 1.0 if cell < onset else fails_again(survival[np.uint64(cell)], survived)


@compiled_in_place
def _walk(
    cuts: Array,
    starts: Array,
    channel_cuts: Array,
    survivals: Array,
    onsets: Array,
    channel: Array,
    routes: Array,
    mode: Array,
    cells: Array,
    rounds: Array,
    survived: Array,
    first_row: int,
    rows: Rows,
) -> None:
    """Fill `rows` from `first_row` on, given the CDF at the `cuts`."""
    for at in range(len(mode)):
        row, first_i, first_j = first_row + at, cells[at, HEAD], cells[at, NEXT]
        start = used = rows.starts[row]
        # A packet that is not sent keeps to the table's first row, in which nothing decodes.
        head_survival = survivals[0 if mode[at] == DROP else rounds[at, HEAD] + 1]
        next_survival = survivals[0 if mode[at] == ONE_PACKET else rounds[at, NEXT] + 1]
        head_onset, next_onset = onsets[rounds[at, HEAD]], onsets[rounds[at, NEXT]]
        head_cuts, b_cuts = cuts[starts[at, _OF_HEAD] :], channel_cuts[channel[at]]
        for ack_head in range(2):
            next_cuts = cuts[starts[at, _AFTER_SIC if ack_head else _BEFORE_SIC] :]
            route, i, j, b, bottom = routes[at, ack_head], first_i, first_j, 0, 0.0
            while ack_head and i < head_onset and bottom < 1.0:
                i, bottom = i + 1, head_cuts[np.uint64(i - first_i)]
            nacked = acked = 0.0
            while bottom < 1.0 and (ack_head or i < len(head_survival) - 1):
                head_cut = head_cuts[np.uint64(i - first_i)]
                next_cut, channel_cut = next_cuts[np.uint64(j - first_j)], b_cuts[np.uint64(b)]
                top = min(head_cut, next_cut, channel_cut)
                if top > bottom:
                    head_fails = _fails(head_survival, head_onset, i, survived[at, HEAD])
                    next_fails = _fails(next_survival, next_onset, j, survived[at, NEXT])
                    mass = (top - bottom) * (1.0 - head_fails if ack_head else head_fails)
                    nack, ack = mass * next_fails, mass * (1.0 - next_fails)
                    if nack > 0.0:
                        used = add_entry(rows, start, used, successor(route, 0, b, i, j), nack)
                    if ack > 0.0:
                        used = add_entry(rows, start, used, successor(route, 1, b, i, j), ack)
                    nacked, acked, bottom = nacked + nack, acked + ack, top
                if next_cut == top:
                    j += 1
                elif head_cut == top:
                    i += 1
                else:
                    b += 1
            rows.acks[row, ack_head, 0], rows.acks[row, ack_head, 1] = nacked, acked
        rows.starts[row + 1] = used
