"""The rules of one block. Both the single and the vector environment run them.

The state is (k1, I1, k2, I2): the rounds used and the accumulated mutual information (AMI) of the
head packet and of the next one. Either k1 > k2, or all is zero and nothing is pending. The head has
the share p of the block: 1 in 1P, 0 in a drop. With C(x) = log2(1 + x), a block adds to the AMIs

    time sharing     head   p C(snr)
                     next   (1-p) C(snr)
    superposition    head   C(p snr / (1 + (1-p) snr))
                     next   C((1-p) snr) if the head decodes, else C((1-p) snr / (1 + p snr))

and a packet decodes when its AMI passes R.
"""

from harq_gym._compiled import inlined
from harq_gym._types import Array
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.link.modulation import capacity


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
    state: tuple[float, float, float, float], mode: int, R: float, K: float
) -> tuple[tuple[float, float, float, float], bool, bool, bool]:
    """End a block whose gains are in `state`: the new state, both ACKs, and if the head is lost."""
    k1, I1, k2, I2 = state
    k1, k2 = k1 + 1.0, k2 if mode == ONE_PACKET else k2 + 1.0
    ack_head, ack_next = I1 > R, I2 > R
    # Only the head can expire, since k2 < k1.
    lost = (not ack_head) & ((k1 == K) | (mode == DROP))
    if ack_next:
        k2, I2 = 0.0, 0.0
    if ack_head | lost:
        k1, I1, k2, I2 = k2, I2, 0.0, 0.0
    return (k1, I1, k2, I2), ack_head, ack_next, lost
