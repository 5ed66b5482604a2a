"""Whether a noiseless first transmission decodes, by peeling: belief propagation on erasures.

Without noise a bit is either known or erased, and a check recovers a bit when that is its only
erased one. The rows take their turns as in `decoder`, so this ends where that does. At high code
rates a short code can be left with a stopping set among its punctured bits, which no SNR cures.

A column's erasures are the bits of one Python integer, so nothing needs compiling.
"""

import math
from itertools import pairwise

from harq_gym.phy.code import CORE_ROWS, ITERATIONS, PUNCTURED_COLUMNS, Code


def erased_payload_bits(code: Code, sent: int) -> int:
    """How many stay unknown, given the buffer's first `sent` bits."""
    if sent < code.payload:
        return code.payload - sent  # at the least
    Z, ones = code.Z, (1 << code.Z) - 1
    first_edge = code.first_edge.tolist()
    edges = list(zip(code.column.tolist(), code.shift.tolist(), strict=True))
    parity_sent = sent - (code.payload - PUNCTURED_COLUMNS * Z)
    used = max(math.ceil(parity_sent / Z), CORE_ROWS)
    rows = [edges[begin:end] for begin, end in pairwise(first_edge[: used + 1])]

    erased = [ones if column < PUNCTURED_COLUMNS else 0 for column in range(code.systematic)]
    erased += [ones & ones << max(parity_sent - row * Z, 0) for row in range(len(rows))]

    def rotated(bits: int, shift: int) -> int:
        return (bits | bits << Z) >> shift & ones

    for _ in range(ITERATIONS):
        for row in rows:
            unknown = [(column, shift) for column, shift in row if erased[column]]
            at_least_one = at_least_two = 0
            for column, shift in unknown:
                checks = rotated(erased[column], shift)
                at_least_two |= at_least_one & checks
                at_least_one |= checks
            for column, shift in unknown:
                erased[column] &= rotated(at_least_two, Z - shift)
            if not any(erased[:PUNCTURED_COLUMNS]):
                return 0
    return sum(bits.bit_count() for bits in erased[:PUNCTURED_COLUMNS])
