"""The named records that a block reads and writes. Each field has one entry per lane.

Python hands compiled code a table with one row per field, which costs far less than an array each.
The functions here put the names back on, and are the only code that knows a row by its number.
"""

from typing import NamedTuple

from harq_gym._compiled import inlined
from harq_gym._types import Array


class Parameters(NamedTuple):
    rate: Array
    max_rounds: Array
    loss_penalty: Array
    snr_gain: Array  # the lane's mean SNR over the link's
    head_threshold: Array  # the AMI above which that packet decodes
    next_threshold: Array
    per_round: Array  # 1 / K and 1 / R, kept because a division is slow
    per_bit: Array


class State(NamedTuple):
    """Rounds used and AMI of the head packet and the next. Either k1 > k2, or all is zero."""

    k1: Array
    I1: Array
    k2: Array
    I2: Array


class Block(NamedTuple):
    """What was sent, and what came of it. All but `reward` are the entries of `info`."""

    snr: Array
    mode: Array
    p: Array
    ack_head: Array
    ack_next: Array
    lost: Array
    reward: Array


#: Of the one table that holds its `Parameters`, its `State` and a `Block`.
ROWS = len(Parameters._fields) + len(State._fields) + len(Block._fields)


@inlined
def as_parameters(table: Array) -> Parameters:
    return Parameters(
        table[0], table[1], table[2], table[3], table[4], table[5], table[6], table[7]
    )


@inlined
def as_state(table: Array) -> State:
    return State(table[8], table[9], table[10], table[11])


@inlined
def as_block_of_floats(table: Array) -> Block:
    return Block(table[12], table[13], table[14], table[15], table[16], table[17], table[18])


@inlined
def block_rows(reals: Array, integers: Array, acks: Array) -> tuple[Array, ...]:
    """A `Block`'s fields, from tables of three, two and two rows, since they differ in type."""
    return reals[0], integers[0], reals[1], acks[0], acks[1], integers[1], reals[2]
