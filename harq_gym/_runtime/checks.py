"""`InputError`, and argument checks whose messages name the argument and what it may be.

Each check returns a plain Python value, so a NumPy scalar's narrow type goes no further.
"""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

__all__ = ["InputError", "choice", "flag", "integer", "real"]


class InputError(ValueError):
    """An argument, a file or a policy that cannot be used. Any other error is a fault of ours."""

    __module__ = "harq_gym"  # as tracebacks and pickles name it


def _number(value: Any) -> Any:
    """`value` as a Python number, or NaN if it is none."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    return value if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def real(name: str, value: Any, low: float, high: float) -> float:
    if not low <= (number := _number(value)) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")
    return float(number)


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A whole float, such as 1e5, is an integer too."""
    if not low <= (number := _number(value)) <= high or number != int(number):
        raise InputError(f"{name} must be an integer from {low} to {high}, got {value!r}")
    return int(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return str(value)
