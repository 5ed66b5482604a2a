"""The named records that a block reads and writes. Each field has one entry per lane.

Python hands compiled code a table with one row per field, which costs far less than an array each.
The functions here put the names back on, and are the only code that knows a row by its number.
"""

from typing import NamedTuple

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined

__all__ = ["Block", "Counts", "Parameters", "State"]


class Parameters(NamedTuple):
    rate: Array  # of a new packet
    max_rounds: Array
    loss_penalty: Array
    snr_gain: Array  # the lane's mean SNR over the link's
    head_threshold: Array  # the AMI above which that packet decodes, where a receiver sets it
    next_threshold: Array
    per_round: Array  # the observation's 1 / K and 1 / R, kept because a division is slow
    per_bit: Array


class State(NamedTuple):
    """Rounds used, AMI and rate of the head packet and of the next.

    Either k1 > k2, or both are zero. A packet that has not been sent has k = 0 and I = 0.
    """

    k1: Array
    I1: Array
    R1: Array
    k2: Array
    I2: Array
    R2: Array


class Block(NamedTuple):
    """What was sent, and what came of it. All but `reward` are the entries of `info`."""

    snr: Array
    mode: Array
    p: Array
    ack_head: Array
    ack_next: Array
    lost: Array
    reward: Array


class Counts(NamedTuple):
    """What blocks bring, or are expected to."""

    bits: Array  # delivered, per channel use
    delivered: Array  # packets
    lost: Array

    def reward(self, loss_penalty: float) -> Array:
        return self.bits - loss_penalty * self.lost


#: Of the one table that holds its `Parameters`, its `State` and a `Block`.
ROWS = len(Parameters._fields) + len(State._fields) + len(Block._fields)


def idle_state(parameters: Parameters) -> State:
    new = 0 * parameters.rate, 0 * parameters.rate, parameters.rate
    return State(*new, *new)


@inlined
def as_parameters(table: Array) -> Parameters:
    return Parameters(
        table[0], table[1], table[2], table[3], table[4], table[5], table[6], table[7]
    )


@inlined
def as_state(table: Array) -> State:
    return State(table[8], table[9], table[10], table[11], table[12], table[13])


@inlined
def as_block_of_floats(table: Array) -> Block:
    return Block(table[14], table[15], table[16], table[17], table[18], table[19], table[20])


@inlined
def block_rows(reals: Array, integers: Array, acks: Array) -> tuple[Array, ...]:
    """A `Block`'s fields, from tables of three, two and two rows, since they differ in type."""
    return reals[0], integers[0], reals[1], acks[0], acks[1], integers[1], reals[2]
