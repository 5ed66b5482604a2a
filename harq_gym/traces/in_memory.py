"""SNRs that the user has read already: an array, a list or a pandas Series."""

import reprlib
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from harq_gym._runtime import InputError
from harq_gym.traces.reading import Reading, check_size


class SnrValues(tuple[float, ...]):
    """How a link holds them: hashable, a JSON list, and short in a message or a title."""

    def __repr__(self) -> str:
        return f"<{len(self):,} value{'s' * (len(self) != 1)}>"

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()


def read_values(given: Any) -> Reading:
    if hasattr(given, "columns"):
        raise InputError("it is a whole table; pass its column of SNRs, as table['snr']")
    try:
        array = np.asanyarray(given)
    except (ValueError, TypeError, RuntimeError):  # ragged, or a tensor on another device
        array = np.array(None)
    if not array.ndim:
        raise InputError(f"it must be a path, or an array of SNRs, got {reprlib.repr(given)}")
    if sum(length > 1 for length in array.shape) > 1:
        raise InputError(f"it has shape {array.shape}; pass one column, or flatten it")
    check_size(rows=array.size)
    if array.dtype.kind not in "fiu":
        array = np.array([_number(item) for item in array.flat])
    values = np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    return Reading(values.ravel(), str(getattr(given, "name", "")))


def _number(item: Any) -> float:
    if item is None or type(item).__name__ == "NAType":  # pandas.NA
        return np.nan
    if not isinstance(item, Real | Decimal) or isinstance(item, bool | np.timedelta64):
        raise InputError(f"it holds {reprlib.repr(item)}; the SNRs must be real numbers")
    return float(item)
