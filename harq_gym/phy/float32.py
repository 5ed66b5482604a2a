"""Single-precision functions that compile to vector instructions, as libm's do not.

They are good to about 1e-4, far finer than the step of an LLR.
"""

import math
from typing import Any

import numpy as np

from harq_gym._runtime.compiling import inlined

f32: Any = np.float32
_LOG2_E = f32(1 / math.log(2))
_EXP_SERIES = tuple(f32(math.log(2) ** power / math.factorial(power)) for power in range(5))
_SINE_SERIES = tuple(f32((-1) ** term / math.factorial(2 * term + 1)) for term in range(5))
_SQRT_HALF_BITS = int(f32(math.sqrt(0.5)).view(np.int32))
_MANTISSA_BITS = 23


@inlined
def gaussian(distance: float) -> float:
    """exp(-distance^2), but at least 2^-100."""
    x = max(-_LOG2_E * distance * distance, f32(-100))
    whole = np.rint(x)
    c, f = _EXP_SERIES, x - whole
    two_to_whole = np.int32((np.int32(whole) + 127) << _MANTISSA_BITS).view(f32)
    return (c[0] + c[1] * f + (c[2] + c[3] * f + c[4] * (f * f)) * (f * f)) * two_to_whole


@inlined
def log(x: float) -> float:
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    mantissa = np.int32(bits - (exponent << _MANTISSA_BITS)).view(f32)
    z = (mantissa - f32(1)) / (mantissa + f32(1))
    return f32(exponent) * f32(math.log(2)) + z * (f32(2) + f32(2 / 3) * z * z)


@inlined
def sine(x: float) -> float:
    """For |x| <= pi / 2."""
    c, square = _SINE_SERIES, x * x
    return x * (c[0] + square * (c[1] + square * (c[2] + square * (c[3] + square * c[4]))))
