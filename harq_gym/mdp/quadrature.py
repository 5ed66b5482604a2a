"""The SNR's law as running totals, from which any range of SNRs gets its probability and means."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.channel import ChannelChain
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
    """The tables have one page for each state of the channel, which all have the same SNRs."""

    knots: Array  # rows close enough to interpolate between; a measured SNR has two
    bins: Array  # the rows that end the ranges which each count as one SNR
    channel_after: Array  # the channel state that each bin leads to
    aims: Array  # SNRs above which it may be best to have the head decode


def quadrature(link: Link, bins: int, chain: ChannelChain) -> Quadrature:
    law, carries, edges = link.parts.fading, link.parts.input.carries, chain.edges
    if isinstance(law, Measured):
        values = link.parts.channel.scale * 10 ** (law.values_db / 10)
        snr = np.r_[0, np.repeat(values, 2)]
        pages = np.r_[0, 0, np.repeat(np.cumsum(law.counts) / law.counts.sum(), 2)[:-1]][None]
    else:
        snr = np.sort(np.r_[_smooth_knots(link), edges])
        inner = (np.maximum.accumulate(cdf(snr[1:-1])) for cdf in chain.cdfs)
        pages = np.array([np.r_[0, each, 1] for each in inner])
    below, middle = chain.weights @ pages, np.r_[0, (snr[1:] + snr[:-1]) / 2]
    mass = np.diff(pages, prepend=0)
    totals = (np.cumsum(mass * bits, axis=1) for bits in (carries(middle), np.log2(1 + middle)))
    knots = np.stack(np.broadcast_arrays(snr, pages, *totals), axis=-1)
    knots = np.concatenate([knots, knots[:, -1:]], axis=1)
    knots[:, -1, SNR] = np.inf

    if isinstance(law, Measured) and len(values) <= max(bins, _MOST_AIMS):
        ends, aims = np.arange(2, len(snr) - 1, 2), values
    else:
        ends = _bin_ends(snr, below, carries(snr), bins, superposed=link.joint != "ts")
        failures = np.linspace(0, 0.9, _MOST_AIMS) if isinstance(law, Measured) else _AIMED_FAILURES
        aims = np.unique(snr[np.searchsorted(below, failures, side="right")])
    ends = np.r_[np.union1d(ends, np.searchsorted(snr, edges)), -1]
    channel_after = np.searchsorted(edges, knots[0, ends, SNR])
    return Quadrature(knots, knots.take(ends, axis=1), channel_after, aims * (1 - _AIM_MARGIN))


def _smooth_knots(link: Link) -> Array:
    """Half are even in log2(1 + snr), over the range that matters, and half in probability."""
    cdf = link.parts.channel.cdf
    bits = np.r_[0, np.geomspace(1e-12, _MOST_BITS, 2 * _KNOTS)]
    below = cdf(np.exp2(bits) - 1)
    top = bits[min(np.searchsorted(below, 1 - _NEGLIGIBLE), len(bits) - 1)]
    rank = below + np.minimum(bits / top, 1)
    last = np.searchsorted(bits, top) + 1
    return np.exp2(np.interp(np.linspace(0, 2, _KNOTS), rank[:last], bits[:last])) - 1


def _bin_ends(snr: Array, below: Array, carried: Array, bins: int, superposed: bool) -> Array:
    """Bins as dense as the cube root of the density, which loses the least variance."""
    # Time sharing gains by C. A superposed layer still gains where that has saturated.
    bits = carried + np.log2(1 + snr) * (2.0 if superposed else 0.05)
    steps = np.unique(np.searchsorted(below + bits / bits[-1], np.linspace(0, 2, 8 * bins)[:-1]))
    steps = np.r_[steps, len(snr) - 1]
    rank = np.cumsum(np.cbrt(np.diff(below[steps]) * np.diff(bits[steps]) ** 2))
    ends = steps[1:][np.searchsorted(rank, rank[-1] * np.arange(1, bins) / bins)]
    return np.unique(np.searchsorted(snr, snr[ends], side="right") - 1)
