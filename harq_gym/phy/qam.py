"""One transmission: rate matching, Gray QAM, the channel, and exact LLRs into the soft buffer.

Square QAM is a PAM on each axis, and the receiver knows the gain, so S symbols are 2 S real ones:

    y = sqrt(snr) x + noise,    noise ~ Normal(0, 1/2).

Rate matching (TS 38.212, 5.4.2) selects bits from the circular buffer, from k0 = `start` on. Its
interleaver writes them by rows and reads a symbol from each column. So the first 2 S bits choose
the signs, the best protected bit level; the next 2 S the level below; and so on. Within a level
the first S go in phase and the others in quadrature.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.phy.decoder import MAX_LLR, PER_NAT
from harq_gym.phy.float32 import f32, gaussian, log


class Modem(NamedTuple):
    """A constellation, and one thread's scratch."""

    points: Array  # the PAM's amplitude for each label, whose highest bit is level 0
    bits: Array
    received: Array
    weight: Array
    likelihoods: Array  # of each level's bit being 0 and 1
    llrs: Array


@cache
def pam_points(levels: int) -> Array:
    """One axis of the QAM of TS 38.211 (5.1), whose symbols have unit mean power."""
    labels, amplitude = np.arange(2**levels), np.zeros(2**levels)
    for place in range(levels):
        amplitude = (1 - 2 * (labels >> place & 1)) * (2**place - amplitude)
    return amplitude / np.sqrt(2 * np.mean(amplitude**2))


def new_modem(bits_per_symbol: int, symbols: int) -> Modem:
    levels, size = bits_per_symbol // 2, 2 * symbols
    return Modem(
        points=pam_points(levels).astype(f32),
        bits=np.zeros(levels * size, np.uint8),
        received=np.zeros(size, f32),
        weight=np.zeros(size, f32),
        likelihoods=np.zeros((2 * levels, size), f32),
        llrs=np.zeros(levels * size, np.int16),
    )


@compiled_in_place
def transmit(
    buffer: Array, start: int, snr: float, noise: Array, soft: Array, modem: Modem
) -> None:
    """Send the circular `buffer` from `start` on, and add what arrives to the LLRs `soft`.

    `noise` holds a standard normal for each axis of each symbol, and so says how many there are.
    """
    size, levels = len(noise), len(modem.likelihoods) // 2
    done = 0
    while done < size * levels:
        source, bits = buffer[(start + done) % len(buffer) :], modem.bits[done : size * levels]
        for index in range(min(len(source), len(bits))):
            bits[index] = source[index]
        done += len(source)

    gain = f32(math.sqrt(min(snr, 1e6)))  # more would change no LLR, and drown the noise's digits
    _modulate(gain, noise, levels, modem)
    _demap(gain, size, levels, modem)

    done = 0
    while done < size * levels:
        target, llrs = soft[(start + done) % len(soft) :], modem.llrs[done : size * levels]
        for index in range(min(len(target), len(llrs))):
            summed = np.int16(target[index] + llrs[index])
            target[index] = min(max(summed, np.int16(-MAX_LLR)), np.int16(MAX_LLR))
        done += len(target)


@inlined
def _modulate(gain: float, noise: Array, levels: int, modem: Modem) -> None:
    size, y = len(noise), modem.received
    for index in range(size):
        y[index] = 0
    for place in range(levels):
        bits, step = modem.bits[(levels - 1 - place) * size :], f32(1 << place)
        for index in range(size):
            y[index] = (f32(1) - f32(2) * f32(bits[index])) * (step - y[index])
    unit = gain * f32(math.sqrt(1.5 / ((1 << 2 * levels) - 1)))
    for index in range(size):
        y[index] = unit * y[index] + f32(math.sqrt(0.5)) * noise[index]


@inlined
def _demap(gain: float, size: int, levels: int, modem: Modem) -> None:
    y, weight = modem.received, modem.weight
    for row in range(2 * levels):
        likelihood = modem.likelihoods[row]
        for index in range(size):
            likelihood[index] = 0
    for label in range(len(modem.points)):
        point = gain * modem.points[label]
        for index in range(size):
            weight[index] = gaussian(y[index] - point)
        for level in range(levels):
            likelihood = modem.likelihoods[2 * level + (label >> (levels - 1 - level) & 1)]
            for index in range(size):
                likelihood[index] += weight[index]
    for level in range(levels):
        zero, one = modem.likelihoods[2 * level], modem.likelihoods[2 * level + 1]
        llrs = modem.llrs[level * size :]
        for index in range(size):
            llrs[index] = np.int32(np.rint(f32(PER_NAT) * log(zero[index] / one[index])))
