"""What a log's other columns say against its SNRs: that they mix links, or are no even series."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from harq_gym.traces import names as naming
from harq_gym.traces.reading import AS_AN_ARRAY, Reading, some
from harq_gym.traces.syntax import MISSING_MARKS, PADDING

_UNEVEN = 4  # The longest step over a short one. Jitter and a lost row or two stay below it.
_PLAIN = r"^(?P<time>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?(?:[mun]?s)?$"
_DATE = r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
_CLOCK_WITH_POINTS = r"[ T_](\d\d?)\.(\d\d)\."
_DAY = 86_400


def notes_on_other_columns(reading: Reading) -> list[str]:
    if not reading.others:
        return []
    import pyarrow as pa
    import pyarrow.compute as pc

    notes = []
    for name, cells in reading.others:
        if isinstance(cells, np.ndarray):
            cells = pa.array(cells)
        cells = cells[: reading.values.size]  # A row of totals may have gone.
        if naming.is_time(name):
            notes += _on_times(name, _as_numbers(cells), reading)
        else:
            measured = cells.filter(pa.array(~np.isnan(reading.values)))
            notes += _on_sources(name, pc.unique(measured).to_pylist())
    return [*notes[:-1], f"{notes[-1]}; {AS_AN_ARRAY}"] if notes else []


def _on_sources(name: str, distinct: list[Any]) -> list[str]:
    labels = dict.fromkeys(str(label).strip(PADDING)[:40] for label in distinct)
    sources = [label for label in labels if label.lower() not in MISSING_MARKS]
    if len(sources) < 2:
        return []
    return [
        f"the column {name!r} holds {some(sources, len(sources))}, so the SNRs of several users, "
        "cells or links are mixed as if they were one's"
    ]


def _on_times(name: str, times: NDArray[np.float64], reading: Reading) -> list[str]:
    rows = np.flatnonzero(np.isfinite(times))
    steps, rows = np.diff(times[rows]), rows[1:]
    if (back := rows[steps < 0]).size:
        return [
            f"time runs backwards in the column {name!r} {reading.where(back)}, but the rows are "
            "played in the order given"
        ]
    # Under a coarse clock, the rows of one tick share its step. The first tick may be cut short.
    ticks = np.flatnonzero(steps > 0)
    lengths = steps[ticks] / np.diff(ticks, prepend=-1)
    if ticks.size < steps.size:
        ticks, lengths = ticks[1:], lengths[1:]
    short = np.quantile(lengths, 0.1, method="lower") if ticks.size else 0
    if (long := rows[ticks[lengths > _UNEVEN * short]]).size:
        return [
            f"the time steps in the column {name!r} are uneven, up to {lengths.max() / short:,.0f} "
            f"times the short ones {reading.where(long)}, but every row is played for as long"
        ]
    if (untimed := np.flatnonzero(~np.isfinite(times) & ~np.isnan(reading.values))).size:
        return [f"no time can be read from the column {name!r} {reading.where(untimed)}"]
    return []


def _as_numbers(times: Any) -> NDArray[np.float64]:
    """In any one unit, and NaN where a cell tells no time."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_duration(times.type) or pa.types.is_timestamp(times.type):
        times = times.cast(pa.int64())
    if pa.types.is_integer(times.type) or pa.types.is_floating(times.type):
        return times.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    texts = pc.replace_substring(pc.utf8_trim(times.cast(pa.string()), PADDING), ",", ".")
    (numbers,) = _fields(texts, _PLAIN)
    if 2 * np.isfinite(numbers).sum() > numbers.size:
        return numbers
    year, month, day = _fields(texts, _DATE)
    hour, minute, second = _fields(
        pc.replace_substring_regex(texts, _CLOCK_WITH_POINTS, r" \1:\2:"), _CLOCK
    )
    seconds = 3600 * hour + 60 * minute + np.nan_to_num(second)
    if (dated := np.isfinite(year)).any():
        months = (12 * (year - 1970) + month - 1)[dated].astype(np.int64).astype("datetime64[M]")
        day[dated] += months.astype("datetime64[D]").astype(np.int64)
        return _DAY * (day - np.nanmin(day)) + (seconds if np.isfinite(seconds).any() else 0)
    # 01/02/2024 is either of two days, so only the clock is read, which may have twelve hours.
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=_DAY / 2)
    return seconds


def _fields(texts: Any, pattern: str) -> list[NDArray[np.float64]]:
    """The number in each named group of `pattern`."""
    import pyarrow as pa
    import pyarrow.compute as pc

    groups = pc.extract_regex(texts, pattern).flatten()
    numbers = (pc.if_else(pc.equal(group, ""), "nan", group).cast(pa.float64()) for group in groups)
    return [np.array(each.to_numpy(zero_copy_only=False)) for each in numbers]
