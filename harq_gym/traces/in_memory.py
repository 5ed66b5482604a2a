"""SNRs that the user has read already: an array, a list or a pandas Series."""

import math
import reprlib
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.reading import Reading, check_rows


class SnrValues(tuple[float, ...]):
    """How a link holds them: hashable, a JSON list, and short in a message or a title."""

    def __repr__(self) -> str:
        return f"<{len(self):,} value{'s' * (len(self) != 1)}>"

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()


def read_values(given: Any, argument: str, in_order: bool = False) -> Reading:
    if hasattr(given, "columns"):
        raise InputError(f"{argument} is a whole table; pass its column of SNRs, as table['snr']")
    try:
        array = np.asanyarray(given)
    except (ValueError, TypeError, RuntimeError):  # ragged, or a tensor on another device
        array = np.array(None)
    if not array.ndim:
        raise InputError(
            f"{argument} must be a path, or an array, list or Series of SNRs, got "
            f"{reprlib.repr(given)}"
        )
    if sum(length > 1 for length in array.shape) > 1:
        raise InputError(f"{argument} has shape {array.shape}; pass one column, or flatten it")
    check_rows(array.size)
    if array.dtype.kind in "fiu":
        values = np.ma.filled(array.astype(np.float64), np.nan)
    else:
        values = np.array([_number(item, argument) for item in array.flat], np.float64)
    name, index = getattr(given, "name", None), getattr(given, "index", None)
    reading = Reading(np.asarray(values).ravel(), name if isinstance(name, str) else "")
    is_timed = getattr(getattr(index, "dtype", None), "kind", None) in ("m", "M")
    if (
        in_order
        and index is not None
        and (is_timed or naming.is_time(str(getattr(index, "name", ""))))
    ):
        return reading._replace(others=(("time", np.asarray(index.values)),))
    return reading


def as_held(given: Any, argument: str) -> tuple[SnrValues, str | None]:
    """A copy without the missing values, and the unit that a Series' name states."""
    reading = read_values(given, argument).without_no_reading()
    values = reading.values[~np.isnan(reading.values)]
    return SnrValues(values.tolist()), naming.stated_unit(reading.name)


def _number(item: Any, argument: str) -> float:
    if item is None or type(item).__name__ == "NAType":  # pandas.NA
        return math.nan
    if not isinstance(item, Real) or isinstance(item, bool | np.timedelta64):
        raise InputError(f"{argument} must hold real numbers, got {reprlib.repr(item)} in it")
    return float(item)
