"""A problem's state variables and actions, and their places in a row of numbers."""

import keyword
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError, checks

#: The columns of `Variables.ranges`.
LOW, HIGH, IS_COUNTED = range(3)
_LARGEST_COUNT = 2**22  # float32 observations still tell such counts apart
_LARGEST_VALUE = 1e30
_MOST_ENTRIES = 64


@dataclass(frozen=True)
class Variable:
    low: float
    high: float
    start: float | Sequence[float] | None = None
    size: int | None = None

    is_counted: ClassVar[bool]


class Counted(Variable):
    """A state variable or an action that is a whole number.

    Args:
        low: Its least value.
        high: Its greatest value.
        start: A state variable's value at the start of an episode. By default it is `low`.
        size: Makes it an array of so many such numbers, as for the places of a queue.
            `start` may then be a list.

    Example:
        >>> harq_gym.Counted(0, 1, size=4).size
        4
    """

    is_counted = True


class Continuous(Variable):
    """A state variable or an action that is a real number.

    Args:
        low: Its least value.
        high: Its greatest value.
        start: A state variable's value at the start of an episode. By default it is `low`.
        size: Makes it an array of so many such numbers.

    Example:
        >>> harq_gym.Continuous(0, 10, start=10).start
        10
    """

    is_counted = False


class Field(NamedTuple):
    """What `step` sees as one attribute. It takes one place in a row, or `size` places."""

    name: str
    is_counted: bool
    size: int | None = None


@dataclass(frozen=True, eq=False)
class Variables:
    """Variables in the order of a row. An array `queue` has the entries `queue_0`, `queue_1`, ...

    Attributes:
        ranges: For each entry, its `LOW`, its `HIGH` and whether it `IS_COUNTED`.
    """

    fields: tuple[Field, ...]
    ranges: Array
    start: Array

    @classmethod
    def of(cls, kind: str, declared: Any) -> "Variables":
        """Check what a problem declares as its `kind`, which is "state" or "actions"."""
        fields = []
        rows = []
        for name, variable in named(kind, declared):
            where = f"{kind}[{name!r}]"
            if not isinstance(variable, Counted | Continuous):
                raise InputError(f"{where} must be a Counted or a Continuous, got {variable!r}")
            size = variable.size
            if size is not None:
                size = checks.integer(f"the size of {where}", size, 1, _MOST_ENTRIES)
            fields.append(Field(name, variable.is_counted, size))
            rows += _checked_rows(where, variable, size or 1)
        table = np.array(rows, float).reshape(-1, 4)
        return cls(tuple(fields), table[:, :3].copy(), table[:, 3].copy())

    def __len__(self) -> int:
        return len(self.ranges)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for field in self.fields for name in entry_names(field))

    @property
    def low(self) -> Array:
        return self.ranges[:, LOW]

    @property
    def high(self) -> Array:
        return self.ranges[:, HIGH]

    @property
    def is_counted(self) -> Array:
        return self.ranges[:, IS_COUNTED] > 0

    def drawn(self, rng: np.random.Generator) -> Array:
        """Return a row at random, with each entry uniform on its range."""
        row = rng.uniform(self.low, self.high + self.is_counted)
        return np.where(self.is_counted, np.floor(row), row)

    def fixing(self, values: Mapping[str, float]) -> "Variables":
        """Return these variables with the named ones narrowed to one value."""
        ranges = self.ranges.copy()
        start = self.start.copy()
        for name, value in values.items():
            places = self.places_of([name])
            if not len(places):
                raise InputError(f"there is no action {name!r} to fix")
            ranges[places, LOW] = ranges[places, HIGH] = start[places] = value
        return Variables(self.fields, ranges, start)

    def with_last_values(self, places: Array) -> "Variables":
        """Return these variables, followed by one for the last value of each of these entries."""
        # With a space in it, the name can be none of the problem's own.
        fields = [Field(f"last {self.names[at]}", bool(self.is_counted[at])) for at in places]
        ranges = np.vstack([self.ranges, self.ranges[places]])
        return Variables((*self.fields, *fields), ranges, np.append(self.start, self.start[places]))

    def places_of(self, names: Sequence[str]) -> Array:
        """Return where in a row the entries of these variables stand."""
        owners = [field.name for field in self.fields for _ in entry_names(field)]
        places = [at for name in names for at, owner in enumerate(owners) if owner == name]
        return np.array(places, np.int64)


def named(kind: str, declared: Any) -> Iterator[tuple[str, Any]]:
    """Yield the entries of a dictionary whose keys `step` will use as attributes."""
    if not isinstance(declared, Mapping):
        raise InputError(f"{kind} must be a dictionary by name, got {declared!r}")
    for name, value in declared.items():
        is_word = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_word or name.startswith("_"):
            raise InputError(f"{kind} has the name {name!r}, which cannot be an attribute")
        yield name, value


def entry_names(field: Field) -> list[str]:
    if field.size is None:
        return [field.name]
    return [f"{field.name}_{index}" for index in range(field.size)]


def split_by_name(fields: Sequence[Field], rows: Array) -> dict[str, Any]:
    """Return each variable's part of the last axis. One that is no array loses that axis."""
    ends = np.cumsum([field.size or 1 for field in fields])
    parts = np.split(rows, ends, axis=-1)
    return {
        field.name: part if field.size else part[..., 0]
        for field, part in zip(fields, parts, strict=False)
    }


def values_by_name(fields: Sequence[Field], row: Array) -> dict[str, Any]:
    """Return a row as Python numbers, and as lists of them for arrays."""
    numbers = iter(row.tolist())
    values: dict[str, Any] = {}
    for name, is_counted, size in fields:
        kind = int if is_counted else float
        values[name] = [kind(next(numbers)) for _ in range(size)] if size else kind(next(numbers))
    return values


def _checked_rows(where: str, variable: Variable, entries: int) -> list[tuple[float, ...]]:
    """Return for each entry its low, its high, whether it is counted, and its start."""
    check: Any = checks.integer if variable.is_counted else checks.real
    largest = _LARGEST_COUNT if variable.is_counted else _LARGEST_VALUE
    low = check(f"the low end of {where}", variable.low, -largest, largest)
    high = check(f"the high end of {where}", variable.high, low, largest)
    start: Any = low if variable.start is None else variable.start
    starts = start if np.shape(start) == (entries,) else [start] * entries
    return [
        (low, high, variable.is_counted, check(f"the start of {where}", each, low, high))
        for each in starts
    ]
