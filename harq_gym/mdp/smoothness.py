"""Whether rounding AMIs to a grid's midpoints is harmless on a link."""

import numpy as np

from harq_gym.link.fading import Measured
from harq_gym.link.parameters import Link
from harq_gym.mdp.failure import is_sharp

_LEAST_SPREAD = 16  # cells between the quartiles of a block's gain
_RAREST_ATOM = 2e-3


def _has_atoms(link: Link) -> bool:
    """Whether some one SNR comes often enough for a policy to aim at it."""
    law = link.parts.fading
    return isinstance(law, Measured) and law.counts.max() > _RAREST_ATOM * law.counts.sum()


def rounds_gently(link: Link, cells: int) -> bool:
    """Whether gains spread over many cells, so that roundings cancel and halving tells the rest."""
    parts = link.parts
    if _has_atoms(link) or not is_sharp(link) or parts.input.bits_per_symbol <= link.max_rate:
        return False
    snr = np.geomspace(1e-8, 1e9, 1024)
    low, high = parts.input.carries(np.interp([0.25, 0.75], parts.channel.cdf(snr), snr))
    return bool(high - low >= _LEAST_SPREAD * link.max_rate / cells)
