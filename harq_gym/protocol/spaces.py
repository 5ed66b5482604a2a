"""From a problem's states to observations, and from an agent's actions to the problem's.

An observation has each observed entry of the state, scaled from its range to [0, 1].

Stable-Baselines3 takes no space that mixes discrete and continuous actions. So the space is

    Discrete        for one counted action, and MultiDiscrete for several. Index 0 is `low`.
    Box(-1, 1)      if any is continuous. That one takes a coordinate, scaled from its range. A
                    counted one takes a score for each of its values, and the first highest wins.
"""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import Array, InputError, checks
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.variables import HIGH, IS_COUNTED, LOW, Variables, entry_names


def observation_space(definition: Definition) -> spaces.Box:
    return spaces.Box(0.0, 1.0, (len(definition.observed),), np.float32)


def observations_of(definition: Definition, states: Array) -> Array:
    """Return what the agent sees of each row of `states`."""
    low, width = _observed_ranges(definition)
    return ((states[:, definition.observed] - low) / width).astype(np.float32)


def values_in(definition: Definition, observations: Array) -> Array:
    """Return the observed entries of the state, in their own units."""
    low, width = _observed_ranges(definition)
    high = definition.state.high[definition.observed]
    values = np.clip(low + observations * width, low, high)
    return np.where(definition.state.is_counted[definition.observed], np.rint(values), values)


def _observed_ranges(definition: Definition) -> tuple[Array, Array]:
    low = definition.state.low[definition.observed]
    width = definition.state.high[definition.observed] - low
    return low, np.where(width > 0, width, 1.0)


@inlined
def observe(state: Array, ranges: Array, place: int) -> float:
    """Return one entry of `observations_of`."""
    width = ranges[place, HIGH] - ranges[place, LOW]
    return (state[place] - ranges[place, LOW]) / width if width else 0.0


class Encoding:
    """The map between the members of the action space and rows of the problem's actions."""

    def __init__(self, actions: Variables) -> None:
        self.actions = actions
        self.is_discrete = bool(actions.is_counted.all())
        self._choices = (actions.high - actions.low + 1).astype(np.int64)
        # The coordinates of each action. A continuous one with only one value needs none.
        self._widths = np.where(actions.is_counted, self._choices, actions.high > actions.low)
        if self.is_discrete:
            self._widths = np.ones(len(actions), np.int64)
        is_scalar = self.is_discrete and len(actions) == 1
        self.shape: tuple[int, ...] = () if is_scalar else (int(self._widths.sum()),)

    def space(self) -> spaces.Space[Any]:
        if not self.is_discrete:
            return spaces.Box(-1.0, 1.0, self.shape, np.float32)
        return (
            spaces.MultiDiscrete(self._choices) if self.shape else spaces.Discrete(self._choices[0])
        )

    def as_rows(self, members: Any, batch: tuple[int, ...]) -> Array:
        """Return members of the space as kernels take them, if they have this `batch` shape."""
        shape = batch + self.shape
        try:
            array = np.array(members, np.float64, order="C")
        except (TypeError, ValueError):
            raise InputError(f"action must be numbers of shape {shape}, got {members!r}") from None
        if array.shape != shape:
            raise InputError(f"action must have shape {shape}, got {array.shape}")
        return array.reshape(batch[0] if batch else 1, math.prod(self.shape))

    def invalid(self) -> InputError:
        wanted = "be a whole number, not a fraction or" if self.is_discrete else "not hold"
        return InputError(f"action must {wanted} NaN")

    def decode(self, members: Any, batch: tuple[int, ...]) -> Array:
        """Return a row of the problem's actions for each member."""
        rows = self.as_rows(members, batch)
        values = np.empty((len(rows), len(self.actions)))
        if not _decode_all(rows, self.actions.ranges, self.is_discrete, values):
            raise self.invalid()
        return values

    def encode(self, values: Array) -> Array:
        """Return the member of the space for each row of the problem's actions."""
        above_low = values - self.actions.low
        if self.is_discrete:
            return above_low.astype(np.int64).reshape(len(values), *self.shape)
        members = np.full((len(values), *self.shape), -1.0, np.float32)
        firsts = np.cumsum(self._widths) - self._widths
        for place, (low, high, is_counted) in enumerate(self.actions.ranges):
            if is_counted:
                chosen = firsts[place] + above_low[:, place].astype(np.int64)
                members[np.arange(len(values)), chosen] = 1.0
            elif high > low:
                members[:, firsts[place]] = 2 * above_low[:, place] / (high - low) - 1
        return members

    def row_of(self, named: dict[str, Any]) -> Array:
        """Check a user's actions by name. One that is left out takes its `start`."""
        known = [field.name for field in self.actions.fields]
        if unknown := named.keys() - known:
            raise InputError(f"there is no action {min(unknown)!r}: the problem has {known}")
        row = self.actions.start.copy()
        for field in self.actions.fields:
            if field.name not in named:
                continue
            given = np.ravel(np.array(named[field.name], object))
            places = self.actions.places_of([field.name])
            if len(given) != len(places):
                raise InputError(f"{field.name} must be {len(places)} number(s), got {len(given)}")
            check: Any = checks.integer if field.is_counted else checks.real
            kind = int if field.is_counted else float
            for name, place, value in zip(entry_names(field), places, given, strict=True):
                low, high, _ = self.actions.ranges[place]
                row[place] = check(name, value, kind(low), kind(high))
        return row


@inlined
def are_valid(members: Array, is_discrete: bool) -> bool:
    """Return False if a member holds NaN, or a fraction where it must be an index."""
    valid = True
    for value in members.flat:
        valid &= value == (np.floor(value) if is_discrete else value)
    return valid


@inlined
def decode_one(
    members: Array, lane: int, ranges: Array, is_discrete: bool, values: Array, first: int
) -> None:
    """Write one lane's actions into `values`, from `first` on. One out of range is clipped."""
    column = 0
    for place in range(len(ranges)):
        low = ranges[place, LOW]
        width = ranges[place, HIGH] - low
        if is_discrete:
            above_low = members[lane, column]
            column += 1
        elif ranges[place, IS_COUNTED]:
            above_low = 0.0
            best = -np.inf
            for choice in range(int(width) + 1):
                score = min(max(members[lane, column], -1.0), 1.0)
                if score > best:
                    above_low = choice
                    best = score
                column += 1
        elif width:
            above_low = (members[lane, column] + 1.0) / 2.0 * width
            column += 1
        else:
            above_low = 0.0
        values[first + place] = min(low + max(above_low, 0.0), ranges[place, HIGH])


@compiled
def _decode_all(members: Array, ranges: Array, is_discrete: bool, values: Array) -> bool:
    for lane in range(len(members)):
        decode_one(members, lane, ranges, is_discrete, values[lane], 0)
    return are_valid(members, is_discrete)
