"""What a block tells its sender about the SNR: that it lay in an interval."""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import ndtr, ndtri

from harq_gym.envs import Task
from harq_gym.link import ONE_PACKET, Array
from harq_gym.link.inverse import snr_bounds, still_pending

_ROUNDING = 2.0**-22  # of two observed AMIs, as a part of their axis
# A hidden threshold is stood for by its quantiles, which the two packets take in unlike orders.
_QUANTILES = (np.array([np.arange(13), 5 * np.arange(13) % 13]) + 0.5) / 13


class Readings(NamedTuple):
    """Each block's SNR lay between `low` and `high`, which are linear and may be 0 and infinite.

    A row is a block. Its columns are thresholds that were equally likely beforehand, so a sharp
    decoder has one. Where a threshold cannot explain the block, `high` is not above `low`.
    """

    low: Array
    high: Array


def read_blocks(
    rules: Task, obs: Array, actions: Array, rewards: Array, next_obs: Array
) -> Readings:
    """`rules` give the rate, the input and the decoder. Their channel plays no part."""
    link, feedback = rules.link, cast(Any, rules.feedback)
    before, after = feedback.read(obs)[0], feedback.read(next_obs)[0]
    action = rules.encoding.decode(actions, len(obs)).as_sent(before.k1)
    ack_next = (action.mode != ONE_PACKET) & ~still_pending(before, after)[1]
    ack_head = rewards - before.R2 * ack_next > before.R1 / 2
    of_head, of_next = (
        _thresholds(rules, *each) for each in zip((before.I1, before.I2), _QUANTILES, strict=True)
    )
    curve, rounding = link.parts.input.curve, _ROUNDING * link.parts.decoder.ami_limit
    low, high = snr_bounds(before, action, after, ack_head, curve, (of_head, of_next), rounding)
    return Readings(low.T, high.T)


def _thresholds(rules: Task, failed_at: Array, quantiles: Array) -> Array:
    """AMIs at which packets may decode that have failed so far. A new one has failed at nothing."""
    link = rules.link
    if not link.decoding_spread:
        return np.full((1, len(failed_at)), link.rate)
    failing = np.where(failed_at > 0, ndtr((link.rate - failed_at) / link.decoding_spread), 1.0)
    thresholds = link.rate - link.decoding_spread * ndtri(failing * quantiles[:, None])
    return np.minimum(thresholds, link.parts.decoder.ami_limit)
