"""Everyday Python that numba lacks. Importing this teaches it, and changes nothing that it knew.

Each function takes the types of a call's arguments, and returns the code for them or None.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

_NUMBER = types.Number, types.Boolean


@overload(np.clip)
def _clip_of_a_number(a: Any, a_min: Any, a_max: Any) -> Any:
    if not isinstance(a, _NUMBER):
        return None

    def clip(a: Any, a_min: Any, a_max: Any) -> Any:
        if a_min is not None:
            a = max(a, a_min)
        return a if a_max is None else min(a, a_max)

    return clip


@overload(float)
def _float_of_a_truth(value: Any) -> Any:
    def as_float(value: Any) -> Any:
        return 1.0 * value

    return as_float if isinstance(value, types.Boolean) else None


@overload(math.log)
def _log_to_a_base(x: Any, base: Any) -> Any:
    def log(x: Any, base: Any) -> float:
        return math.log(x) / math.log(base)

    return log


@overload(any)
def _any(values: Any) -> Any:
    def any_of(values: Any) -> bool:
        return len([1 for value in values if value]) > 0

    return any_of


@overload(all)
def _all(values: Any) -> Any:
    def all_of(values: Any) -> bool:
        return len([1 for value in values if not value]) == 0

    return all_of
