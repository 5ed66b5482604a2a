"""What the transmitter sees. `state` has the rows k1, I1, k2, I2 and one column per lane."""

import numpy as np

from harq_gym._compiled import compiled
from harq_gym._types import Array

CURRENT = 4  # entries before the last SNR or the history
PER_PAST_BLOCK = 4  # (mode + 1) / 4, p, ack_head, ack_next; all zero before the first block


@compiled
def observe_ami(state: Array, R: float, K: float, levels: float, obs: Array) -> None:
    """k1/K, k2/K, I1/R, I2/R. With `levels`, an AMI shows as the middle of its level."""
    k1, I1, k2, I2 = state[0], state[1], state[2], state[3]
    per_round, per_bit = 1.0 / K, 1.0 / R
    for lane in range(len(obs)):
        obs[lane, 0] = k1[lane] * per_round
        obs[lane, 1] = k2[lane] * per_round
        obs[lane, 2] = I1[lane] * per_bit
        obs[lane, 3] = I2[lane] * per_bit
    if levels:
        for lane in range(len(obs)):
            for packet in range(2):
                if state[2 * packet, lane]:
                    level = max(np.ceil(state[2 * packet + 1, lane] / R * levels), 1.0)
                    obs[lane, 2 + packet] = (level - 0.5) / levels


@compiled
def observe_last_snr(snr: Array, mean_snr: float, obs: Array) -> None:
    """The last block's SNR as its Rayleigh quantile, 1 - exp(-snr / mean)."""
    for lane in range(len(obs)):
        obs[lane, CURRENT] = -np.expm1(-snr[lane] / mean_snr)


@compiled
def observe_acks(
    state: Array, K: float, mode: Array, p: Array, acks: Array, history: Array, obs: Array
) -> None:
    """k1/K, k2/K, the two ACKs, then `history` (newest first), which this block is pushed onto."""
    per_round, past = 1.0 / K, history.shape[1]
    for lane in range(len(obs)):
        obs[lane, 0] = state[0, lane] * per_round
        obs[lane, 1] = state[2, lane] * per_round
        obs[lane, 2] = acks[0, lane]
        obs[lane, 3] = acks[1, lane]
    if past:
        for lane in range(len(obs)):
            for entry in range(past - 1, PER_PAST_BLOCK - 1, -1):
                history[lane, entry] = history[lane, entry - PER_PAST_BLOCK]
            history[lane, 0] = (mode[lane] + 1) / 4
            history[lane, 1] = p[lane]
            history[lane, 2] = acks[0, lane]
            history[lane, 3] = acks[1, lane]
            for entry in range(past):
                obs[lane, CURRENT + entry] = history[lane, entry]
