"""A logarithm and an exponential that compile to vector instructions, as libm's do not."""

import math

import numpy as np

from harq_gym._compiled import compiled, inlined
from harq_gym._types import Array

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MANTISSA_BITS = 52
# ln m = 2 atanh z = 2 (z + z^3/3 + ...), with |z| < 0.172: ten terms reach double precision.
_LOG_SERIES = tuple(2 / math.log(2) / power for power in range(1, 20, 2))
# 2^f for |f| <= 1/2, highest power first.
_EXP_SERIES = tuple(math.log(2) ** power / math.factorial(power) for power in range(13, -1, -1))


@inlined
def log2(x: float) -> float:
    """log2(x) for finite x >= 1, within a few units in the last place; exact at powers of two."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    # Estrin's scheme: its short chains of dependent steps run twice as fast as Horner's one.
    c, z2 = _LOG_SERIES, z * z
    z4 = z2 * z2
    low = (c[0] + c[1] * z2) + (c[2] + c[3] * z2) * z4
    middle = (c[4] + c[5] * z2) + (c[6] + c[7] * z2) * z4
    series = low + (middle + (c[8] + c[9] * z2) * (z4 * z4)) * (z4 * z4)
    return float(np.int32(exponent) + z * series)


@compiled
def one_minus_exp(x: Array) -> Array:
    """1 - exp(-x) for each x >= 0 of a flat array, to about 1e-16."""
    result = np.empty_like(x)
    for index in range(len(x)):
        power = -min(x[index], 50.0) / math.log(2)
        whole = np.floor(power + 0.5)
        series = 0.0
        for coefficient in _EXP_SERIES:
            series = series * (power - whole) + coefficient
        two_to_whole = np.int64((np.int32(whole) + 1023) << _MANTISSA_BITS).view(np.float64)
        result[index] = 1.0 - series * two_to_whole
    return result
