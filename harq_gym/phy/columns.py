"""A codeword's columns, laid out so that a cyclic shift is a plain load.

Each column repeats with period Z over Z + padded(Z) entries, so a load from any offset below Z
finds the column shifted by that offset. Entries past Z do the work of the first ones over again.
"""

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined
from harq_gym.phy.code import PUNCTURED_COLUMNS, Code
from harq_gym.phy.simd import WIDTH, load, store


@inlined
def padded(Z: int) -> int:
    """Z, rounded up to whole vectors."""
    return (Z + WIDTH - 1) // WIDTH * WIDTH


@inlined
def column_stride(Z: int) -> int:
    return 2 * padded(Z) + WIDTH


@inlined
def repeat(columns: Array, start: int, Z: int) -> None:
    """Make the column at `start` periodic, from its first Z entries."""
    step = min(Z, WIDTH)
    for offset in range(start, start + padded(Z), step):
        store(columns, offset + Z, load(columns, offset))


@inlined
def buffer_span(code: Code, column: int) -> tuple[int, int]:
    """Where a column starts in the circular buffer, and how many of its bits are there."""
    if column >= code.systematic:
        return code.payload + (column - code.systematic - PUNCTURED_COLUMNS) * code.Z, code.Z
    if column < PUNCTURED_COLUMNS:
        return 0, 0
    return (column - PUNCTURED_COLUMNS) * code.Z, payload_bits_in(code, column)


@inlined
def payload_bits_in(code: Code, column: int) -> int:
    return min(max(code.payload - column * code.Z, 0), code.Z)


def new_columns(code: Code) -> Array:
    return aligned_zeros((int(code.column.max()) + 1) * column_stride(code.Z))


def aligned_zeros(size: int) -> Array:
    """Vectors that start on a cache line load twice as fast."""
    spare = np.zeros(size + WIDTH, np.int16)
    start = -(spare.ctypes.data // spare.itemsize) % WIDTH
    return spare[start : start + size]
