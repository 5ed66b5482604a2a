"""The mutual information C(snr) of one block, in bits per channel use, and its inverse.

A Gaussian input gives C(snr) = log2(1 + snr). Any other input is a `curve`: its mutual information
at even steps of that Gaussian capacity, joined by straight lines.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.link.fast_math import exp2, log2

POINTS_PER_BIT = 64
_CURVE_BITS = 14  # 42 dB, by when 256-QAM has saturated


@dataclass(frozen=True, eq=False)
class Input:
    """What the transmitter's symbols can carry.

    The simulator reads its `curve` forward, with `capacity`, and the solver backward, with
    `snr_for_capacity`. The curve must rise strictly, and is None for a Gaussian input.
    """

    bits_per_symbol: float
    curve: Array | None

    def carries(self, snrs: Array) -> Array:
        """C of each SNR, for callers outside compiled code."""
        return capacities(snrs, self.curve)


def input_with(bits_per_symbol: float) -> Input:
    """Square QAM, or a Gaussian input for infinitely many bits."""
    gaussian = bits_per_symbol == math.inf
    return Input(bits_per_symbol, None if gaussian else qam_curve(int(bits_per_symbol)))


@inlined
def capacity(snr: float, curve: Array | None) -> float:
    """C(snr)."""
    gaussian = log2(1.0 + snr)
    if curve is None:
        return gaussian
    position = min(gaussian * POINTS_PER_BIT, len(curve) - 1.0)
    below = min(int(position), len(curve) - 2)
    return curve[below] + (position - below) * (curve[below + 1] - curve[below])


@compiled
def capacities(snrs: Array, curve: Array | None) -> Array:
    carried = np.empty(len(snrs))
    for index in range(len(snrs)):
        carried[index] = capacity(snrs[index], curve)
    return carried


@inlined
def snr_for_capacity(bits: float, curve: Array | None) -> float:
    """The SNR above which C(snr) > bits; infinite if the input never carries that much."""
    if curve is not None:
        if bits >= curve[-1]:
            return math.inf
        below = max(int(np.searchsorted(curve, bits)) - 1, 0)
        bits = (below + (bits - curve[below]) / (curve[below + 1] - curve[below])) / POINTS_PER_BIT
    return exp2(bits) - 1.0


@cache
def qam_curve(bits: int) -> Array:
    """The curve of square QAM with `bits` per symbol: twice that of the PAM on one axis."""
    levels = 2 ** (bits // 2)
    points = np.arange(1.0 - levels, levels, 2.0)
    points /= np.sqrt(2 * np.mean(points**2))
    distance = points[:, None, None] - points[None, :, None]
    # The noise on one axis has density exp(-z^2) / sqrt(pi): Gauss-Hermite's weight.
    noise, weight = np.polynomial.hermite.hermgauss(64)

    def equivocation(snr: float) -> float:
        log_ratio = noise**2 - (noise + np.sqrt(snr) * distance) ** 2
        per_point = np.log2(np.exp(log_ratio).sum(axis=1)) @ weight / np.sqrt(np.pi)
        return 2 * per_point.mean()

    snrs = np.exp2(np.arange(1, _CURVE_BITS * POINTS_PER_BIT) / POINTS_PER_BIT) - 1
    missing = np.array([bits, *map(equivocation, snrs)])
    # Ending short of saturation keeps the curve strictly rising, and one block below `bits`.
    return bits - missing[missing > 1e-9]
