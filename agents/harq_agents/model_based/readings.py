"""What a block tells its sender about the SNR: that it lay in an interval.

A packet that stays pending shows its gain, which pins the SNR down to float32's rounding. One that
decodes gives only a lower bound, and one that expires an upper bound.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from harq_gym.envs import Task
from harq_gym.link import DROP, ONE_PACKET, SUPERPOSITION, Array

_ROUNDING = 2.0**-22  # of two observed AMIs, as a part of their axis
_GAUSSIAN_BITS = np.linspace(0, 32, 2**13 + 1)
# A hidden threshold is stood for by its quantiles, which the two packets take in unlike orders.
_QUANTILES = (np.array([np.arange(13), 5 * np.arange(13) % 13]) + 0.5) / 13


class Readings(NamedTuple):
    """Each block's SNR lay between `low` and `high`, which are linear and may be 0 and infinite.

    A row is a block. Its columns are thresholds that were equally likely beforehand, so a sharp
    decoder has one. Where a threshold cannot explain the block, `high` is not above `low`.
    """

    low: Array
    high: Array


class _Packet(NamedTuple):
    sent: Array
    stays: Array
    ack: Array
    ami_before: Array
    ami_after: Array  # if it stays
    share: Array
    jamming: Array  # the power of the other layer, unless that was subtracted


def read_blocks(
    rules: Task, obs: Array, actions: Array, rewards: Array, next_obs: Array
) -> Readings:
    """`rules` give the rate, the input and the decoder. Their channel plays no part."""
    R, limit = rules.link.rate, rules.link.parts.decoder.ami_limit
    feedback: Any = rules.feedback
    before, after = feedback.read(obs)[0], feedback.read(next_obs)[0]
    mode, p = rules.encoding.decode(actions, len(obs))
    mode, p = np.where(before.k1 > 0, mode, ONE_PACKET), np.where(before.k1 > 0, p, 1.0)

    head_stays = after.k1 == before.k1 + 1
    next_stays = np.where(head_stays, after.k2, after.k1) > 0
    ack_next = (mode != ONE_PACKET) & ~next_stays
    ack_head = rewards - R * ack_next > R / 2
    next_ami = np.where(head_stays, after.I2, after.I1)
    head = _Packet(mode != DROP, head_stays, ack_head, before.I1, after.I1, p, 1 - p)
    next_ = _Packet(
        mode != ONE_PACKET, next_stays, ack_next, before.I2, next_ami, 1 - p, p * ~ack_head
    )

    # An SNR that was read off is certain, whatever the other packet's threshold was.
    pinned = (head.sent & head.stays | next_.sent & next_.stays)[:, None]
    low, high = np.zeros((len(obs), 1)), np.full((len(obs), 1), np.inf)
    for packet, quantiles in zip((head, next_), _QUANTILES, strict=True):
        sent, stays, ack, had, has, share, jamming = (column[:, None] for column in packet)
        need = _thresholds(rules, had, quantiles) - had
        least = np.where(stays, has - had, np.where(ack, need, 0.0)) - _ROUNDING * limit
        most = np.where(stays, has - had, np.where(ack, np.inf, need)) + _ROUNDING * limit
        layer = mode[:, None] == SUPERPOSITION, np.where(sent, share, 1.0), jamming
        tells = sent & (stays | ~pinned)
        low = np.maximum(low, np.where(tells, _snr_for(rules, least, *layer), 0.0))
        high = np.minimum(high, np.where(tells, _snr_for(rules, most, *layer), np.inf))
    return Readings(low, high)


def _thresholds(rules: Task, failed_at: Array, quantiles: Array) -> Array:
    """AMIs at which packets may decode that have failed so far. A new one has failed at nothing."""
    link = rules.link
    if not link.decoding_spread:
        return np.full_like(failed_at, link.rate)
    failing = np.where(failed_at > 0, ndtr((link.rate - failed_at) / link.decoding_spread), 1.0)
    thresholds = link.rate - link.decoding_spread * ndtri(failing * quantiles)
    return np.minimum(thresholds, link.parts.decoder.ami_limit)


def _snr_for(rules: Task, gain: Array, superposed: Array, share: Array, jamming: Array) -> Array:
    """The SNR at which a packet with `share` of the time or the power gains so much."""
    carried = rules.link.parts.input.carries(np.exp2(_GAUSSIAN_BITS) - 1)
    rising = slice(np.argmax(carried) + 1)
    bits = np.where(superposed, gain, gain / share)
    sinr = np.exp2(np.interp(bits, carried[rising], _GAUSSIAN_BITS[rising], right=np.inf)) - 1
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(superposed, 1 / np.maximum(share / sinr - jamming, 1e-320), sinr)
