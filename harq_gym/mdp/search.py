"""Policy improvement on the interpolated model: a search for the best action that finds cliffs.

The best p is often just enough for a packet to decode at some SNR, and a little less is far worse.
So beside plain shares, the search tries shares that are aimed at an SNR.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.link.action import DROP_HEAD, HEAD_ALONE, Action
from harq_gym.link.fading import Measured
from harq_gym.link.inverse import share_to_gain, snr_to_gain
from harq_gym.link.modes import DROP, ONE_PACKET, TIME_SHARING, is_joint
from harq_gym.mdp.grid import Grid, share_values
from harq_gym.mdp.interpolation import InterpolatedModel, Located, Row, Tables, fill_row
from harq_gym.mdp.markov_chain import DISCOUNT
from harq_gym.mdp.model import action_set
from harq_gym.mdp.policy_iteration import Evaluated, Optimum, policy_iteration
from harq_gym.mdp.states import HEAD, Points, States

PLAIN, AT_HEAD, AT_NEXT = range(3)  # what a trial's number is: p, or the SNR at which one decodes
_GOLDEN = 0.382
_ROUNDING = 1.5e-7  # of p, by an action in single precision
_BLUR = 1e-7  # of the AMI axis, by an observation in single precision
_ROOM, _CLIFF = 3 * _ROUNDING, 1e-3  # of p; and of R, what a step that small may cost
_REACH = 0.25  # of the way to 0 or 1: how far the search goes beyond all that was tried
_ALIKE = 1e-4  # of the way to 0 or 1: shares that differ only by rounding
_TIE = 1e-9  # of R
_EFFORTS = (0, 4), (12, 6), (40, 10)  # the shares and golden-section steps of `Searches`


class Search(NamedTuple):
    """What is tried in every state, after the hints for that state."""

    mode: Array
    kind: Array
    number: Array
    kinds: int  # in how many of the three ways a hint is tried
    steps: int  # of a golden-section search around each joint mode's best p

    @classmethod
    def among(cls, actions: Action) -> "Search":
        """These actions and no others."""
        return cls(actions.mode, np.full(actions.size, PLAIN), actions.p, kinds=1, steps=0)

    @classmethod
    def continuous(cls, model: InterpolatedModel, shares: int, steps: int) -> "Search":
        """From so many graded `shares` and the aimed ones; with none, from the hints alone."""
        link, trials = model.states.link, []
        kinds = 3 if isinstance(link.parts.fading, Measured) else 2
        if shares:
            actions = action_set(link, share_values(link, Grid(1, shares, graded=True)))
            trials = [(mode, PLAIN, p) for mode, p in zip(*actions, strict=True)]
            for mode in np.unique(actions.mode[2:]):
                aims = model.tables.law.aims
                trials += [(mode, kind, aim) for kind in range(AT_HEAD, kinds) for aim in aims]
        modes, kind, number = np.array(trials).reshape(-1, 3).T.copy()
        return cls(modes.astype(np.int64), kind.astype(np.int64), number, kinds, steps)


class Searches(NamedTuple):
    near: Search  # from hints alone
    wide: Search
    thorough: Search  # to check the others

    @classmethod
    def on(cls, model: InterpolatedModel, actions: Action | None) -> "Searches":
        """Among `actions`, or if there is no such finite set, over continuous shares."""
        if actions is not None:
            return cls(*[Search.among(actions)] * 3)
        return cls(*(Search.continuous(model, *effort) for effort in _EFFORTS))


class Hints(NamedTuple):
    """Actions that are good in states nearby, and those states' AMIs: by hint, then by point."""

    action: Action
    I1: Array
    I2: Array

    @classmethod
    def own(cls, points: Points, action: Action) -> "Hints":
        return cls(action.take(np.newaxis), points.I1[np.newaxis], points.I2[np.newaxis])

    @classmethod
    def around(cls, points: Points, states: States, action: Action) -> "Hints":
        """From the four of `states` around each point, which take `action`."""
        corners = states.corners(points)[0]
        return cls(action.take(corners), states.points.I1[corners], states.points.I2[corners])


def solve_interpolated(
    model: InterpolatedModel,
    actions: Action | None,
    coarser: Optimum[InterpolatedModel] | None,
    settled: float,
) -> Optimum[InterpolatedModel]:
    """Policy iteration, until a step adds less than `settled` to the gain."""
    points, (near, wide, _) = model.states.points, Searches.on(model, actions)
    start = _within_rounds(model.states, points, HEAD_ALONE.repeated(model.states.size))
    if coarser is not None:
        hints = Hints.around(points, coarser.model.states, coarser.action)
        start, _ = best_actions(model, points, hints, coarser.model.read(coarser.h, points), near)

    def improve(current: Evaluated) -> Action:
        hints = Hints.own(points, current.action)
        return best_actions(model, points, hints, DISCOUNT * current.h, wide)[0]

    return policy_iteration(model, improve, start, settled=lambda _: settled)


def off_cliffs(model: InterpolatedModel, points: Points, action: Action, h: Array) -> Action:
    """These actions, with room for single precision where a share is only just enough."""
    cliff = _CLIFF * model.states.link.max_rate
    moved = [action._replace(p=np.clip(action.p + step, 0, 1)) for step in (-_ROOM, 0, _ROOM)]
    less, same, more = (model.values_of(each, points, h) for each in moved)
    below, above = (is_joint(action.mode) & (each < same - cliff) for each in (less, more))
    return action.where(below & ~above, moved[2]).where(above & ~below, moved[0])


def best_actions(
    model: InterpolatedModel, points: Points, hints: Hints, h: Array, search: Search
) -> tuple[Action, Array]:
    """The best action found at each of `points`, and how far its Q is above the first hint's."""
    states, count = model.states, len(points.layer)
    found, gained = HEAD_ALONE.repeated(count), np.zeros(count)
    tried = np.empty(len(search.mode) + search.kinds * len(hints.I1) + search.steps)
    hints = Hints(Action(*map(np.array, hints.action)), np.array(hints.I1), np.array(hints.I2))
    tie = _TIE * states.link.max_rate
    _search(*model.for_kernel(points), hints, states.rewards, h, tie, search, tried, found, gained)
    allowed = _within_rounds(states, points, found)
    return allowed, gained * (allowed.mode == found.mode)


def _within_rounds(states: States, points: Points, action: Action) -> Action:
    """These actions, but a drop where the states end before the link's rounds do."""
    last = states.counters[points.layer, HEAD] + 1 == states.rounds
    return action.where(last & (states.rounds < states.link.max_rounds), DROP_HEAD)


@inlined
def _aimed_share(kind: int, snr: float, need: float, mode: int, curve: Array | None) -> float:
    """The p with which a packet gains `need` at this SNR. If none does, it is not in (0, 1)."""
    if not 0.0 < snr < np.inf:
        return -1.0
    share = share_to_gain(need, mode, snr, kind == AT_NEXT, curve)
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
    kind, hint = divmod(trial, len(hints.I1))
    shares = mode >= TIME_SHARING
    if kind < search.kinds:
        if hints.action.mode[hint, point] != mode or (kind != PLAIN and not shares):
            return -1.0
        number = p = hints.action.p[hint, point]
        if kind != PLAIN:  # have that packet decode above the same SNR as in the hint's state
            ami, share, interference = hints.I1[hint, point], p, 1.0 - p
            if kind == AT_NEXT:
                ami, share, interference = hints.I2[hint, point], 1.0 - p, 0.0
            number = snr_to_gain(limit - ami, mode, share, interference, curve)
    else:
        trial -= search.kinds * len(hints.I1)
        if search.mode[trial] != mode:
            return -1.0
        kind, number = search.kind[trial], search.number[trial]
    if kind != PLAIN:
        need = max(limit - (amis[0] if kind == AT_HEAD else amis[1]), 0.0) + _BLUR * limit
        number = _aimed_share(kind, number, need, mode, curve)
    return number if not shares or _ROUNDING / 2 < number < 1.0 - _ROUNDING / 2 else -1.0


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
    mode, count, low, high = hints.action.mode[0, point], len(hints.I1), 1.0, -1.0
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
    tables: Tables,
    curve: Array | None,
    points: Located,
    hints: Hints,
    rewards: Array,
    h: Array,
    tie: float,
    search: Search,
    tried: Array,
    found: Action,
    gained: Array,
) -> None:
    trials, limit, (modes, shares) = len(tried) - search.steps, tables.axis.levels[-1], found
    for point in range(len(gained)):
        layer, amis = points.layer[point], (points.I1[point], points.I2[point])
        if tables.counters[layer, HEAD] == 0:  # with nothing pending there is no choice
            continue
        if len(search.mode) == 0:
            agreed = _agreed(point, hints, search, limit, amis, curve)
            if agreed >= 0.0:
                modes[point], shares[point] = hints.action.mode[0, point], agreed
                continue
        first = best = -np.inf
        for turn in range(4):
            mode = (hints.action.mode[0, point] + turn) % 4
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
                entries = fill_row(row, tables, curve, points, point, mode, p)
                Q = _action_value(row, entries, rewards[layer, mode], h)
                first = Q if first == -np.inf else first
                if Q > value + tie:
                    share, p, value = p, share, Q
                if trial >= trials:  # the worse of the two now bounds the search
                    low, high = (p, high) if p < share else (low, p)
            if value > best + tie:
                modes[point], shares[point], gained[point], best = mode, share, value - first, value


@inlined
def _action_value(row: Row, entries: int, rewards: Array, h: Array) -> float:
    even = row.acks[0, 0] * rewards[0, 0] + row.acks[1, 0] * rewards[1, 0]
    odd = row.acks[0, 1] * rewards[0, 1] + row.acks[1, 1] * rewards[1, 1]
    for pair in range(entries >> 1):
        first, second = np.uint64(2 * pair), np.uint64(2 * pair + 1)
        even += row.probabilities[first] * h[row.successors[first]]
        odd += row.probabilities[second] * h[row.successors[second]]
    return even + odd
