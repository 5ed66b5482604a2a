"""What blocks of known SNR add to the AMIs. In NumPy, so that nothing need be compiled."""

import numpy as np

from harq_gym._types import Array
from harq_gym.link.modes import SUPERPOSITION
from harq_gym.link.modulation import POINTS_PER_BIT


def carried(snr: Array, curve: Array | None) -> Array:
    """C(snr)."""
    bits = np.log2(1 + snr)
    return bits if curve is None else np.interp(bits * POINTS_PER_BIT, range(len(curve)), curve)


def gains(mode: Array, p: Array, snr: Array, curve: Array | None) -> Array:
    """Three rows: the head's gain, next's if the head fails, and next's if it decodes."""
    share, jamming = np.array([p, 1 - p, 1 - p]), np.array([1 - p, p, 0 * p])
    superposed = carried(share * snr / (1 + jamming * snr), curve)
    return np.where(mode == SUPERPOSITION, superposed, share * carried(snr, curve))
