"""Cutting the SNR axis into intervals that each lead to one state.

Both AMIs rise with the SNR. A *cut* is the SNR at which a packet's AMI passes the top of a cell;
past the last one it is sure to decode. Merging the head's cuts with next's gives the intervals,
and the CDF gives their probabilities. Nothing is sampled.
"""

import math

import numpy as np

from harq_gym._compiled import inlined
from harq_gym._types import Array
from harq_gym.exact.states import BASE, PER_CHANNEL, PER_HEAD, PER_NEXT
from harq_gym.link.modes import SUPERPOSITION
from harq_gym.link.modulation import snr_for_capacity


@inlined
def snr_to_gain(bits: float, mode: int, share: float, jamming: float, curve: Array | None) -> float:
    """The SNR above which a packet that has `share` of the block gains more than `bits`.

    `jamming` is the power of a superposed packet that is still in the signal.
    """
    if share == 0.0:
        return math.inf
    if mode != SUPERPOSITION:
        return snr_for_capacity(bits / share, curve)  # share C(snr) = bits
    sinr = snr_for_capacity(bits, curve)  # share snr / (1 + jamming snr) = sinr
    return sinr / (share - jamming * sinr) if share > jamming * sinr else math.inf


@inlined
def fill_cuts(
    cuts: Array,
    first: int,
    edges: Array,
    ami: float,
    mode: int,
    share: float,
    jamming: float,
    curve: Array | None,
) -> None:
    """The cuts of a packet at `ami`, from cell `first` on, then infinity as an end mark."""
    for cell in range(np.uint64(first), np.uint64(len(edges) - 1)):
        bits = max(edges[cell + np.uint64(1)] - ami, 0.0)
        cuts[cell] = snr_to_gain(bits, mode, share, jamming, curve)
    cuts[len(edges) - 1] = math.inf


@inlined
def successor(route: Array, ack_next: int, b: int, i: int, j: int) -> int:
    """The state reached in channel state b and cells (i, j), given the head's half of a route."""
    return (
        route[ack_next, BASE]
        + b * route[ack_next, PER_CHANNEL]
        + i * route[ack_next, PER_HEAD]
        + j * route[ack_next, PER_NEXT]
    )
