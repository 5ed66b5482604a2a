"""The rules of one block. Both the single and the vector environment run them.

The state is (k1, I1, k2, I2): the rounds used and the accumulated mutual information (AMI) of the
head packet and of the next one. Either k1 > k2, or all is zero and nothing is pending.
"""

from harq_gym._compiled import inlined
from harq_gym._types import Array
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.link.modulation import capacity


@inlined
def information_gains(
    mode: int, p: float, snr: float, I1: float, R: float, curve: Array | None
) -> tuple[float, float]:
    """What head and next gain when the head has share p of the block (1 in 1P, 0 in a drop).

    Time sharing:   head  p C(snr)
                    next  (1-p) C(snr)
    Superposition:  head  C(p snr / (1 + (1-p) snr))
                    next  C((1-p) snr) if the head decodes, else C((1-p) snr / (1 + p snr))
    """
    if mode == SUPERPOSITION:
        head_time, head_power, head_interference = 1.0, p, 1.0 - p
        next_time, next_power, next_interference = 1.0, 1.0 - p, p
    else:
        head_time, head_power, head_interference = p, 1.0, 0.0
        next_time, next_power, next_interference = 1.0 - p, 1.0, 0.0

    head_gain = head_time * capacity(head_power * snr / (1.0 + head_interference * snr), curve)
    if I1 + head_gain > R:  # a decoded head is subtracted from the signal
        next_interference = 0.0
    next_gain = next_time * capacity(next_power * snr / (1.0 + next_interference * snr), curve)
    return head_gain, next_gain


@inlined
def transmit(
    state: tuple[float, float, float, float],
    mode: int,
    p: float,
    snr: float,
    R: float,
    K: float,
    curve: Array | None,
) -> tuple[tuple[float, float, float, float], bool, bool, bool]:
    """Send one block. Returns the new state, the ACKs of head and next, and if the head is lost."""
    k1, I1, k2, I2 = state
    head_gain, next_gain = information_gains(mode, p, snr, I1, R, curve)
    k1, I1 = k1 + 1.0, I1 + head_gain
    if mode != ONE_PACKET:
        k2, I2 = k2 + 1.0, I2 + next_gain

    ack_head, ack_next = I1 > R, I2 > R
    # Only the head can expire, since k2 < k1.
    lost = (not ack_head) & ((k1 == K) | (mode == DROP))
    if ack_next:
        k2, I2 = 0.0, 0.0
    if ack_head | lost:
        k1, I1, k2, I2 = k2, I2, 0.0, 0.0
    return (k1, I1, k2, I2), ack_head, ack_next, lost
