"""The ergodic capacity of a link: E[C(snr)], over its fading and over its mean SNR."""

import numpy as np

from harq_gym.link.modulation import capacities
from harq_gym.link.parts import Parts


def ergodic_capacity(parts: Parts, snr_db: float) -> float:
    """Return it to 1e-4 bits per channel use. `snr_db` is the mean SNR of `parts.channel`."""
    snr = np.exp2(np.linspace(0, 40, 2**18)) - 1
    middle = np.concatenate([[0], (snr[1:] + snr[:-1]) / 2])
    carried = capacities(middle, parts.input.curve)
    means, weights = parts.mean.distribution
    # Capacity bends so gently that two means a decibel tell it to 1e-5 by a spline.
    nodes = np.linspace(means[0], means[-1], int(2 * np.ptp(means)) + 4)
    nodes = means if len(means) <= len(nodes) else nodes
    gains = 10 ** ((nodes - snr_db) / 10)
    at_nodes = [np.diff(parts.channel.cdf(snr / g), prepend=0) @ carried for g in gains]
    if nodes is means:
        return float(weights @ at_nodes)
    from scipy.interpolate import CubicSpline

    return float(weights @ CubicSpline(nodes, at_nodes)(means))
