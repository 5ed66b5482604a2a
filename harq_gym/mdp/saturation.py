"""The AMIs that a policy with few actions can approach but never reach.

A constellation, or a superposed layer under interference, carries only so much however high the
SNR, so AMIs pile up just below certain values. Rounding such a pile upward could decode a packet
that never can: 16-QAM at R = 4 with shares p and 1-p is one case. A cell edge on each value
prevents that.
"""

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import Action
from harq_gym.link.modes import SUPERPOSITION, TIME_SHARING
from harq_gym.link.modulation import capacities, snr_for_capacity
from harq_gym.link.parameters import Link

_SLIVER = 0.05  # bits per channel use
_OFTEN = 0.01  # of all blocks
LITTLE_TO_SPARE = 0.25  # bits per channel use: a step or two between a grid's AMIs


def saturates(link: Link) -> bool:
    """Whether blocks often carry all but a sliver of their constellation's bits.

    Shares then bring nearly fixed gains, and it matters on which side of a grid point each lies.
    Two grids can err alike there, so only real states or a count can confirm a figure.
    """
    modulation = link.parts.input
    if modulation.curve is None:
        return False
    snr = snr_for_capacity(modulation.bits_per_symbol - _SLIVER, modulation.curve)
    means_db, weights = link.parts.mean.distribution
    above = 1 - link.parts.channel.cdf(snr / 10 ** ((means_db - link.snr_db) / 10))
    return bool(weights @ above > _OFTEN)


def barely_in_reach(link: Link) -> list[float]:
    """The rates that two or more full blocks only just carry, if the link saturates.

    16-QAM carries a rate of 7.99 in two blocks only if the first brings between 3.99 and 4 bits.
    That range is narrower than the step between a grid's AMIs, so every grid misjudges it.
    """
    if not saturates(link):
        return []
    top = link.parts.input.bits_per_symbol
    rates = np.array(link.packet_rates)
    full_blocks = np.floor(rates / top) + 1  # the fewest that carry each rate
    to_spare = full_blocks * top - rates
    is_reached = (full_blocks >= 2) & (full_blocks <= link.max_rounds)
    return rates[is_reached & (to_spare < LITTLE_TO_SPARE)].tolist()


def saturated_amis(link: Link, action: Action, most: int) -> Array:
    """Sums of these actions' greatest gains in a block, over as many blocks as `most` allows."""
    mode, p = action
    time, power = (np.unique(p[mode == joint]) for joint in (TIME_SHARING, SUPERPOSITION))
    gains = capacities(np.r_[power / (1 - power), (1 - power) / power], link.parts.input.curve)
    if link.parts.input.curve is not None:
        gains = np.r_[gains, link.parts.input.curve[-1] * np.r_[1, time, 1 - time]]

    reached = np.zeros(1)
    for _ in range(link.max_rounds - 1):
        sums = np.unique(np.r_[reached, np.add.outer(reached, gains).ravel()].round(12))
        sums = sums[sums < link.parts.decoder.ami_limit * (1 - 1e-6)]
        if len(sums) > most:
            break
        reached = sums
    return reached[1:] + 1e-10  # an SNR that saturates the input must not round past its edge
