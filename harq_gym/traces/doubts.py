"""Refuse a log whose rows are not all readings of one link, in one unit, evenly spaced in time."""

import re
import warnings

import numpy as np
import pandas as pd

from harq_gym._runtime import Array, InputError
from harq_gym.traces import names as naming
from harq_gym.traces.cells import MISSING, TEXT, matches, to_numbers
from harq_gym.traces.linear_shape import look_linear
from harq_gym.traces.reading import Reading

_NEAR_ZERO_DB = 3
_FAR_FROM_ZERO_DB = 10
_HIGHEST_READING_DB = 70
_MOST_DATES = 20_000  # Reading a date is slow, so a longer log is judged by a sample.
_DIRECTIONS = r"\b(dl|down ?link|pdsch)\b|^d(own)?$", r"\b(ul|up ?link|pusch)\b|^up?$"


def check_unit(reading: Reading, file_name: str) -> None:
    """Refuse values without a stated unit if the file or their shape suggests a linear one."""
    if (reading.values < 0).any():
        return
    texts = (file_name, reading.name, *reading.titles)
    is_hinted = any(naming.mentions(naming.LINEAR, text) for text in texts)
    if is_hinted or reading.name.endswith(("[-]", "(-)")) or look_linear(reading.values):
        raise InputError(
            "the values may be linear SNRs, and their unit is not stated; "
            "pass snr_unit='linear' or 'db'"
        )


def check_zeros(reading: Reading) -> None:
    """Refuse zeros that a logger wrote where it had no reading.

    A true SNR passes through 0 as through any other level. So 0 is about as common as the levels
    next to it, or the log reaches it in small steps.
    """
    series = reading.values[~np.isnan(reading.values)]
    is_zero = series == 0
    zeros = int(is_zero.sum())
    if zeros and (zeros >= 8 if is_zero.all() else _zeros_stand_out(series, zeros)):
        raise InputError(
            f"{zeros:,} of {series.size:,} values ({100 * zeros / series.size:.3g}%) are exactly "
            f"0, {reading.where(reading.values == 0)}, as a logger writes for no reading or an "
            "idle slot; write NaN in their place"
        )


def _zeros_stand_out(series: Array, zeros: int) -> bool:
    others = series[series != 0]
    levels, counts = np.unique(others, return_counts=True)
    jumps = np.abs(np.diff(series))[np.diff(series == 0)]
    resolution = np.diff(np.union1d(levels, [0])).min()
    if np.median(jumps) <= min(_NEAR_ZERO_DB, 2 * resolution):
        return False
    spacing = np.median(np.diff(levels)) if levels.size > 1 else np.inf
    is_near = np.abs(levels) <= max(_NEAR_ZERO_DB, 2 * spacing)
    repeats = counts[is_near].max(initial=1) - 1
    # A logger that cuts off the decimals makes 0 twice as common as 1. The root allows for chance.
    are_too_many = zeros >= 4 + 2.5 * repeats + 3 * np.sqrt(repeats)
    are_far = levels.size > 2 and np.abs(levels).min() > max(_FAR_FROM_ZERO_DB, 3 * others.std())
    return bool(are_too_many or are_far)


def check_strays(reading: Reading, snrs_db: Array) -> None:
    """Refuse values that stand far from all others. A level that the log stays at is no stray."""
    series = snrs_db[~np.isnan(snrs_db)]
    levels = np.unique(series)
    least_gap_db = 15 if series.size >= 30 else 20
    for below in np.flatnonzero(np.diff(levels) >= least_gap_db):
        low, high = levels[below : below + 2]
        is_high = series >= high
        power = 10 ** (series / 10)
        is_rare = is_high.sum() <= max(series.size >= 5, 0.02 * series.size)
        is_scattered = 2 * (is_high[1:] & is_high[:-1]).sum() < is_high.sum()
        decides_mean = power[is_high].sum() > power.sum() / 2
        is_apart = high - low >= 2 * series[~is_high].std()
        is_marker = high > _HIGHEST_READING_DB and levels.size - below <= 3
        if is_marker or (is_rare and is_scattered and decides_mean and is_apart):
            _refuse_stray(reading, snrs_db >= high)
        if below == 0 and -100 < low <= -90 and high - low >= 30:
            _refuse_stray(reading, snrs_db == low)
    *above, last = reading.values[~np.isnan(snrs_db)][-1000:]
    if len(above) > 3 and last > max(above) and np.isclose(last, sum(above), atol=0.005):
        raise InputError(f"the last value, {last:g}, is the sum of all before it; delete a total")


def _refuse_stray(reading: Reading, chosen: Array) -> None:
    raise InputError(
        f"{reading.quote(chosen)} is far from every other value, like a mark for no reading; "
        "write NaN in its place"
    )


def check_sources(reading: Reading) -> None:
    """Refuse a log of several users or directions. One user may move from cell to cell."""
    table = reading.others[~np.isnan(reading.values)]
    columns = [(name, *_labels(cells)) for name, cells in table.items() if _may_tell(name, cells)]
    handovers = np.zeros(len(table), bool)
    for name, _, changes in columns:
        handovers |= changes & naming.is_called(naming.CELL, name)
    is_one_user = any(naming.is_called(naming.USER, name) for name, _, _ in columns)
    for name, labels, changes in columns:
        returns = changes.sum() - (len(labels) - 1)
        is_mixed = returns > len(table) / 3  # Rows take turns, as no handover does.
        if naming.is_called(naming.USER_IN_CELL, name):
            is_mixed |= not is_one_user and (changes & ~handovers).any()
        elif naming.is_called(f"{naming.USER}|{naming.KIND}", name):
            is_mixed = len(labels) > 1
        elif not naming.is_called(naming.CELL, name):
            short = [label for label in labels[:100] if len(label.split()) < 3]
            is_mixed = all(any(naming.mentions(way, each) for each in short) for way in _DIRECTIONS)
        if is_mixed:
            raise InputError(
                f"the column {name!r} holds {', '.join(labels[:5])[:200]}, so "
                "the log mixes several users, cells or directions; keep the rows of one"
            )


def _may_tell(name: str, cells: pd.Series) -> bool:
    has_words = any(str(cell)[:1].isalpha() for cell in cells.head(1000))
    is_telling = has_words or naming.is_called(naming.TELLING, name)
    return is_telling and not naming.is_called(naming.TIME, name)


def _labels(cells: pd.Series) -> tuple[list[str], Array]:
    """Return a column's distinct labels, and where it changes. A missing cell changes nothing."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct).astype(TEXT).str.strip()
    labels = texts.mask(matches(texts, f"{MISSING}|2147483647"))
    numbers, labels = pd.factorize(labels)
    codes = np.append(numbers, -1)[codes]
    changes = np.zeros(len(codes), bool)
    changes[np.flatnonzero(codes >= 0)[1:]] = np.diff(codes[codes >= 0]) != 0
    return list(labels), changes


def check_times(reading: Reading) -> None:
    """Refuse a trace whose time runs backwards, or passes mostly in steps that are far too long."""
    names = [name for name in reading.others if naming.is_called(naming.TIME, name)]
    if not names:
        return
    name = min(names, key=lambda name: naming.words(name) == "date")
    times = _times(reading.others.iloc[:, list(reading.others).index(name)])
    rows = np.flatnonzero(np.isfinite(times) & ~np.isnan(reading.values))
    steps = np.diff(times[rows])
    if (steps < 0).any():
        where = reading.where(np.isin(np.arange(times.size), rows[1:][steps < 0]))
        raise InputError(f"time runs backwards in the column {name!r} {where}; sort the rows")
    # Under a coarse clock, the rows of one tick share its step. The first tick may be cut short.
    ticks = np.flatnonzero(steps > 0)
    durations = steps[ticks][1:]
    per_row = durations / np.diff(rows[1:][ticks])
    if durations.size:
        is_long = per_row > 4 * np.quantile(per_row, 0.1, method="lower")
        if durations[is_long].sum() > durations.sum() / 2:
            where = reading.where(np.isin(np.arange(times.size), rows[1:][ticks[1:][is_long]]))
            raise InputError(
                f"the time steps in the column {name!r} are uneven {where}, but every row would "
                "be played for as long; resample the log"
            )


def _times(cells: pd.Series) -> Array:
    """Return the times in any one unit, and NaN where one cannot be read."""
    if cells.dtype.kind in "fiumM":
        return (cells - cells.min()).to_numpy().astype(float) + np.where(cells.isna(), np.nan, 0)
    texts = cells.astype(TEXT).str.strip()
    if np.isfinite(numbers := to_numbers(texts)).mean() > 0.5:
        return numbers
    texts = texts.str.replace(",", ".", regex=False)
    stride = len(texts) // _MOST_DATES + 1
    dates = texts[::stride].str.replace(r"[ T_](\d\d?)\.(\d\d)\.(\d\d)", r" \1:\2:\3", regex=True)
    readings = []
    for dayfirst in (False, True):
        with warnings.catch_warnings(action="ignore"):  # about names of time zones
            parsed = pd.to_datetime(dates, "coerce", dayfirst, utc=True, format="mixed")
        readings.append((parsed - parsed.min()).dt.total_seconds().to_numpy(float))
    # 01/02 is either of two days. The wrong order of day and month makes a log jump by months.
    seconds = min(readings, key=lambda each: np.nanmax(each, initial=0))
    is_known = np.isfinite(seconds)
    if re.match(r"\d\d?:", str(dates.iloc[0])):  # A clock without a date starts again.
        seconds = seconds.copy()
        seconds[is_known] = np.unwrap(seconds[is_known], period=24 * 3600)
    times = np.full(len(cells), np.nan)
    times[::stride] = seconds
    return times
