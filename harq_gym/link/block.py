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
delivers that rate. A head that fails its K-th round, or is dropped, is lost. Under link adaptation
the action also names a rate, for the packet that the block sends for the first time.

SNRs are linear power ratios. Rates, AMIs and rewards are in bits per symbol. `curve` is the mutual
information of a QAM, which then takes the place of C, or None (see `modulation`). Functions that
take records work on all lanes at once, in many short loops, which the processor can vectorise.

`harq_gym.link.inverse` has the same rules from the other end.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.link import modes
from harq_gym.link.action import NO_RATE, Action
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION, TIME_SHARING
from harq_gym.link.modulation import capacity
from harq_gym.link.records import Block, LaneParameters, State

Packet = tuple[float, float, float]  # k, I, R

# `modes` must not load numba, so its rules are offered to compiled code here.
sends_new_packet = inlined(modes.sends_new_packet)
is_heads_last_block = inlined(modes.is_heads_last_block)


@inlined
def _gain(
    is_superposed: bool, share: float, interference: float, snr: float, curve: Array | None
) -> float:
    """Return the AMI that a packet gains from its `share` of a block's time or power.

    `interference` is the share of the power that a superposed packet still has in the signal.
    """
    time = 1.0 if is_superposed else share
    sinr = share * snr / (1.0 + interference * snr) if is_superposed else snr
    return time * capacity(sinr, curve)


@inlined
def head_gain(mode: int, p: float, snr: float, curve: Array | None) -> float:
    """Return the AMI that the head gains. It is decoded first, so next always interferes."""
    return _gain(mode == SUPERPOSITION, p, 1.0 - p, snr, curve)


@inlined
def next_gain(mode: int, p: float, snr: float, after_sic: bool, curve: Array | None) -> float:
    """Return the AMI that next gains. The head interferes, unless SIC has removed it."""
    interference = 0.0 if after_sic else p
    return _gain(mode == SUPERPOSITION, 1.0 - p, interference, snr, curve)


@compiled
def gains(action: Action, snr: Array, curve: Array | None) -> Array:
    """Return three rows for n blocks: the head's gains, next's before SIC, and next's after it."""
    rows = np.empty((3, len(snr)))
    for index in range(len(snr)):
        mode = action.mode[index]
        p = action.p[index]
        rows[0, index] = head_gain(mode, p, snr[index], curve)
        rows[1, index] = next_gain(mode, p, snr[index], False, curve)
        rows[2, index] = next_gain(mode, p, snr[index], True, curve)
    return rows


@inlined
def delivered_bits(R1: Any, R2: Any, ack_head: Any, ack_next: Any) -> Any:
    """Each packet that decodes delivers its rate. The ACKs may be probabilities."""
    return R1 * ack_head + R2 * ack_next


@inlined
def settle(
    head: Packet, next_: Packet, new: Packet, mode: int, ack_head: bool, ack_next: bool, K: float
) -> tuple[Packet, Packet, bool]:
    """Count the round that the packets have used, and remove those that are finished.

    If the head leaves, next becomes the head. `new`, a packet that has not been sent, fills any
    place that is left empty.

    Returns:
        The head and next after the block, and whether a packet was lost.
    """
    k1, I1, R1 = head
    k2, I2, R2 = next_
    lost = (not ack_head) & is_heads_last_block(k1, mode, K)
    head = (k1 + 1.0, I1, R1)
    next_ = (k2 if mode == ONE_PACKET else k2 + 1.0, I2, R2)
    if ack_next:
        next_ = new
    if ack_head | lost:
        head = next_
        next_ = new
    return head, next_, lost


@inlined
def begin_block(parameters: LaneParameters, state: State, drawn_snr: Array, block: Block) -> None:
    """Give each lane's block its SNR, and set the mode to 1P where nothing is pending.

    `block` already holds the mode and the share that the agent asked for.
    """
    for lane in range(len(block.snr)):
        block.snr[lane] = drawn_snr[lane] * parameters.snr_gain[lane]
        is_idle = state.k1[lane] == 0
        block.mode[lane] = ONE_PACKET if is_idle else block.mode[lane]
        block.p[lane] = 1.0 if is_idle else block.p[lane]


@inlined
def assign_rates(rates: Array, parameters: LaneParameters, state: State, block: Block) -> None:
    """Give the rate that the agent chose to each packet that has not been sent yet.

    A pending packet keeps the rate of its first transmission. `block.rate_index` points into
    `rates`, and becomes `NO_RATE` if the block holds no new packet.
    """
    k1, _, R1, k2, _, R2 = state
    lanes = len(block.snr)
    for lane in range(lanes):
        parameters.rate[lane] = rates[np.uintp(block.rate_index[lane])]
    for lane in range(lanes):
        chosen = parameters.rate[lane]
        R1[lane] = _kept_if_pending(k1[lane], R1[lane], chosen)
        R2[lane] = _kept_if_pending(k2[lane], R2[lane], chosen)
    for lane in range(lanes):
        index = block.rate_index[lane]
        is_used = sends_new_packet(k1[lane], k2[lane], block.mode[lane])
        block.rate_index[lane] = index if is_used else NO_RATE
    for lane in range(lanes):
        block.rate_head[lane] = R1[lane] * (block.mode[lane] != DROP)
        block.rate_next[lane] = R2[lane] * (block.mode[lane] != ONE_PACKET)


@inlined
def _kept_if_pending(rounds: float, own_rate: float, chosen_rate: float) -> float:
    return own_rate if rounds else chosen_rate


@inlined
def send(
    parameters: LaneParameters,
    curve: Array | None,
    state: State,
    thresholds: tuple[Array, Array],
    block: Block,
    may_superpose: bool,
) -> None:
    """Send a block that has begun: update `state`, and write the ACKs, the loss and the reward.

    Args:
        thresholds: The AMIs above which the head and next decode.
        may_superpose: If False, no lane is in SC, which allows a faster loop.
    """
    k1, I1, R1, k2, I2, R2 = state
    head_threshold, next_threshold = thresholds
    lanes = len(block.snr)

    # 1. Both packets gain mutual information.
    if may_superpose:
        for lane in range(lanes):
            I1[lane] += head_gain(block.mode[lane], block.p[lane], block.snr[lane], curve)
        for lane in range(lanes):
            after_sic = I1[lane] > head_threshold[lane]
            I2[lane] += next_gain(
                block.mode[lane], block.p[lane], block.snr[lane], after_sic, curve
            )
    else:  # 1P and a drop are time sharing with p = 1 and 0, and both gains share one logarithm
        for lane in range(lanes):
            p = block.p[lane]
            snr = block.snr[lane]
            I1[lane] += head_gain(TIME_SHARING, p, snr, curve)
            I2[lane] += next_gain(TIME_SHARING, p, snr, True, curve)

    # 2. A packet whose AMI has passed its threshold decodes, and pays its rate.
    for lane in range(lanes):
        block.ack_head[lane] = I1[lane] > head_threshold[lane]
        block.ack_next[lane] = I2[lane] > next_threshold[lane]
    for lane in range(lanes):
        ack_head, ack_next = _acks(block, lane)
        block.reward[lane] = delivered_bits(R1[lane], R2[lane], ack_head, ack_next)

    # 3. Packets that have decoded or are lost leave, and a lost one costs the penalty.
    for lane in range(lanes):
        head = (k1[lane], I1[lane], R1[lane])
        next_ = (k2[lane], I2[lane], R2[lane])
        new = (0.0, 0.0, parameters.rate[lane])
        K = parameters.max_rounds[lane]
        ack_head, ack_next = _acks(block, lane)
        head, next_, lost = settle(head, next_, new, block.mode[lane], ack_head, ack_next, K)
        block.lost[lane] = lost
        k1[lane], I1[lane], R1[lane] = head
        k2[lane], I2[lane], R2[lane] = next_
    for lane in range(lanes):
        block.reward[lane] -= parameters.loss_penalty[lane] * block.lost[lane]


@inlined
def _acks(block: Block, lane: int) -> tuple[bool, bool]:
    """Return both ACKs as booleans, also from a block whose fields are floats."""
    return block.ack_head[lane] > 0, block.ack_next[lane] > 0
