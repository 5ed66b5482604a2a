"""Payloads and noise, drawn inside the kernels from a 64-bit counter on each lane.

The generator is SplitMix64, whose n-th number is a hash of the counter plus n steps. So a lane's
numbers vectorise, owe nothing to the thread that draws them, and are copied with one integer.
"""

import math

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.phy.float32 import f32, log, sine

u64 = np.uint64
_STEP = u64(0x9E3779B97F4A7C15)


@inlined
def advanced(counter: int, numbers: int) -> int:
    return counter + u64(numbers) * _STEP  # type: ignore[return-value]


@inlined
def _number(counter: int, index: int) -> np.uint64:
    x = u64(advanced(counter, index))
    x = (x ^ x >> u64(30)) * u64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> u64(27)) * u64(0x94D049BB133111EB)
    return x ^ x >> u64(31)


@compiled_in_place
def draw_bits(counter: int, bits: Array) -> None:
    """Fair bits, from one number for every 64."""
    for word in range((len(bits) + 63) // 64):
        number, part = _number(counter, word), bits[64 * word : 64 * word + 64]
        for index in range(len(part)):
            part[index] = number >> u64(index) & u64(1)


@compiled_in_place
def draw_normals(counter: int, normals: Array) -> None:
    """An even count of standard normals, by Box and Muller from one number for each two."""
    first, second = normals[: len(normals) // 2], normals[len(normals) // 2 :]
    for index in range(len(first)):
        number = _number(counter, index)
        uniform = (f32(np.int32(number >> u64(33))) + f32(0.5)) * f32(2.0**-31)
        radius = np.sqrt(max(f32(-2) * log(uniform), f32(0)))
        angle = f32(np.int32(number)) * f32(math.pi * 2.0**-32)  # on the right half of the circle
        side = f32(1) - f32(np.int32(number >> u64(31) & u64(2)))
        first[index] = radius * sine(angle)
        second[index] = radius * sine(f32(math.pi / 2) - abs(angle)) * side
