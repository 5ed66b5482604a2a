"""The rules of one block, forward: from an SNR to an outcome. Everything that simulates runs them.

The state holds the rounds used k, the accumulated mutual information (AMI) I and the rate R of the
head packet and of the next one. Either k1 > k2, or both are zero and nothing is pending. The head
has the share p of the block: 1 in 1P, 0 in a drop. With C(x) = log2(1 + x), and incremental
redundancy, a block adds to the AMIs

    time sharing     head   p C(snr)
                     next   (1-p) C(snr)
    superposition    head   C(p snr / (1 + (1-p) snr))
                     next   C((1-p) snr / (1 + p snr)), or C((1-p) snr) if the head decodes and is
                            removed by successive interference cancellation (SIC)

A packet decodes when its AMI passes its threshold, which on the paper's link is its rate, and then
delivers that rate. Under link adaptation the action also names a rate, for the packet that the
block sends for the first time. `harq_gym.link.inverse` has the same rules from the other end.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.link.action import NO_RATE, Action
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION, TIME_SHARING
from harq_gym.link.modulation import capacity
from harq_gym.link.records import Block, Parameters, RateBlock, State

Packet = tuple[float, float, float]  # k, I, R


@inlined
def head_gain(mode: int, p: float, snr: float, curve: Array | None) -> float:
    time, power, interference = (1.0, p, 1.0 - p) if mode == SUPERPOSITION else (p, 1.0, 0.0)
    return time * capacity(power * snr / (1.0 + interference * snr), curve)


@inlined
def next_gain(mode: int, p: float, snr: float, after_sic: bool, curve: Array | None) -> float:
    time, power, interference = (1.0, 1.0 - p, p) if mode == SUPERPOSITION else (1.0 - p, 1.0, 0.0)
    if after_sic:
        interference = 0.0
    return time * capacity(power * snr / (1.0 + interference * snr), curve)


@compiled
def gains(action: Action, snr: Array, curve: Array | None) -> Array:
    """For callers outside compiled code, three rows: the head's, next's before SIC, and after."""
    rows = np.empty((3, len(snr)))
    for index in range(len(snr)):
        sent = action.mode[index], action.p[index], snr[index]
        rows[0, index] = head_gain(*sent, curve)
        rows[1, index] = next_gain(*sent, False, curve)
        rows[2, index] = next_gain(*sent, True, curve)
    return rows


@inlined
def delivered_bits(R1: Any, R2: Any, ack_head: Any, ack_next: Any) -> Any:
    return R1 * ack_head + R2 * ack_next


@inlined
def settle(
    head: Packet, next_: Packet, new: Packet, mode: int, ack_head: bool, ack_next: bool, K: float
) -> tuple[Packet, Packet, bool]:
    """End a block whose gains the packets hold: the head and next after it, and if one is lost."""
    head = head[0] + 1.0, head[1], head[2]
    next_ = next_[0] if mode == ONE_PACKET else next_[0] + 1.0, next_[1], next_[2]
    # Only the head can expire, since k2 < k1.
    lost = (not ack_head) & ((head[0] == K) | (mode == DROP))
    if ack_next:
        next_ = new
    if ack_head | lost:
        head, next_ = next_, new
    return head, next_, lost


@inlined
def fill(parameters: Parameters, state: State, drawn_snr: Array, block: Block) -> None:
    """Complete a `block` that holds each lane's chosen action, up to the moment it is sent."""
    snr, mode, p = block.snr, block.mode, block.p
    for lane in range(len(snr)):
        snr[lane] = drawn_snr[lane] * parameters.snr_gain[lane]
        # With nothing pending a new packet goes out in 1P whatever the action.
        idle = state.k1[lane] == 0
        mode[lane], p[lane] = ONE_PACKET if idle else mode[lane], 1.0 if idle else p[lane]


@inlined
def assign_rates(
    rates: Array, parameters: Parameters, state: State, drawn_report: Array, block: RateBlock
) -> None:
    """After `fill`, under link adaptation: give the new packet its rate, if there is one."""
    k1, _, R1, k2, _, R2 = state
    for lane in range(len(drawn_report)):
        parameters.rate[lane] = rates[np.uintp(block.rate_index[lane])]
    for lane in range(len(drawn_report)):
        rate, head, next_ = parameters.rate[lane], R1[lane], R2[lane]
        R1[lane], R2[lane] = head if k1[lane] else rate, next_ if k2[lane] else rate
    for lane in range(len(drawn_report)):
        is_new = (k1[lane] == 0) | (k2[lane] == 0) & (block.mode[lane] != ONE_PACKET)
        index = block.rate_index[lane]
        block.rate_index[lane] = index if is_new else NO_RATE
    for lane in range(len(drawn_report)):
        block.report[lane] = drawn_report[lane] * parameters.snr_gain[lane]
    for lane in range(len(drawn_report)):
        block.rate_head[lane] = R1[lane] * (block.mode[lane] != DROP)
        block.rate_next[lane] = R2[lane] * (block.mode[lane] != ONE_PACKET)


@inlined
def send(
    parameters: Parameters,
    curve: Array | None,
    state: State,
    thresholds: tuple[Array, Array],
    block: Block,
    may_superpose: bool,
) -> None:
    """Advance `state` by a filled `block`, and write its ACKs, losses and rewards."""
    k1, I1, R1, k2, I2, R2 = state
    snr, mode, p = block.snr, block.mode, block.p
    head_threshold, next_threshold = thresholds
    # Short loops, rather than one long one, let the processor work on many lanes at once.
    if may_superpose:
        for lane in range(len(snr)):
            I1[lane] += head_gain(mode[lane], p[lane], snr[lane], curve)
        for lane in range(len(snr)):
            after_sic = I1[lane] > head_threshold[lane]
            I2[lane] += next_gain(mode[lane], p[lane], snr[lane], after_sic, curve)
    else:  # 1P and a drop are time sharing with p = 1 and 0, and both gains share one logarithm
        for lane in range(len(snr)):
            share, now = p[lane], snr[lane]
            I1[lane] += head_gain(TIME_SHARING, share, now, curve)
            I2[lane] += next_gain(TIME_SHARING, share, now, True, curve)
    for lane in range(len(snr)):
        block.ack_head[lane] = I1[lane] > head_threshold[lane]
        block.ack_next[lane] = I2[lane] > next_threshold[lane]
    for lane in range(len(snr)):
        block.reward[lane] = delivered_bits(R1[lane], R2[lane], *_acks(block, lane))
    for lane in range(len(snr)):
        head, next_ = (k1[lane], I1[lane], R1[lane]), (k2[lane], I2[lane], R2[lane])
        new, K = (0.0, 0.0, parameters.rate[lane]), parameters.max_rounds[lane]
        head, next_, block.lost[lane] = settle(head, next_, new, mode[lane], *_acks(block, lane), K)
        (k1[lane], I1[lane], R1[lane]), (k2[lane], I2[lane], R2[lane]) = head, next_
    for lane in range(len(snr)):
        block.reward[lane] -= parameters.loss_penalty[lane] * block.lost[lane]


@inlined
def _acks(block: Block, lane: int) -> tuple[bool, bool]:
    return block.ack_head[lane] > 0, block.ack_next[lane] > 0
