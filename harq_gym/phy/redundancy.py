"""The redundancy version: k0, where in its circular buffer a packet's next transmission starts.

TS 38.212 (5.4.2.1) offers four, which `redundancy="nr"` takes in turn. By default k0 is free. For
each segment of the buffer the transmitter estimates the information per bit that the receiver is
still `missing`, from 1 for bits never sent to 0 for bits that arrived without noise. A first
transmission starts at 0, as the standard's does. A later one starts at the segment that maximises

    the sum, over the bits it would send, of   weight * missing^2 * the bit level's information.

So it goes on round the buffer after a fair block, and goes back over what a deep fade took.

A transmission's normalised mutual information (NMI) is the accumulated mutual information (AMI)
that it added, over the most it could have. Where the feedback leaves that open, the estimate takes
the value nearest to `assumed_nmi` that the feedback allows.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.phy.code import CORE_ROWS, PUNCTURED_COLUMNS, Code
from harq_gym.phy.qam import pam_points

SEGMENTS = 200
_TYPICAL_NMI = 0.7
_EXTENSION_WEIGHT = (0.6, 0.42)  # from its start to its end; payload and core parity weigh 1
_NMI_STEPS = 32


class Selector(NamedTuple):
    """The tables that choose k0 for one code and constellation, and one thread's scratch."""

    buffer: int  # bits
    weight: Array  # of each segment
    information: Array  # in one bit of each level, at even steps of the NMI
    cumulative: Array
    scores: Array


def standard_starts(code: Code) -> Array:
    """k0 of the redundancy versions 0, 2, 3 and 1 (Table 5.4.2.1-2), not counting filler bits."""
    starts = code.Z * np.array((0, 33, 56, 17) if code.systematic == 22 else (0, 25, 43, 13))
    first_filler, fillers = (
        code.payload - PUNCTURED_COLUMNS * code.Z,
        code.systematic * code.Z - code.payload,
    )
    return starts - np.clip(starts - first_filler, 0, fillers)


@inlined
def following_version(starts: Array, start: int) -> int:
    for turn in range(len(starts) - 1):
        if starts[turn] == start:
            return starts[turn + 1]
    return starts[0]


def new_selector(code: Code, bits_per_symbol: int) -> Selector:
    middles = (np.arange(SEGMENTS) + 0.5) * code.buffer / SEGMENTS
    extension = code.payload + (CORE_ROWS - PUNCTURED_COLUMNS) * code.Z
    weight = np.interp(middles, [extension, code.buffer], _EXTENSION_WEIGHT, left=1.0)
    cumulative, scores = np.zeros(2 * SEGMENTS + 1), np.zeros(SEGMENTS)
    return Selector(code.buffer, weight, level_information(bits_per_symbol), cumulative, scores)


@cache
def level_information(bits_per_symbol: int) -> Array:
    """The mutual information of one bit of each level, at even steps of that of a symbol."""
    levels = bits_per_symbol // 2
    points, labels = pam_points(levels), np.arange(2**levels)
    noise, weight = np.polynomial.hermite.hermgauss(24)
    gain = np.sqrt(np.geomspace(1e-3, 8 * 4.0**levels, 96))[:, None, None, None]
    # Axes: SNR, the point sent, the point considered, the noise.
    likelihood = np.exp(-((gain * (points[:, None] - points)[..., None] + noise) ** 2))

    def information(same: Array) -> Array:
        posterior = (likelihood * same[..., None]).sum(axis=2) / likelihood.sum(axis=2)
        return np.log2(posterior / same.mean()).mean(axis=1) @ weight / np.sqrt(np.pi)

    bits = labels >> np.arange(levels)[::-1, None] & 1
    nmi, steps = information(np.eye(len(points))) / levels, np.linspace(0, 1, _NMI_STEPS + 1)
    return np.array([np.interp(steps, nmi, information(bit[:, None] == bit)) for bit in bits])


@inlined
def assumed_nmi(payload: int, sent: int) -> float:
    """Of `sent` bits that failed. They brought under about 1.1 payloads, so say half of that."""
    return min(_TYPICAL_NMI, 0.55 * payload / sent)


@inlined
def _information(selector: Selector, level: int, nmi: float) -> float:
    if not 0 <= level < len(selector.information):
        return 0.0
    position = min(max(nmi, 0.0), 1.0) * _NMI_STEPS
    row, below = selector.information[level], min(int(position), _NMI_STEPS - 1)
    return row[below] + (position - below) * (row[below + 1] - row[below])


@compiled_in_place
def record(selector: Selector, missing: Array, start: int, symbols: int, nmi: float) -> None:
    """Take a transmission from bit `start` off what is `missing`."""
    per_bit = SEGMENTS / selector.buffer
    for level in range(len(selector.information)):
        low = (start + 2 * symbols * level) * per_bit
        high, information = low + 2 * symbols * per_bit, _information(selector, level, nmi)
        for index in range(int(low), int(high) + 1):
            missing[index % SEGMENTS] *= 1 - information * (min(high, index + 1) - max(low, index))


@compiled_in_place
def choose_start(selector: Selector, missing: Array, symbols: int) -> int:
    """k0 for a retransmission of so many symbols."""
    cumulative, scores, so_far = selector.cumulative, selector.scores, 0.0
    for index in range(SEGMENTS):
        so_far += selector.weight[index] * missing[index] * missing[index]
        cumulative[index + 1], scores[index] = so_far, 0.0
    for index in range(SEGMENTS):
        cumulative[SEGMENTS + index + 1] = so_far + cumulative[index + 1]
    # Each level sends a run of bits, whose sum is the difference of `cumulative` at its two ends.
    for end in range(len(selector.information) + 1):
        step = _information(selector, end - 1, _TYPICAL_NMI)
        step -= _information(selector, end, _TYPICAL_NMI)
        whole, part = divmod(end * 2 * symbols * SEGMENTS / selector.buffer, 1.0)
        sums = cumulative[int(whole) % SEGMENTS :]
        for index in range(SEGMENTS):
            scores[index] += step * (sums[index] + part * (sums[index + 1] - sums[index]))
    best = 0
    for index in range(SEGMENTS):
        if scores[index] > scores[best] + 1e-9:  # rounding must not break a tie
            best = index
    return best * selector.buffer // SEGMENTS
