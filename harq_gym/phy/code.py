"""The 5G NR LDPC code of one packet: base graph, lifting and fillers (3GPP TS 38.212, 5.3.2).

A codeword is a row of columns of Z bits: the payload, fillers (zeros), four columns of core parity,
and one more for each further row of the base graph. The circular buffer, which is what can be sent,
is the codeword without its first two columns and without the fillers.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array

PUNCTURED_COLUMNS, CORE_ROWS = 2, 4
ITERATIONS = 20  # the most that decoding may take
_LIFTING_SETS = (2, 3, 5, 7, 9, 11, 13, 15)  # each of these times a power of two
_LARGEST_LIFTING = 384


class Code(NamedTuple):
    """Check z of a row sums, over the row's edges, bit (z + shift) mod Z of the edge's column."""

    payload: int  # bits
    Z: int
    systematic: int  # columns of payload and fillers
    buffer: int  # bits in the circular buffer
    first_edge: Array  # of each row, and one past the last
    column: Array  # of each edge, rising within a row
    shift: Array


@cache
def build_code(payload: int, base_graph: int, table: Path) -> Code:
    """`table` is the file that lists the base graph's edges."""
    if base_graph == 1:
        systematic = filled = 22
    else:
        systematic = 10
        filled = 10 if payload > 640 else 9 if payload > 560 else 8 if payload > 192 else 6
    Z, lifting_set = min(
        (factor << power, index)
        for index, factor in enumerate(_LIFTING_SETS)
        for power in range(8)
        if payload / filled <= factor << power <= _LARGEST_LIFTING
    )
    row, column, *shifts = _edges(table).T
    first_edge = np.searchsorted(row, np.arange(row[-1] + 2))
    buffer = payload + (int(row[-1]) + 1 - PUNCTURED_COLUMNS) * Z
    return Code(payload, Z, systematic, buffer, first_edge, column.copy(), shifts[lifting_set] % Z)


@cache
def _edges(path: Path) -> Array:
    """One line per edge: its row, its column, and its shift in each lifting set."""
    table = np.genfromtxt(path, delimiter=";", skip_header=2, filling_values=0, dtype=np.int64)
    table[:, 0] = np.maximum.accumulate(table[:, 0])  # only a row's first edge names it
    return table
