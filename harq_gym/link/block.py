"""The rules of one block. Both the single and the vector environment run them.

The state is (k1, I1, k2, I2): the rounds used and the accumulated mutual information (AMI) of the
head packet and of the next one. Either k1 > k2, or all is zero and nothing is pending. The head has
the share p of the block: 1 in 1P, 0 in a drop. With C(x) = log2(1 + x), a block adds to the AMIs

    time sharing     head   p C(snr)
                     next   (1-p) C(snr)
    superposition    head   C(p snr / (1 + (1-p) snr))
                     next   C((1-p) snr) if the head decodes, else C((1-p) snr / (1 + p snr))

and a packet decodes when its AMI passes its threshold, which on the paper's link is R.
"""

from harq_gym._compiled import inlined
from harq_gym._types import Array
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION, TIME_SHARING
from harq_gym.link.modulation import capacity
from harq_gym.link.records import Block, Parameters, State


@inlined
def head_gain(mode: int, p: float, snr: float, curve: Array | None) -> float:
    time, power, interference = (1.0, p, 1.0 - p) if mode == SUPERPOSITION else (p, 1.0, 0.0)
    return time * capacity(power * snr / (1.0 + interference * snr), curve)


@inlined
def next_gain(mode: int, p: float, snr: float, head_decoded: bool, curve: Array | None) -> float:
    time, power, interference = (1.0, 1.0 - p, p) if mode == SUPERPOSITION else (1.0 - p, 1.0, 0.0)
    if head_decoded:  # the receiver subtracts it from the signal
        interference = 0.0
    return time * capacity(power * snr / (1.0 + interference * snr), curve)


@inlined
def settle(
    state: tuple[float, float, float, float], mode: int, ack_head: bool, ack_next: bool, K: float
) -> tuple[tuple[float, float, float, float], bool]:
    """End a block whose gains are in `state`: the new state, and whether the head is lost."""
    k1, I1, k2, I2 = state
    k1, k2 = k1 + 1.0, k2 if mode == ONE_PACKET else k2 + 1.0
    # Only the head can expire, since k2 < k1.
    lost = (not ack_head) & ((k1 == K) | (mode == DROP))
    if ack_next:
        k2, I2 = 0.0, 0.0
    if ack_head | lost:
        k1, I1, k2, I2 = k2, I2, 0.0, 0.0
    return (k1, I1, k2, I2), lost


@inlined
def fill(parameters: Parameters, state: State, drawn_snr: Array, block: Block) -> None:
    """Complete a `block` that holds each lane's chosen mode and p, up to the moment it is sent."""
    snr, mode, p = block.snr, block.mode, block.p
    for lane in range(len(snr)):
        snr[lane] = drawn_snr[lane] * parameters.snr_gain[lane]
        # With nothing pending a new packet goes out in 1P whatever the action.
        idle = state.k1[lane] == 0
        mode[lane], p[lane] = ONE_PACKET if idle else mode[lane], 1.0 if idle else p[lane]


@inlined
def send(
    parameters: Parameters, curve: Array | None, state: State, block: Block, may_superpose: bool
) -> None:
    """Advance `state` by a filled `block`, and write its ACKs, losses and rewards."""
    k1, I1, k2, I2 = state
    snr, mode, p = block.snr, block.mode, block.p
    # Short loops, rather than one long one, let the processor work on many lanes at once.
    if may_superpose:
        for lane in range(len(snr)):
            I1[lane] += head_gain(mode[lane], p[lane], snr[lane], curve)
        for lane in range(len(snr)):
            head_decoded = I1[lane] > parameters.head_threshold[lane]
            I2[lane] += next_gain(mode[lane], p[lane], snr[lane], head_decoded, curve)
    else:  # 1P and a drop are time sharing with p = 1 and 0, and both gains share one logarithm
        for lane in range(len(snr)):
            share, now = p[lane], snr[lane]
            I1[lane] += head_gain(TIME_SHARING, share, now, curve)
            I2[lane] += next_gain(TIME_SHARING, share, now, True, curve)
    for lane in range(len(snr)):
        block.ack_head[lane] = I1[lane] > parameters.head_threshold[lane]
        block.ack_next[lane] = I2[lane] > parameters.next_threshold[lane]
    for lane in range(len(snr)):
        before, acks = (k1[lane], I1[lane], k2[lane], I2[lane]), _acks(block, lane)
        after, block.lost[lane] = settle(before, mode[lane], *acks, parameters.max_rounds[lane])
        k1[lane], I1[lane], k2[lane], I2[lane] = after
    for lane in range(len(snr)):
        (ack_head, ack_next), R = _acks(block, lane), parameters.rate[lane]
        penalty = parameters.loss_penalty[lane] * block.lost[lane]
        block.reward[lane] = R * ack_head + R * ack_next - penalty


@inlined
def _acks(block: Block, lane: int) -> tuple[bool, bool]:
    return block.ack_head[lane] > 0, block.ack_next[lane] > 0
