"""Point out exact zeros that a logger wrote where it had no reading.

A true SNR passes through 0 dB as through any other level. So 0 is about as common as the levels
next to it, or the log reaches it in small steps. Zeros that stand for no reading do neither.
"""

import math

import numpy as np
from numpy.typing import NDArray

from harq_gym.traces.reading import Reading

_NEAR_DB = 3
_FAR_DB = 10
_FEWEST_TO_JUDGE = 4
_TIMES_AS_COMMON = 2.5  # A logger that cuts off the decimals makes 0 twice as common as 1.


def notes_on_zeros(
    reading: Reading,
    series: NDArray[np.float64],
    levels: NDArray[np.float64],
    counts: NDArray[np.int64],
) -> list[str]:
    """`series` is `reading` in dB, less what is missing. `levels` and `counts` are its tally."""
    is_zero = levels == 0
    # A linear SNR of 1 is 0 dB too, but it is not written as 0.
    if not is_zero.any() or levels.size == 1 or (reading.values == 0).sum() != counts[is_zero][0]:
        return []
    zeros = int(counts[is_zero][0])
    others, tally = levels[~is_zero], counts[~is_zero]
    if not (_are_too_many(zeros, others, tally) or _is_far_from_zero(others, tally)):
        return []
    if _reaches_zero_in_small_steps(series, levels):
        return []
    power = float(tally @ 10 ** (others / 10))
    mean = 10 * math.log10((power + zeros) / series.size)
    without = 10 * math.log10(power / tally.sum())
    places = reading.where(np.flatnonzero(reading.values == 0))
    return [
        f"{share(zeros, series.size)} are exactly 0, {places}, as a logger writes for no reading. "
        f"These zeros are played as 0 dB, which makes the mean {mean:.2f} dB, and {without:.2f} "
        "without them; to leave them out, write NaN in their place, or pass an array without "
        "them, as snrs[snrs != 0]"
    ]


def share(count: int, total: int) -> str:
    """Such as "14 of 20 values (70%)"."""
    percent = np.format_float_positional(100 * count / total, 3, fractional=False, trim="-")
    return f"{count:,} of {total:,} values ({percent}%)"


def _are_too_many(zeros: int, others: NDArray[np.float64], tally: NDArray[np.int64]) -> bool:
    """Whether 0 is more common than chance allows, given the most common level next to it."""
    spacing = float(np.median(np.diff(others))) if others.size > 1 else math.inf
    is_near = np.abs(others) <= max(_NEAR_DB, 2 * spacing)
    # Less one, since a level that is seen once may be as rare as any that is not seen.
    repeats = int(tally[is_near].max(initial=1)) - 1
    chance = 3 * math.sqrt(repeats)
    return zeros >= _FEWEST_TO_JUDGE + _TIMES_AS_COMMON * repeats + chance


def _is_far_from_zero(others: NDArray[np.float64], tally: NDArray[np.int64]) -> bool:
    """Whether the other values keep so far from 0 that even one zero is out of place."""
    if others.size < _FEWEST_TO_JUDGE - 1:
        return False
    centre = np.average(others, weights=tally)
    spread = math.sqrt(np.average((others - centre) ** 2, weights=tally))
    return bool(np.abs(others).min() > max(_FAR_DB, 3 * spread))


def _reaches_zero_in_small_steps(series: NDArray[np.float64], levels: NDArray[np.float64]) -> bool:
    """Whether the values just before and after the zeros are mostly the levels next to 0."""
    is_zero = series == 0
    edges = np.flatnonzero(is_zero[:-1] != is_zero[1:])
    jumps = np.abs(series[edges + 1] - series[edges])
    resolution = np.diff(levels).min()
    return bool(np.median(jumps) <= min(_NEAR_DB, 2 * resolution))
