"""The 95% confidence interval of a counted outage.

If packets were lost independently, Clopper and Pearson's interval would hold, even with no loss at
all. But one slow fade loses many packets, so the count tells less than its size suggests. Korn and
Graubard's remedy is to divide both the lost and the finished packets by the *design effect*: the
variance of the count, over that of independent packets. It is about the size of a burst of losses.

A few losses cannot show how large bursts get. So the design effect is worked out as if the count
had met one more burst, as long as one of the channel's deep fades.
"""

from functools import lru_cache

import numpy as np
from scipy.special import betaincinv, ndtri

from harq_gym._runtime import Array
from harq_gym.link.parameters import Link
from harq_gym.mdp.means import mean_of

_TAIL = 0.025  # the chance of a miss on each side
_DEEP_FADES = 0.01  # the share of all blocks that count as deeply faded
_SAMPLED_LANES = 512
_MOST_SAMPLED_BLOCKS = 2000


def outage_interval(
    lost: Array, finished: Array, unseen_burst: float, paired: bool = False
) -> tuple[float, float]:
    """Return the interval of `lost.sum() / finished.sum()`.

    Args:
        lost: The packets lost in each of several independent parts of a count.
        finished: The packets that were lost or delivered in each.
        unseen_burst: How many packets a burst may lose that the count happened not to meet.
        paired: As for `mean_of`.
    """
    if len(lost) < 2 or not finished.any():
        return 0.0, 1.0
    counted = mean_of(lost, finished, paired)
    outage = counted.mean
    # By way of the half width, which allows for few parts telling the variance only roughly.
    variance = (finished.sum() * counted.half_width / ndtri(1 - _TAIL)) ** 2
    if_independent = finished.sum() * outage * (1 - outage)
    design_effect = max((variance + unseen_burst**2) / (if_independent + unseen_burst), 1)

    losses = lost.sum() / design_effect
    deliveries = (finished - lost).sum() / design_effect
    low = betaincinv(losses, deliveries + 1, _TAIL) if losses else 0
    high = betaincinv(losses + 1, deliveries, 1 - _TAIL) if deliveries else 1
    return float(low), float(high)


@lru_cache(maxsize=32)
def blocks_in_a_fade(link: Link, blocks: int) -> float:
    """Return how many deeply faded blocks come together, on a lane that runs for so many.

    That is the variance of their number on a lane, over its mean: 1 if blocks are independent.
    """
    channel = link.parts.channel
    mean = link.parts.mean
    if not (channel.has_memory or mean.moves):
        return 1.0
    sampled = min(blocks, _MOST_SAMPLED_BLOCKS)
    rng = np.random.default_rng(0)
    _, memory = channel.start(rng, _SAMPLED_LANES)
    snr, _ = channel.draw(rng, sampled, memory)
    places = mean.places_at((np.arange(_SAMPLED_LANES) + 0.5) / _SAMPLED_LANES)
    if mean.moves_each_block:
        places = places + np.arange(sampled)[:, None]
    snr = snr * 10 ** (mean.at(places) / 10)

    faded = np.sum(snr <= np.quantile(snr, _DEEP_FADES), axis=0)
    together = max(float(faded.var() / faded.mean()), 1.0)
    outlasts_the_sample = together > sampled / 4
    return together * blocks / sampled if outlasts_the_sample else together
