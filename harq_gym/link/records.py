"""The named records that a block reads and writes.

A *lane* is one copy of the link, and a vector environment steps many lanes at once. Every field of
every record here is an array with one entry per lane.

Handing compiled code thirty arrays would take longer than the step itself. So Python hands it a
few two-dimensional *tables*, with a row for each field, and the functions at the end of this file
turn the rows back into records. No other code knows which row holds what.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined

__all__ = ["Block", "Counts", "LaneParameters", "State"]


class LaneParameters(NamedTuple):
    """What a step needs beside the state and the action. Rates are in bits per symbol."""

    rate: Array  # that a new packet gets
    max_rounds: Array  # K
    loss_penalty: Array
    snr_gain: Array  # the lane's mean SNR over the link's, as a power ratio
    head_threshold: Array  # the AMI above which the head decodes, where a receiver sets it
    next_threshold: Array
    per_round: Array  # 1 / K, kept because the observation needs it and a division is slow
    per_bit: Array  # 1 / the highest rate, for the same reason
    report_gain: Array  # as `snr_gain`, times the report's bias
    next_report: Array  # for the block after this one


class State(NamedTuple):
    """The rounds used k, the accumulated mutual information (AMI) I and the rate R of two packets.

    Packet 1 is the head and packet 2 the next. Either k1 > k2, or both are zero and nothing is
    pending. A packet that has not been sent has k = 0 and I = 0. I and R are in bits per symbol.
    """

    k1: Array
    I1: Array
    R1: Array
    k2: Array
    I2: Array
    R2: Array


class Block(NamedTuple):
    """What one block sent, and what came of it. A step returns these as its reward and `info`.

    The last five fields are filled in only under link adaptation.
    """

    snr: Array  # linear
    mode: Array
    p: Array  # the head's share
    ack_head: Array
    ack_next: Array
    lost: Array  # packets: 0 or 1
    reward: Array
    report: Array  # the SNR that the transmitter was told to expect, linear
    rate_index: Array  # of the new packet, or `NO_RATE` if the block has none
    rate_head: Array  # 0 for a packet that is not in the block
    rate_next: Array
    next_cqi: Array  # the index of the report for the block after this one, if reports are CQIs


class Counts(NamedTuple):
    """What blocks bring, or are expected to bring."""

    bits: Array  # delivered, per symbol
    delivered: Array  # packets
    lost: Array  # packets

    def reward(self, loss_penalty: float) -> Array:
        return self.bits - loss_penalty * self.lost


def idle_state(parameters: LaneParameters) -> State:
    """Return the state in which nothing is pending."""
    zero = np.zeros_like(parameters.rate)
    return State(k1=zero, I1=zero, R1=parameters.rate, k2=zero, I2=zero, R2=parameters.rate)


# The rows of the table that lanes keep from step to step: `LaneParameters`, then `State`.
(
    _RATE, _MAX_ROUNDS, _LOSS_PENALTY, _SNR_GAIN, _HEAD_THRESHOLD, _NEXT_THRESHOLD,
    _PER_ROUND, _PER_BIT, _REPORT_GAIN, _NEXT_REPORT,
    _K1, _I1, _R1, _K2, _I2, _R2,
    KEPT_ROWS,
) = range(17)  # fmt: skip

# A `Block` takes three tables, since its fields have three types. These are their rows.
_SNR, _P, _REWARD, _REPORT, _RATE_HEAD, _RATE_NEXT, REAL_ROWS = range(7)
_MODE, _LOST, _RATE_INDEX, _NEXT_CQI, INTEGER_ROWS = range(5)
_ACK_HEAD, _ACK_NEXT, BOOLEAN_ROWS = range(3)

#: A single environment has its `Block` in spare rows of the kept table, to save passing three more.
ALL_ROWS = KEPT_ROWS + REAL_ROWS + INTEGER_ROWS + BOOLEAN_ROWS


@inlined
def as_parameters(table: Array) -> LaneParameters:
    return LaneParameters(
        rate=table[_RATE],
        max_rounds=table[_MAX_ROUNDS],
        loss_penalty=table[_LOSS_PENALTY],
        snr_gain=table[_SNR_GAIN],
        head_threshold=table[_HEAD_THRESHOLD],
        next_threshold=table[_NEXT_THRESHOLD],
        per_round=table[_PER_ROUND],
        per_bit=table[_PER_BIT],
        report_gain=table[_REPORT_GAIN],
        next_report=table[_NEXT_REPORT],
    )


@inlined
def as_state(table: Array) -> State:
    return State(
        k1=table[_K1], I1=table[_I1], R1=table[_R1], k2=table[_K2], I2=table[_I2], R2=table[_R2]
    )


@inlined
def as_block(reals: Array, integers: Array, booleans: Array) -> Block:
    return Block(
        snr=reals[_SNR],
        mode=integers[_MODE],
        p=reals[_P],
        ack_head=booleans[_ACK_HEAD],
        ack_next=booleans[_ACK_NEXT],
        lost=integers[_LOST],
        reward=reals[_REWARD],
        report=reals[_REPORT],
        rate_index=integers[_RATE_INDEX],
        rate_head=reals[_RATE_HEAD],
        rate_next=reals[_RATE_NEXT],
        next_cqi=integers[_NEXT_CQI],
    )


@inlined
def block_in_spare_rows(table: Array) -> Block:
    """Return the `Block` that lies after the kept rows. All its fields are then floats."""
    reals = table[KEPT_ROWS:]
    integers = reals[REAL_ROWS:]
    booleans = integers[INTEGER_ROWS:]
    return as_block(reals, integers, booleans)
