"""The redundancy version: where in its circular buffer a packet's next transmission starts.

The transmitter keeps an account of how much of each stretch of the buffer the receiver is still
`missing`, from 1 for bits never sent to 0 for bits that arrived clean. A first transmission starts
at 0, as the standard's does. A later one starts at the stretch that maximises

    the sum, over the bits it would send, of   worth * missing^2 * what a bit of that level carries.

So it goes on round the buffer after a fair block, and goes back over what a deep fade took.

A transmission's *load* is the AMI that it added, over the most it could have. Where the feedback
leaves that open, the account takes the value nearest to `assumed_load` that the feedback allows.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from harq_gym._compiled import compiled_in_place, inlined
from harq_gym._types import Array
from harq_gym.phy.code import CORE_ROWS, PUNCTURED_COLUMNS, Code
from harq_gym.phy.qam import pam_points

STRETCHES = 200
_USUAL_LOAD = 0.7
_EXTENSION_WORTH = (0.6, 0.42)  # from its start to its end; payload and core parity are worth 1
_LOAD_STEPS = 32


class Rule(NamedTuple):
    """The rule's tables for one code and constellation, and one thread's scratch."""

    buffer: int  # bits
    worth: Array  # of each stretch
    carried: Array  # by one bit of each level, at even steps of the load
    running: Array
    scores: Array


def new_rule(code: Code, bits_per_symbol: int) -> Rule:
    middles = (np.arange(STRETCHES) + 0.5) * code.buffer / STRETCHES
    extension = code.payload + (CORE_ROWS - PUNCTURED_COLUMNS) * code.Z
    worth = np.interp(middles, [extension, code.buffer], _EXTENSION_WORTH, left=1.0)
    carried = level_information(bits_per_symbol)
    return Rule(code.buffer, worth, carried, np.zeros(2 * STRETCHES + 1), np.zeros(STRETCHES))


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
    load, steps = information(np.eye(len(points))) / levels, np.linspace(0, 1, _LOAD_STEPS + 1)
    return np.array([np.interp(steps, load, information(bit[:, None] == bit)) for bit in bits])


@inlined
def assumed_load(payload: int, sent: int) -> float:
    """Of `sent` bits that failed. They brought under about 1.1 payloads, so say half of that."""
    return min(_USUAL_LOAD, 0.55 * payload / sent)


@inlined
def _carried(rule: Rule, level: int, load: float) -> float:
    if not 0 <= level < len(rule.carried):
        return 0.0
    position = min(max(load, 0.0), 1.0) * _LOAD_STEPS
    row, below = rule.carried[level], min(int(position), _LOAD_STEPS - 1)
    return row[below] + (position - below) * (row[below + 1] - row[below])


@compiled_in_place
def record(rule: Rule, missing: Array, start: int, symbols: int, load: float) -> None:
    """Enter a transmission from bit `start` in the account."""
    per_bit = STRETCHES / rule.buffer
    for level in range(len(rule.carried)):
        low = (start + 2 * symbols * level) * per_bit
        high, carried = low + 2 * symbols * per_bit, _carried(rule, level, load)
        for index in range(int(low), int(high) + 1):
            missing[index % STRETCHES] *= 1 - carried * (min(high, index + 1) - max(low, index))


@compiled_in_place
def choose_start(rule: Rule, missing: Array, symbols: int) -> int:
    """The bit at which a retransmission of so many symbols starts."""
    running, scores, so_far = rule.running, rule.scores, 0.0
    for index in range(STRETCHES):
        so_far += rule.worth[index] * missing[index] * missing[index]
        running[index + 1], scores[index] = so_far, 0.0
    for index in range(STRETCHES):
        running[STRETCHES + index + 1] = so_far + running[index + 1]
    # Each level sends a run of bits, whose sum is the difference of `running` between its two ends.
    for end in range(len(rule.carried) + 1):
        step = _carried(rule, end - 1, _USUAL_LOAD) - _carried(rule, end, _USUAL_LOAD)
        whole, part = divmod(end * 2 * symbols * STRETCHES / rule.buffer, 1.0)
        sums = running[int(whole) % STRETCHES :]
        for index in range(STRETCHES):
            scores[index] += step * (sums[index] + part * (sums[index + 1] - sums[index]))
    best = 0
    for index in range(STRETCHES):
        if scores[index] > scores[best] + 1e-9:  # rounding must not break a tie
            best = index
    return best * rule.buffer // STRETCHES
