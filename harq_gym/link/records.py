"""The named records that a block reads and writes. Each field has one entry per lane.

Python hands compiled code a table with one row per field, which costs far less than an array each.
The functions here put the names back on, and are the only code that knows a row by its number.
"""

from typing import NamedTuple

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined

__all__ = ["Block", "Counts", "Parameters", "RateBlock", "State"]


SNR, REPORT, NEXT_REPORT = range(3)  # the rows that a channel with reports draws


class Parameters(NamedTuple):
    rate: Array  # of a new packet
    max_rounds: Array
    loss_penalty: Array
    snr_gain: Array  # the lane's mean SNR over the link's
    head_threshold: Array  # the AMI above which that packet decodes, where a receiver sets it
    next_threshold: Array
    per_round: Array  # the observation's 1 / K and 1 / R, kept because a division is slow
    per_bit: Array
    scratch: Array = None  # type: ignore[assignment]  # which old pickles lack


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


class RateBlock(NamedTuple):
    """A `Block` under link adaptation. All but `reward` and `next_report` are in `info`."""

    snr: Array
    mode: Array
    p: Array
    ack_head: Array
    ack_next: Array
    lost: Array
    reward: Array
    report: Array  # the SNR that the transmitter was told to expect
    rate_index: Array
    rate_head: Array  # 0 for a packet that is not in the block
    rate_next: Array
    next_report: Array  # as drawn, before the lane's `snr_gain`


class Counts(NamedTuple):
    """What blocks bring, or are expected to."""

    bits: Array  # delivered, per channel use
    delivered: Array  # packets
    lost: Array

    def reward(self, loss_penalty: float) -> Array:
        return self.bits - loss_penalty * self.lost


#: Of the one table that holds its `Parameters`, its `State` and a block.
ROWS = len(Parameters._fields) + len(State._fields) + len(RateBlock._fields) - 1  # no next_report


def idle_state(parameters: Parameters) -> State:
    new = 0 * parameters.rate, 0 * parameters.rate, parameters.rate
    return State(*new, *new)


@inlined
def as_parameters(table: Array) -> Parameters:
    return Parameters(
        table[0], table[1], table[2], table[3], table[4], table[5], table[6], table[7], table[25]
    )


@inlined
def as_state(table: Array) -> State:
    return State(table[8], table[9], table[10], table[11], table[12], table[13])


@inlined
def as_block_of_floats(table: Array) -> Block:
    return Block(table[14], table[15], table[16], table[17], table[18], table[19], table[20])


@inlined
def as_rate_block_of_floats(table: Array, next_report: Array) -> RateBlock:
    return RateBlock(
        table[14], table[15], table[16], table[17], table[18], table[19], table[20],
        table[21], table[22], table[23], table[24], next_report,
    )  # fmt: skip


@inlined
def rate_block_rows(reals: Array, integers: Array, acks: Array) -> tuple[Array, ...]:
    """Those of a `RateBlock` but the last, from tables of six, three and two rows."""
    return (*block_rows(reals, integers, acks), reals[3], integers[2], reals[4], reals[5])


@inlined
def block_rows(reals: Array, integers: Array, acks: Array) -> tuple[Array, ...]:
    """A `Block`'s fields, from tables of three, two and two rows, since they differ in type."""
    return reals[0], integers[0], reals[1], acks[0], acks[1], integers[1], reals[2]
