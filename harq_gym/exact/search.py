"""The interpolated model's transitions, and a search for its best action that finds cliffs.

The best p is often just enough for a packet to decode at some SNR, and a little less is far worse.
So beside plain shares, the search tries shares that are aimed at an SNR.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._compiled import compiled_in_place, inlined
from harq_gym._types import Array
from harq_gym.exact.bellman import Actions
from harq_gym.exact.cuts import snr_to_gain
from harq_gym.exact.interpolation import Axis, Row, fill_row
from harq_gym.exact.quadrature import Quadrature, quadrature
from harq_gym.exact.states import Points, States
from harq_gym.exact.transitions import Transitions
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION, TIME_SHARING
from harq_gym.link.modulation import capacity, snr_for_capacity

PLAIN, AT_HEAD, AT_NEXT = range(3)  # what a trial's number is: p, or the SNR at which one decodes
_GOLDEN = 0.382
_ROUNDING = 1.5e-7  # of p, by an action in single precision
_BLUR = 1e-7  # of the AMI axis, by an observation in single precision
_REACH = 0.25  # of the way to 0 or 1: how far the search goes beyond all that was tried
_ALIKE = 1e-4  # of the way to 0 or 1: shares that differ only by rounding
_TIE = 1e-9


class Search(NamedTuple):
    """What is tried in every state, after the hints for that state."""

    mode: Array
    kind: Array
    number: Array
    kinds: int  # in how many of the three ways a hint is tried
    steps: int  # of a golden-section search around each joint mode's best p

    @classmethod
    def among(cls, actions: Actions, aims: Array, kinds: int, steps: int) -> "Search":
        trials = [(mode, PLAIN, p) for mode, p in zip(*actions, strict=True)]
        for mode in np.unique(actions.mode[2:]):
            trials += [(mode, kind, aim) for kind in range(AT_HEAD, kinds) for aim in aims]
        modes, kind, number = np.array(trials).reshape(-1, 3).T.copy()
        return cls(modes.astype(np.int64), kind.astype(np.int64), number, kinds, steps)


class Hints(NamedTuple):
    """Actions that are good in states nearby, and those states' AMIs: by hint, then by point."""

    mode: Array
    p: Array
    I1: Array
    I2: Array


class Interpolated:
    """The decision process on `states`, with the SNR in so many `bins`."""

    def __init__(self, states: States, bins: int) -> None:
        self.states, self.law = states, quadrature(states.link, bins)
        self._axis = Axis.of(states, soft_levels=max(bins // 3, 6))

    def _model(self) -> tuple[Row, Axis, Quadrature, Array | None, Array, Array]:
        states, row = self.states, Row.for_model(self._axis, self.law)
        curve = states.link.parts.input.curve
        return row, self._axis, self.law, curve, states.routes, states.counters

    def transitions(self, points: Points, mode: Array, p: Array) -> Transitions:
        model, count, size = self._model(), len(p), self.states.size
        # Room for the most entries there can be. Pages that are never written cost no memory.
        room = count * min(len(model[0].chances), 9 * self.states.cells, size)
        chances, successors = np.empty(room), np.empty(room, np.int32)
        starts, totals = np.zeros(count + 1, np.int64), np.zeros((2, count))
        parts = np.full(size, -1), starts, chances, successors, totals
        _fill_matrix(*model, *_where(points), mode.astype(np.int64), p.astype(float), *parts)
        return Transitions.of_rows(size, starts, chances, successors, totals)

    def best(
        self, points: Points, hints: Hints, h: Array, search: Search
    ) -> tuple[Array, Array, Array]:
        """The best mode and p found at each of `points`, and how far they beat the first hint."""
        link, count = self.states.link, len(points.layer)
        found = np.empty(count, np.int64), np.empty(count), np.empty(count)
        tried = np.empty(len(search.mode) + search.kinds * len(hints.p) + search.steps)
        prices = float(link.rate), float(link.loss_penalty)
        hints = Hints(*map(np.ascontiguousarray, hints))
        _search(*self._model(), *_where(points), hints, h, *prices, search, tried, *found)
        mode, p = self.within_rounds(points, *found[:2])
        return mode, p, found[2] * (mode == found[0])

    def within_rounds(self, points: Points, mode: Array, p: Array) -> tuple[Array, Array]:
        """These actions, but a drop where the states end before the link's rounds do."""
        k1 = self.states.counters[:, 0]
        last = (k1[points.layer] == k1.max()) & (k1.max() + 1 < self.states.link.max_rounds)
        return np.where(last, DROP, mode), np.where(last, 0.0, p)


def _where(points: Points) -> tuple[Array, Array, Array]:
    return points.layer.astype(np.int64), points.I1.astype(float), points.I2.astype(float)


@compiled_in_place
def _fill_matrix(
    row: Row,
    axis: Axis,
    law: Quadrature,
    curve: Array | None,
    routes: Array,
    counters: Array,
    layers: Array,
    I1: Array,
    I2: Array,
    mode: Array,
    p: Array,
    seen_at: Array,
    starts: Array,
    chances: Array,
    successors: Array,
    totals: Array,
) -> None:
    for point in range(len(p)):
        layer, used = layers[point], starts[point]
        state = counters[layer, 0], I1[point], counters[layer, 1], I2[point]
        count, totals[0, point], totals[1, point] = fill_row(
            row, axis, law, curve, routes[layer], state, mode[point], p[point]
        )
        for entry in range(count):
            target, chance = row.successors[entry], row.chances[entry]
            if seen_at[target] >= starts[point]:
                chances[seen_at[target]] += chance
            elif chance > 0.0:
                seen_at[target], successors[used], chances[used] = used, target, chance
                used += 1
        starts[point + 1] = used


@inlined
def _aimed_share(kind: int, snr: float, need: float, mode: int, curve: Array | None) -> float:
    """The p with which a packet gains `need` at this SNR. If none does, it is not in (0, 1)."""
    if not 0.0 < snr < np.inf:
        return -1.0
    if mode != SUPERPOSITION:
        share = need / capacity(snr, curve)
    else:
        sinr = snr_for_capacity(need, curve)
        share = (1.0 + 1.0 / snr) / (1.0 + 1.0 / sinr) if kind == AT_HEAD else sinr / snr
    return share + _ROUNDING if kind == AT_HEAD else 1.0 - share - _ROUNDING


@inlined
def _trial(
    trial: int,
    point: int,
    hints: Hints,
    search: Search,
    mode: int,
    limit: float,
    amis: tuple[float, float],
    curve: Array | None,
) -> float:
    """The p of a numbered trial, hints first. It is negative if the trial is not for `mode`."""
    kind, hint = divmod(trial, len(hints.p))
    is_joint = mode >= TIME_SHARING
    if kind < search.kinds:
        if hints.mode[hint, point] != mode or (kind != PLAIN and not is_joint):
            return -1.0
        number = p = hints.p[hint, point]
        if kind != PLAIN:  # have that packet decode above the same SNR as in the hint's state
            ami, share, jamming = hints.I1[hint, point], p, 1.0 - p
            if kind == AT_NEXT:
                ami, share, jamming = hints.I2[hint, point], 1.0 - p, 0.0
            number = snr_to_gain(limit - ami, mode, share, jamming, curve)
    else:
        trial -= search.kinds * len(hints.p)
        if search.mode[trial] != mode:
            return -1.0
        kind, number = search.kind[trial], search.number[trial]
    if kind != PLAIN:
        need = max(limit - (amis[0] if kind == AT_HEAD else amis[1]), 0.0) + _BLUR * limit
        number = _aimed_share(kind, number, need, mode, curve)
    return number if not is_joint or _ROUNDING / 2 < number < 1.0 - _ROUNDING / 2 else -1.0


@inlined
def _agreed(
    point: int,
    hints: Hints,
    search: Search,
    limit: float,
    amis: tuple[float, float],
    curve: Array | None,
) -> float:
    """The p of all the hints, if they have one mode and aim the head at one SNR. Else negative."""
    mode, count, low, high = hints.mode[0, point], len(hints.p), 1.0, -1.0
    first = AT_HEAD * count if mode >= TIME_SHARING else 0
    for trial in range(first, first + count):
        p = _trial(trial, point, hints, search, mode, limit, amis, curve)
        low, high = min(low, p), max(high, p)
    return high if low >= 0.0 and high - low <= _ALIKE * min(low, 1.0 - high) else -1.0


@inlined
def _bracket(tried: Array, count: int, best: float) -> tuple[float, float]:
    """The shares tried on either side of the `best`, but for those next to the same."""
    low, high, near = -1.0, 2.0, 1e-3 * min(best, 1.0 - best)
    for other in range(count):
        low = tried[other] if low < tried[other] < best - near else low
        high = tried[other] if best + near < tried[other] < high else high
    reach = _REACH * min(best, 1.0 - best)
    return low if low > 0.0 else best - reach, high if high < 1.0 else best + reach


@compiled_in_place
def _search(
    row: Row,
    axis: Axis,
    law: Quadrature,
    curve: Array | None,
    routes: Array,
    counters: Array,
    layers: Array,
    I1: Array,
    I2: Array,
    hints: Hints,
    h: Array,
    R: float,
    penalty: float,
    search: Search,
    tried: Array,
    modes: Array,
    shares: Array,
    gained: Array,
) -> None:
    trials, limit = len(tried) - search.steps, axis.levels[-1]
    for point in range(len(layers)):
        layer, amis = layers[point], (I1[point], I2[point])
        state = counters[layer, 0], I1[point], counters[layer, 1], I2[point]
        modes[point], shares[point], gained[point] = ONE_PACKET, 1.0, 0.0
        if state[0] > 0 and len(search.mode) == 0:
            agreed = _agreed(point, hints, search, limit, amis, curve)
            if agreed >= 0.0:
                modes[point], shares[point] = hints.mode[0, point], agreed
                continue
        first = best = -np.inf
        for turn in range(4 if state[0] else 0):  # with nothing pending there is no choice
            mode = (hints.mode[0, point] + turn) % 4
            share, value, count, low, high = 0.0, -np.inf, 0, 0.0, 1.0
            for trial in range(trials if mode in (ONE_PACKET, DROP) else len(tried)):
                if trial < trials:
                    p = _trial(trial, point, hints, search, mode, limit, amis, curve)
                    for other in range(count):
                        p = -1.0 if tried[other] == p else p
                elif count:
                    if trial == trials:
                        low, high = _bracket(tried, count, share)
                    p = share + _GOLDEN * ((low if share - low > high - share else high) - share)
                    p = min(max(p, _ROUNDING), 1.0 - _ROUNDING)
                else:
                    break
                if p < 0.0:
                    continue
                tried[count], count = p, count + 1
                entries, delivered, lost = fill_row(
                    row, axis, law, curve, routes[layer], state, mode, p
                )
                Q = R * delivered - penalty * lost + _mean(row, entries, h)
                first = Q if first == -np.inf else first
                if Q > value + _TIE * R:
                    share, p, value = p, share, Q
                if trial >= trials:  # the worse of the two now bounds the search
                    low, high = (p, high) if p < share else (low, p)
            if value > best + _TIE * R:
                modes[point], shares[point], gained[point], best = mode, share, value - first, value


@inlined
def _mean(row: Row, entries: int, h: Array) -> float:
    even = odd = 0.0
    for pair in range(entries >> 1):
        first, second = np.uint64(2 * pair), np.uint64(2 * pair + 1)
        even += row.chances[first] * h[row.successors[first]]
        odd += row.chances[second] * h[row.successors[second]]
    return even + odd
