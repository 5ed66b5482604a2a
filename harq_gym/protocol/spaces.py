"""From a problem's states to observations, and from an agent's actions to the problem's.

An observation has each observed entry of the state, scaled from its range to [0, 1].

Stable-Baselines3 takes no space that mixes discrete and continuous actions. So the space is

    Discrete        for one counted action, and MultiDiscrete for several. Index 0 is `low`.
    Box(-1, 1)      if any is continuous. That one takes a coordinate, scaled from its range. A
                    counted one takes a score for each of its values, and the first highest wins.
"""

import math
from functools import lru_cache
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
    low, _, width, _ = definition.observed_ranges
    return ((states[:, definition.observed] - low) / width).astype(np.float32)


def values_in(definition: Definition, observations: Array) -> Array:
    """Return the observed entries of the state, in their own units."""
    low, high, width, is_counted = definition.observed_ranges
    values = np.minimum(np.maximum(low + observations * width, low), high)
    return np.rint(values, out=values, where=is_counted)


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
        self._firsts = (np.cumsum(self._widths) - self._widths).astype(int).tolist()
        self._ranges = actions.ranges.tolist()
        self._entries = {
            field.name: list(zip(entry_names(field), actions.places_of([field.name]), strict=True))
            for field in actions.fields
        }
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
        for place, (low, high, is_counted) in enumerate(self._ranges):
            first = self._firsts[place]
            if is_counted:
                members[np.arange(len(values)), first + above_low[:, place].astype(np.int64)] = 1.0
            elif high > low:
                members[:, first] = above_low[:, place] / ((high - low) / 2) - 1
        return members

    def row_of(self, named: dict[str, Any]) -> Array:
        """Check a user's actions by name. One that is left out takes its `start`."""
        row = self.actions.start.copy()
        for action, value in named.items():
            if action not in self._entries:
                known = list(self._entries)
                raise InputError(f"there is no action {action!r}: the problem has {known}")
            entries = self._entries[action]
            given = np.array(value, object).ravel().tolist()
            if len(given) != len(entries):
                raise InputError(f"{action} must be {len(entries)} number(s), got {len(given)}")
            for (name, place), number in zip(entries, given, strict=True):
                low, high, is_counted = self._ranges[place]
                if is_counted:
                    row[place] = checks.integer(name, number, int(low), int(high))
                else:
                    row[place] = checks.real(name, number, low, high)
        return row


#: For `encode` and `decode`, which a user's policy calls many thousand times in one score.
encoding_of = lru_cache(maxsize=64)(Encoding)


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
