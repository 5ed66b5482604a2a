"""The 5G NR LDPC code of one packet: base graph, lifting and filler bits (3GPP TS 38.212, 5.3.2).

A codeword is a row of columns of Z bits: the payload (the standard's K' information bits), filler
bits (zeros), four columns of core parity, and one of extension parity for each further row of the
base graph. The circular buffer (5.4.2.1), which is what can be sent, is the codeword without its
first two columns, which are punctured, and without the filler bits.
"""

import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError

PUNCTURED_COLUMNS, CORE_ROWS = 2, 4
ITERATIONS = 20  # the most that decoding may take
_LIFTING_SETS = (2, 3, 5, 7, 9, 11, 13, 15)  # each times a power of two: Table 5.3.2-1
_MAX_LIFTING = 384
KNOWN_SIONNA = "sionna-no-rt 2.2"
# Of Tables 5.3.2-2 and 5.3.2-3 as read, since a file in another layout could read as another code.
_CHECKSUMS = {1: 0xE357A398, 2: 0xD8297EA1}


class Code(NamedTuple):
    """Check z of a row sums, over the row's edges, bit (z + shift) mod Z of the edge's column."""

    payload: int  # bits
    Z: int  # the lifting size, Z_c
    systematic: int  # columns of payload and filler bits
    buffer: int  # bits in the circular buffer
    first_edge: Array  # of each row, and one past the last
    column: Array  # of each edge, rising within a row
    shift: Array


@cache
def build_code(payload: int, base_graph: int, table: Path) -> Code:
    """`table` is the file that lists the base graph's edges."""
    if base_graph == 1:
        systematic = K_b = 22
    else:
        systematic = 10
        K_b = 10 if payload > 640 else 9 if payload > 560 else 8 if payload > 192 else 6
    Z, lifting_set = min(
        (factor << power, index)
        for index, factor in enumerate(_LIFTING_SETS)
        for power in range(8)
        if payload / K_b <= factor << power <= _MAX_LIFTING
    )
    row, column, *shifts = _edges(base_graph, table).T
    first_edge = np.searchsorted(row, np.arange(row[-1] + 2))
    buffer = payload + (int(row[-1]) + 1 - PUNCTURED_COLUMNS) * Z
    return Code(payload, Z, systematic, buffer, first_edge, column.copy(), shifts[lifting_set] % Z)


@cache
def _edges(base_graph: int, path: Path) -> Array:
    """One line per edge: its row, its column, and its shift in each lifting set."""
    with suppress(ValueError, IndexError):
        table = np.genfromtxt(path, delimiter=";", skip_header=2, filling_values=0, dtype=np.int64)
        table[:, 0] = np.maximum.accumulate(table[:, 0])  # only a row's first edge names it
        if zlib.crc32(table.astype("<i8").tobytes()) == _CHECKSUMS[base_graph]:
            return table
    raise InputError(
        f"{path} does not read as base graph {base_graph} of TS 38.212: use {KNOWN_SIONNA}"
    )
