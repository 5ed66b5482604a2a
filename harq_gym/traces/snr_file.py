"""Read measured SNRs from a file or an array, in dB."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from harq_gym._runtime import Array, InputError, Progress, checks
from harq_gym.traces import names as naming
from harq_gym.traces.formats import read_file
from harq_gym.traces.in_memory import SnrValues, read_values
from harq_gym.traces.reading import Reading

Source = str | os.PathLike[str] | ArrayLike

_MAX_ABS_DB = 100
# Android's CellInfo.UNAVAILABLE, and what it becomes in single precision.
_NO_READING = (2**31 - 1, 2**31)


class MeasuredSnrs(NamedTuple):
    values_db: Array  # Distinct, ascending.
    counts: Array  # How often each value occurs.


def read_snr_file(
    path: Source, column: str | int | None = None, unit: str | None = None
) -> MeasuredSnrs:
    """Count the values that `read_snr_series` gives."""
    levels, counts = np.unique(read_snr_series(path, column, unit), return_counts=True)
    return MeasuredSnrs(levels, counts.astype(np.int64))


def read_snr_series(
    path: Source,
    column: str | int | None = None,
    unit: str | None = None,
    argument: str = "snr_file",
) -> Array:
    """Return the SNRs of a file, or of an array in its place, in dB and in order.

    `column` is a column's name or, if none has that name, its position from 0. `unit` is "db" or
    "linear". A warning counts the rows that hold no reading. A doubtful file is refused, but an
    array is taken as given. If `argument` is "snr_trace", the times of the rows are checked too.
    """
    is_position = isinstance(column, int | np.integer) and str(column).isdecimal()
    if not (column is None or is_position or (isinstance(column, str) and column.strip())):
        raise InputError(f"snr_column={column!r} is not a name or a position, counted from 0")
    if unit is not None:
        unit = checks.choice("snr_unit", str(unit).lower(), ("db", "linear"))
    file = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    source = argument if file is None else f"{argument}={file!r}"
    try:
        if file is not None:
            with Progress(f"reading {Path(file).name}"):
                reading = read_file(Path(file), None if column is None else str(column))
        elif column is None:
            reading = read_values(path)
        else:
            raise InputError("an array has no columns; leave out snr_column")
        reading = _without_marks(reading)
        snrs = _checked_decibels(
            reading, unit, Path(file or "").name, in_order=argument == "snr_trace"
        )
    except InputError as error:
        way_out = ". Or read the values yourself and pass them as an array, which is taken as given"
        raise InputError(f"{source}: {error}{'' if file is None else way_out}") from None
    is_missing = np.isnan(snrs)
    if is_missing.any():
        share = f"{is_missing.sum():,} of {snrs.size:,} values"
        warnings.warn(
            f"{source}: skipped {share} as missing, {reading.where(is_missing)}", stacklevel=3
        )
    return snrs[~is_missing] + 0.0  # turns -0.0 into 0.0


def as_held(given: Source) -> tuple[SnrValues, str | None]:
    """Return a copy without the missing values, and the unit that a Series' name states."""
    reading = _without_marks(read_values(given))
    values = reading.values[~np.isnan(reading.values)]
    return SnrValues(values.tolist()), naming.stated_unit(reading.name)


def _without_marks(reading: Reading) -> Reading:
    is_mark = np.isin(reading.values, _NO_READING)
    return reading._replace(values=np.where(is_mark, np.nan, reading.values))


def _checked_decibels(reading: Reading, asked: str | None, file_name: str, in_order: bool) -> Array:
    if naming.is_something_else(reading.name):
        raise InputError(
            f"{reading.name[:60]!r} is not an SNR in dB or as a linear ratio; pass a file or "
            "snr_column that is, or correct the name"
        )
    if np.isnan(reading.values).all():
        size = reading.values.size
        raise InputError(f"all {size:,} values are missing" if size else "it holds no values")
    unit = _unit(reading, asked)
    snrs = _decibels(reading, unit)
    if reading.others is not None:
        from harq_gym.traces import doubts  # here, since it loads pandas

        doubts.check_sources(reading)
        if in_order:
            doubts.check_times(reading)
        if unit is None:
            doubts.check_unit(reading, file_name)
        doubts.check_zeros(reading)
        doubts.check_strays(reading, snrs)
    return snrs


def _unit(reading: Reading, asked: str | None) -> str | None:
    """Return None where nothing says, which is read as dB."""
    stated = naming.stated_unit(reading.name)
    if stated and asked not in (None, stated):
        raise InputError(
            f"snr_unit={asked!r} contradicts the name {reading.name[:60]!r}; leave out snr_unit, "
            "or correct the name"
        )
    if stated or asked or reading.others is None or (reading.values < 0).any():
        return stated or asked
    for name, cells in reading.others.items():
        if naming.is_called("units?", name):
            return naming.stated_unit(str(cells.iloc[0]))
    telling = [t for t in reading.titles if naming.mentions(f"{naming.SNR}|unit|scale|value", t)]
    return "linear" if "linear" in map(naming.stated_unit, telling) else None


def _decibels(reading: Reading, unit: str | None) -> Array:
    values = reading.values
    highest = 10.0 ** (_MAX_ABS_DB / 10)
    if unit == "linear":
        is_outside = (values < 0) | (values > highest)
        limits = f"0 to {highest:g}, the range of a linear SNR; check the unit"
    else:
        is_outside = np.abs(values) > _MAX_ABS_DB
        limits = f"-{_MAX_ABS_DB} to {_MAX_ABS_DB} dB; pass snr_unit='linear' if they are linear"
    if is_outside.any():
        raise InputError(
            f"{reading.quote(is_outside)} is outside {limits}, and write NaN for no reading"
        )
    return 10 * np.log10(np.maximum(values, 1 / highest)) if unit == "linear" else values
