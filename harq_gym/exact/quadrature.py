"""The SNR's law as running totals, from which any range of SNRs gets its probability and means."""

from typing import NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.exact.gains import carried
from harq_gym.link.fading import Measured
from harq_gym.link.parameters import Link

# A row holds an SNR, and up to it the probability, the integral of C and that of log2(1 + snr).
SNR, BELOW, CARRIED, GAUSSIAN = range(4)

_KNOTS = 2**12
_MOST_BITS = 48  # of log2(1 + snr): far beyond any link
_NEGLIGIBLE = 1e-12
_AIMED_FAILURES = (1e-5, 1e-3, 0.01, 0.04, 0.1, 0.2, 0.35, 0.55, 0.8)
_MOST_AIMS = 48
_AIM_MARGIN = 1e-6  # so that a measured SNR itself still decodes


class Quadrature(NamedTuple):
    knots: Array  # rows close enough to interpolate between; a measured SNR has two
    bins: Array  # the rows that end the ranges which each count as one SNR
    aims: Array  # SNRs above which it may be best to have the head decode


def quadrature(link: Link, bins: int) -> Quadrature:
    law, curve = link.parts.fading, link.parts.input.curve
    if isinstance(law, Measured):
        values = link.parts.channel.scale * 10 ** (law.values_db / 10)
        snr = np.r_[0, np.repeat(values, 2)]
        below = np.r_[0, 0, np.repeat(np.cumsum(law.counts) / law.counts.sum(), 2)[:-1]]
    else:
        snr, below = _smooth_knots(link)
    mass, middle = np.diff(below), (snr[1:] + snr[:-1]) / 2
    totals = (np.r_[0, np.cumsum(mass * carried(middle, each))] for each in (curve, None))
    knots = np.column_stack([snr, below, *totals])
    knots = np.vstack([knots, [np.inf, *knots[-1, BELOW:]]])

    if isinstance(law, Measured) and len(values) <= max(bins, _MOST_AIMS):
        ends, aims = np.arange(2, len(snr) - 1, 2), values
    else:
        ends = _bin_ends(snr, below, curve, bins, superposed=link.joint != "ts")
        failures = np.linspace(0, 0.9, _MOST_AIMS) if isinstance(law, Measured) else _AIMED_FAILURES
        aims = np.unique(snr[np.searchsorted(below, failures, side="right")])
    return Quadrature(knots, knots[np.r_[ends, -1]], aims * (1 - _AIM_MARGIN))


def _smooth_knots(link: Link) -> tuple[Array, Array]:
    """Half are even in log2(1 + snr), over the range that matters, and half in probability."""
    cdf = link.parts.channel.cdf
    bits = np.r_[0, np.geomspace(1e-12, _MOST_BITS, 2 * _KNOTS)]
    below = cdf(np.exp2(bits) - 1)
    top = bits[min(np.searchsorted(below, 1 - _NEGLIGIBLE), len(bits) - 1)]
    rank = below + np.minimum(bits / top, 1)
    last = np.searchsorted(bits, top) + 1
    snr = np.exp2(np.interp(np.linspace(0, 2, _KNOTS), rank[:last], bits[:last])) - 1
    return snr, np.r_[0, np.maximum.accumulate(cdf(snr[1:-1])), 1]


def _bin_ends(snr: Array, below: Array, curve: Array | None, bins: int, superposed: bool) -> Array:
    """Bins as dense as the cube root of the density, which loses the least variance."""
    # Time sharing gains by C. A superposed layer still gains where that has saturated.
    bits = carried(snr, curve) + carried(snr, None) * (2.0 if superposed else 0.05)
    steps = np.unique(np.searchsorted(below + bits / bits[-1], np.linspace(0, 2, 8 * bins)[:-1]))
    steps = np.r_[steps, len(snr) - 1]
    rank = np.cumsum(np.cbrt(np.diff(below[steps]) * np.diff(bits[steps]) ** 2))
    ends = steps[1:][np.searchsorted(rank, rank[-1] * np.arange(1, bins) / bins)]
    return np.unique(np.searchsorted(snr, snr[ends], side="right") - 1)
