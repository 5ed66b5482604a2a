"""A base-2 logarithm that the compiler can run on several lanes at once, as libm's cannot be."""

import math

import numpy as np

from harq_gym._compiled import inlined

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MANTISSA_BITS = 52
# ln m = 2 atanh z = 2 (z + z^3/3 + ...), with |z| < 0.172: ten terms reach double precision.
_SERIES = tuple(2 / math.log(2) / power for power in range(1, 20, 2))


@inlined
def log2(x: float) -> float:
    """log2(x) for finite x >= 1, within a few units in the last place; exact at powers of two."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    # Estrin's scheme: its short chains of dependent steps run twice as fast as Horner's one.
    c, z2 = _SERIES, z * z
    z4 = z2 * z2
    low = (c[0] + c[1] * z2) + (c[2] + c[3] * z2) * z4
    middle = (c[4] + c[5] * z2) + (c[6] + c[7] * z2) * z4
    series = low + (middle + (c[8] + c[9] * z2) * (z4 * z4)) * (z4 * z4)
    return float(np.int32(exponent) + z * series)
