"""Drawing reports and the SNRs that follow them, in vector instructions.

The phase of r does not matter, so with A = rho^2 |r|^2, B = (1 - rho^2) |w|^2 and a uniform angle,

    |rho r + sqrt(1 - rho^2) w|^2 = A + B + 2 sqrt(A B) cos(angle).
"""

import math

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import CompiledWhenBusy, inlined
from harq_gym.link.channel import NEXT_REPORT, REPORT, SNR
from harq_gym.link.fast_math import cos_pi, log2

_LN_2 = math.log(2)


@inlined
def _exponential(uniform: float) -> float:
    return -_LN_2 * log2(1.0 - uniform)


@inlined
def _last_bits(uniform: float) -> float:
    """The last 21 of its 53 bits, as a uniform of their own: a third draw would cost a tenth."""
    return uniform * 2.0**32 - np.floor(uniform * 2.0**32) + 2.0**-22


def _from_uniforms(
    uniforms: Array, first_report: Array, rho: float, mean: float, rows: Array
) -> None:
    """Fill `rows`, of shape (blocks, 3, lanes), from `uniforms`, of shape (blocks, 2, lanes)."""
    lanes = len(first_report)
    known = rho * rho  # the part of the block's power that the report tells of
    unknown = mean * (1 - rho * rho)
    for block in range(len(rows)):
        of_r = uniforms[block, 0]
        of_w = uniforms[block, 1]
        snr = rows[block, SNR]
        report = rows[block, REPORT]
        next_report = rows[block, NEXT_REPORT]
        before = rows[block - 1, NEXT_REPORT] if block else first_report
        spare = report  # short loops run fastest, and this row is free until the last
        for lane in range(lanes):
            next_report[lane] = mean * _exponential(of_r[lane])
        for lane in range(lanes):
            snr[lane] = unknown * _exponential(of_w[lane])
        for lane in range(lanes):
            spare[lane] = _last_bits(of_w[lane])
        for lane in range(lanes):
            spare[lane] = cos_pi(spare[lane])
        for lane in range(lanes):
            A = known * before[lane]
            B = snr[lane]
            snr[lane] = abs(A + B + 2 * np.sqrt(A * B) * spare[lane])
        for lane in range(lanes):
            report[lane] = before[lane]


from_uniforms = CompiledWhenBusy(_from_uniforms, "rows")
