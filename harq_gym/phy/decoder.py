"""The LDPC decoder: layered belief propagation on 16-bit LLRs, a vector of checks at a time.

An LLR is log P(0)/P(1), in units of 1 / PER_NAT. A check node sends each of its bits the
box-plus of the other bits' messages, which for magnitudes is

    a [+] b = min(a, b) - f(|a - b|) + f(a + b),    f(x) = log(1 + exp(-x)) ~ 0.078 max(3 - x, 0)^2.

Only the least reliable bit gets that. The rest get the box-plus of all, their own input included
(the approximate min* rule of Jones, Valles, Smith and Villasenor, 2003), for a third of the work.

A layer is one row of the base graph. Rows whose extension parity was never received send only
zeros, and are skipped. Decoding stops when the syndrome is zero, after ITERATIONS, or when it has
stalled: in a whole iteration no check's message to its least reliable bit grew by more than STALL.
That is asked of each check and not of their sum, since at high code rates the punctured bits are
recovered a few at a time, each by a single check.
"""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place, inlined
from harq_gym.phy.code import CORE_ROWS, ITERATIONS, PUNCTURED_COLUMNS, Code
from harq_gym.phy.columns import (
    aligned_zeros,
    buffer_span,
    column_stride,
    new_columns,
    padded,
    payload_bits_in,
    repeat,
)
from harq_gym.phy.simd import (
    WIDTH,
    load,
    magnitude,
    maximum,
    minimum,
    reduce_add,
    saturating_sub,
    splat,
    store,
    where_less,
)

PER_NAT = 40  # makes the 0.078 in f a shift by 9 bits
# A bit has at most 30 checks, so these two keep every sum within 16 bits.
MAX_LLR, _MAX_MESSAGE = 200 * PER_NAT, 20 * PER_NAT
STALL = PER_NAT // 4  # costs about 0.01 dB on the shortest codes: see benchmarks/ldpc_decoder.py


class Workspace(NamedTuple):
    """One thread's scratch."""

    posteriors: Array  # each column's LLRs, cyclically shifted for the last row that updated them
    rotation: Array  # by how much
    messages: Array  # check-to-variable, on each edge
    extrinsic: Array  # the magnitude of each check's message to its least reliable bit
    checks: Array  # the current row: see `_variable_to_check`
    sources: Array  # where each edge of the current row finds its posteriors
    rows: Array  # the rows in use
    stall: int


def new_workspace(code: Code, stall: int = STALL) -> Workspace:
    """With a negative `stall`, decoding never counts as stalled."""
    size, edges = padded(code.Z), len(code.column)
    rotation, sources, rows = np.zeros((3, edges), np.int64)
    messages, checks = aligned_zeros(edges * size), aligned_zeros(2 * size)
    extrinsic = aligned_zeros((len(code.first_edge) - 1) * size)
    return Workspace(new_columns(code), rotation, messages, extrinsic, checks, sources, rows, stall)


@compiled_in_place
def decode(code: Code, llrs: Array, payload: Array, work: Workspace) -> int:
    """Hard decisions on the `payload`, from a circular buffer's `llrs`. Returns the iterations."""
    rows = work.rows[: _initialise(code, llrs, work)]
    iterations = 0
    while iterations < ITERATIONS:
        iterations += 1
        growth = splat(0)
        for row in rows:
            growth = maximum(growth, _variable_to_check(code, row, work))
            _check_to_variable(code, row, work)
        growing = reduce_add(where_less(splat(work.stall), growth, splat(1), splat(0)))
        if not growing or _syndrome_is_zero(code, rows, work):
            break

    for column in range(code.systematic):
        start = column * column_stride(code.Z) + _offset(code, work, column, 0)
        posteriors, bits = work.posteriors[start:], payload[column * code.Z :]
        for z in range(payload_bits_in(code, column)):
            bits[z] = posteriors[z] < 0
    return iterations


@inlined
def _initialise(code: Code, llrs: Array, work: Workspace) -> int:
    """Start from the channel LLRs. Lists the rows in use, and returns how many they are."""
    Z, size, used = code.Z, padded(code.Z), 0
    for column in range(code.systematic + len(code.first_edge) - 1):
        start, count = buffer_span(code, column)
        received, row = llrs[start:], column - code.systematic
        if row >= 0:
            any_received = np.int16(row < CORE_ROWS)
            for z in range(Z):
                any_received = np.int16(any_received | received[z])
            if not any_received:
                continue
            work.rows[used] = row
            used += 1
            for at in range(code.first_edge[row] * size, code.first_edge[row + 1] * size, WIDTH):
                store(work.messages, at, splat(0))
            for at in range(row * size, (row + 1) * size, WIDTH):
                store(work.extrinsic, at, splat(0))
        start = column * column_stride(Z)
        for z in range(0, size, WIDTH):  # punctured bits, or else filler bits
            store(work.posteriors, start + z, splat(0 if column < PUNCTURED_COLUMNS else MAX_LLR))
        posteriors = work.posteriors[start:]
        for z in range(count):
            posteriors[z] = received[z]
        repeat(work.posteriors, start, Z)
        work.rotation[column] = 0
    return used


@inlined
def _offset(code: Code, work: Workspace, column: Any, shift: int) -> int:
    offset = shift - work.rotation[column]
    return offset + code.Z * (offset < 0)


@inlined
def _find_sources(code: Code, row: int, work: Workspace) -> tuple[Any, Any]:
    """Fill `work.sources` for a row, and return its range of edges: unsigned, to index faster."""
    begin, end = code.first_edge[row], code.first_edge[row + 1]
    for edge in range(np.uintp(begin), np.uintp(end)):
        column = np.uintp(code.column[edge])
        offset = _offset(code, work, column, code.shift[edge])
        work.sources[edge] = code.column[edge] * column_stride(code.Z) + offset
    return np.uintp(begin), np.uintp(end)


@inlined
def _box_plus(a: Any, b: Any) -> Any:
    low, high, cutoff = minimum(a, b), maximum(a, b), splat(3 * PER_NAT)
    near, far = saturating_sub(cutoff, high - low), saturating_sub(cutoff, high + low)
    return low - ((near * near - far * far + splat(256)) >> splat(9))


@inlined
def _variable_to_check(code: Code, row: int, work: Workspace) -> Any:
    """Replace a row's messages by the variable-to-check ones, and combine those at each check.

    For each check: the least magnitude, the box-plus of the others, and the product of the signs.
    Returns the most that such a box-plus grew since the last iteration, as a vector.
    """
    size, (begin, end) = padded(code.Z), _find_sources(code, row, work)
    growth = splat(0)
    for z in range(0, size, WIDTH):
        least = others = splat(_MAX_MESSAGE)
        signs, at = splat(0), code.first_edge[row] * size + z
        for edge in range(begin, end):
            incoming = load(work.posteriors, work.sources[edge] + z) - load(work.messages, at)
            store(work.messages, at, incoming)
            others = _box_plus(others, maximum(least, magnitude(incoming)))
            least, signs = minimum(least, magnitude(incoming)), signs ^ incoming
            at += size
        growth = maximum(growth, others - load(work.extrinsic, row * size + z))
        store(work.extrinsic, row * size + z, others)
        store(work.checks, z, least)
        store(work.checks, size + z, signs)
    return growth


@inlined
def _check_to_variable(code: Code, row: int, work: Workspace) -> None:
    """Send a row's new check-to-variable messages, and update the posteriors."""
    Z, size, zero = code.Z, padded(code.Z), splat(0)
    begin, end = np.uintp(code.first_edge[row]), np.uintp(code.first_edge[row + 1])
    for z in range(0, size, WIDTH):
        least, others = load(work.checks, z), load(work.extrinsic, row * size + z)
        signs, at = load(work.checks, size + z), code.first_edge[row] * size + z
        of_all = _box_plus(least, others)
        for edge in range(begin, end):
            incoming = load(work.messages, at)
            reliability = where_less(least, magnitude(incoming), of_all, others)
            message = where_less(signs ^ incoming, zero, zero - reliability, reliability)
            store(work.messages, at, message)
            target = code.column[edge] * column_stride(Z) + z
            store(work.posteriors, target, incoming + message)
            store(work.posteriors, target + Z, incoming + message)
            at += size
    for edge in range(begin, end):
        work.rotation[np.uintp(code.column[edge])] = code.shift[edge]


@inlined
def _syndrome_is_zero(code: Code, rows: Array, work: Workspace) -> bool:
    for row in rows:
        begin, end = _find_sources(code, row, work)
        syndrome = splat(0)
        for z in range(0, padded(code.Z), WIDTH):
            signs = splat(0)
            for edge in range(begin, end):
                signs = signs ^ load(work.posteriors, work.sources[edge] + z)
            syndrome = syndrome | signs
        if reduce_add(syndrome >> splat(15)):
            return False
    return True
