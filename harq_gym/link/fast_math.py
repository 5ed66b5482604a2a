"""A logarithm, an exponential and a cosine that compile to vector instructions, unlike libm's."""

import math

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MANTISSA_BITS = 52
# ln m = 2 atanh z = 2 (z + z^3/3 + ...), with |z| < 0.172: ten terms reach double precision.
_LOG_SERIES = tuple(2 / math.log(2) / power for power in range(1, 20, 2))
# (2^f - 1) / f for |f| <= 1/2.
_EXP_SERIES = tuple(math.log(2) ** power / math.factorial(power) for power in range(1, 14))
# sin(pi f) / f for |f| <= 1/2, in powers of f^2.
_SIN_SERIES = tuple((-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(1, 17, 2))
_LOG2_E = 1 / math.log(2)


@inlined
def log2(x: float) -> float:
    """log2(x) for finite x > 0, within a few units in the last place; exact at powers of two."""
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


@inlined
def exp2(x: float) -> float:
    """2^x for x >= -1000, within a few units in the last place; exact at whole numbers."""
    whole = np.floor(min(x, 1024.0) + 0.5)
    c, f = _EXP_SERIES, min(x, 1024.0) - whole
    f2 = f * f
    f4 = f2 * f2
    low = (c[0] + c[1] * f) + (c[2] + c[3] * f) * f2
    middle = (c[4] + c[5] * f) + (c[6] + c[7] * f) * f2
    high = (c[8] + c[9] * f) + (c[10] + c[11] * f) * f2
    rest = low + (middle + (high + c[12] * f4) * f4) * f4
    two_to_whole = np.int64((np.int64(np.int32(whole)) + 1023) << _MANTISSA_BITS).view(np.float64)
    return float((1.0 + f * rest) * two_to_whole)  # 1024 gives the bits of infinity


@inlined
def cos_pi(x: float) -> float:
    """cos(pi x) for x from 0 to 1, to 1e-11."""
    c, f = _SIN_SERIES, 0.5 - x
    f2 = f * f
    f4 = f2 * f2
    low = (c[0] + c[1] * f2) + (c[2] + c[3] * f2) * f4
    return f * (low + ((c[4] + c[5] * f2) + (c[6] + c[7] * f2) * f4) * (f4 * f4))


@compiled
def one_minus_exp(x: Array) -> Array:
    """1 - exp(-x) for each x >= 0 of a flat array, to about 1e-16."""
    result = np.empty(len(x))
    for index in range(len(x)):
        result[index] = 1.0 - exp2(-min(x[index], 50.0) * _LOG2_E)
    return result
