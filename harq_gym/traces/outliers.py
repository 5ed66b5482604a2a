"""Point out values that are kept, but are unlikely to be measurements."""

import math

import numpy as np
from numpy.typing import NDArray

from harq_gym.traces.reading import Reading

_OUTLIER_GAP_DB = 15
_OUTLIER_GAP_AMONG_FEW_DB = 20
_MARKER_GAP_DB = 30
_MARKER_DB = 60  # Loggers write 99, -99 and the like for no reading.
_FEW = 0.02
_MANY_VALUES = 30
_FEWEST_CONSTANT = 8  # Fewer readings in whole dB may well agree.


def outliers(
    reading: Reading,
    snrs: NDArray[np.float64],
    levels: NDArray[np.float64],
    counts: NDArray[np.int64],
) -> list[str]:
    """`snrs` is `reading` in dB; `levels` and `counts` are its distinct values and their tally."""
    notes = []
    if (kept := _below_outliers(levels, counts)) is not None:
        high = np.flatnonzero(snrs >= levels[kept])
        power = counts * 10 ** (levels / 10)
        mean = 10 * math.log10(power.sum() / counts.sum())
        without = 10 * math.log10(power[:kept].sum() / counts[:kept].sum())
        share = 1 - power[:kept].sum() / power.sum()
        subject = f"{reading.quote(high)} holds"
        if high.size > 1:
            lowest = np.min(reading.values[high])
            subject = f"the values of {lowest:.15g} or more {reading.where(high)} hold"
        notes.append(
            f"{subject} {share:.0%} of the power, which lifts the mean from {without:.2f} to "
            f"{mean:.2f} dB; write NaN for what is no reading"
        )
    if levels.size > 1 and -100 < levels[0] < min(-_MARKER_DB, levels[1] - _MARKER_GAP_DB):
        lows = np.flatnonzero(snrs == levels[0])
        notes.append(
            f"{reading.values[lows[0]]:.15g} {reading.where(lows)} is far below every other value; "
            "write NaN for what is no reading"
        )
    if levels.size == 1 and counts[0] >= _FEWEST_CONSTANT:
        notes.append(
            f"every value is the same, {levels[0]:g} dB, as in a constant column that a logger "
            "never filled; check that these are the SNRs"
        )
    if _ends_in_sum(reading.values):
        last = np.array([reading.values.size - 1])
        notes.append(
            f"{reading.quote(last)} is the sum of all before it; delete it if it is a total"
        )
    return notes


def _below_outliers(levels: NDArray[np.float64], counts: NDArray[np.int64]) -> int | None:
    """How many of the levels lie below a few that stand apart and decide the mean, if any do."""
    total = int(counts.sum())
    if total < 3 or levels.size < 2:
        return None
    least_gap = _OUTLIER_GAP_DB if total >= _MANY_VALUES else _OUTLIER_GAP_AMONG_FEW_DB
    # Across a smaller gap, one value cannot hold nine tenths of the power.
    for kept in (np.flatnonzero(np.diff(levels) > 9) + 1).tolist():
        high, gap = int(counts[kept:].sum()), levels[kept] - levels[kept - 1]
        is_marker = levels[kept] >= _MARKER_DB and gap >= _MARKER_GAP_DB
        if not is_marker and high > max(1, _FEW * total):
            continue
        power = counts * 10 ** (levels / 10)
        share = power[kept:].sum() / power.sum()
        centre = np.average(levels[:kept], weights=counts[:kept])
        spread = math.sqrt(np.average((levels[:kept] - centre) ** 2, weights=counts[:kept]))
        stands_apart = share > 0.5 and gap >= max(least_gap, 2 * spread)
        if is_marker or stands_apart or (high == 1 and total >= _MANY_VALUES and share >= 0.9):
            return int(kept)
    return None


def _ends_in_sum(values: NDArray[np.float64]) -> bool:
    if values.size < 5 or np.count_nonzero(values[:1000]) < 5:
        return False
    return math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=1e-5, abs_tol=0.005)
