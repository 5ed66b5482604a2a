"""What one block tells the transmitter about its SNR.

A packet that is still pending shows how much it gained, and so gives the SNR away. One that decoded
says only that the SNR was high enough. Whether a block is used depends on what was known before it
was sent, never on its outcome, so the evidence is unbiased.
"""

import math

import numpy as np

from harq_gym._compiled import compiled
from harq_gym._types import Array
from harq_gym.exact.cuts import snr_to_gain
from harq_gym.link.modes import DROP, ONE_PACKET
from harq_gym.link.records import State

NOTHING, EXACTLY, ABOVE, BELOW = range(4)


@compiled
def from_amis(
    before: State, mode: Array, p: Array, after: State, R: float, K: int, curve: Array | None
) -> tuple[Array, Array]:
    """For each lane, what is known of the SNR, and the SNR that this refers to."""
    known, snr = np.full(len(p), NOTHING), np.ones(len(p))
    for lane in range(len(p)):
        k1, I1, k2, I2 = before.k1[lane], before.I1[lane], before.k2[lane], before.I2[lane]
        how, share, rest = mode[lane], p[lane], 1 - p[lane]
        head_must_leave = k1 + 1 == K or how == DROP
        if head_must_leave and how == ONE_PACKET:
            continue  # no AMI is left to read
        head_cut = snr_to_gain(max(R - I1, 0.0), how, share, rest, curve)
        if after.k1[lane] == k1 + 1:
            known[lane] = EXACTLY
            snr[lane] = snr_to_gain(max(after.I1[lane] - I1, 0.0), how, share, rest, curve)
        elif how == ONE_PACKET:
            known[lane], snr[lane] = ABOVE, head_cut
        else:
            next_stays = after.k1[lane] == k2 + 1
            gain = max((after.I1[lane] if next_stays else R) - I2, 0.0)
            known[lane] = EXACTLY if next_stays else ABOVE
            snr[lane] = snr_to_gain(gain, how, rest, 0.0, curve)
            if snr[lane] <= head_cut:  # too low for the head, which then also jams a superposition
                if head_must_leave:
                    snr[lane] = min(snr_to_gain(gain, how, rest, share, curve), head_cut)
                elif not next_stays:
                    snr[lane] = head_cut
        if not 0 < snr[lane] < math.inf:  # the input saturated, or the share was too small to tell
            known[lane], snr[lane] = NOTHING, 1.0
    return known, snr


def from_first_rounds(was_idle: Array, is_idle: Array, needed: float) -> tuple[Array, Array]:
    """The same from ACKs alone, which are plain to read only for a new packet sent by itself."""
    known = np.where(was_idle, np.where(is_idle, ABOVE, BELOW), NOTHING)
    return known, np.full(len(known), needed)
