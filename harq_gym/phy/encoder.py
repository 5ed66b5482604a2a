"""The LDPC encoder (TS 38.212, 5.3.2). Each row of the base graph gives a column of parity."""

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.phy.code import CORE_ROWS, Code
from harq_gym.phy.columns import buffer_span, column_stride, padded, payload_bits_in, repeat
from harq_gym.phy.simd import WIDTH, load, splat, store


@compiled_in_place
def encode(code: Code, payload: Array, buffer: Array, columns: Array) -> None:
    """Fill the circular `buffer` with the bits that encode `payload`. `columns` is scratch."""
    Z, stride, rows = code.Z, column_stride(code.Z), len(code.first_edge) - 1
    for column in range(code.systematic):
        bits, source = columns[column * stride :], payload[column * Z :]
        for z in range(Z):
            bits[z] = 0
        for z in range(payload_bits_in(code, column)):
            bits[z] = source[z]
        repeat(columns, column * stride, Z)

    # In the sum of the core rows all parity cancels, but for one shifted copy of its first column.
    first, core_edges, shift = code.systematic, code.first_edge[CORE_ROWS], 0
    for edge in range(core_edges):
        if code.column[edge] == first:
            shift ^= code.shift[edge]  # of the three, two are equal
    _sum_edges(code, 0, core_edges, first, first + 1, columns)
    for z in range(0, padded(Z), WIDTH):
        store(columns, first * stride + z, load(columns, (first + 1) * stride + -shift % Z + z))
    repeat(columns, first * stride, Z)

    for row in range(rows):
        if row != CORE_ROWS - 1:  # which holds already
            last = code.first_edge[row + 1] - 1
            unknown = code.column[last]
            _sum_edges(code, code.first_edge[row], last, unknown, unknown, columns)

    for column in range(code.systematic + rows):
        start, count = buffer_span(code, column)
        bits, target = columns[column * stride :], buffer[start:]
        for z in range(count):
            target[z] = bits[z]


@inlined
def _sum_edges(code: Code, begin: int, end: int, known: int, target: int, columns: Array) -> None:
    """Set the column `target` to the sum of those edges whose columns are below `known`."""
    Z, stride = code.Z, column_stride(code.Z)
    for z in range(0, padded(Z), WIDTH):
        parity = splat(0)
        for edge in range(begin, end):
            if code.column[edge] < known:
                parity = parity ^ load(columns, code.column[edge] * stride + code.shift[edge] + z)
        store(columns, target * stride + z, parity)
        store(columns, target * stride + z + Z, parity)
