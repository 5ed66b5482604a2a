"""Read measured SNRs from a file or an array, in dB, and say what was skipped or looks wrong."""

import csv
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harq_gym._runtime import InputError, Progress
from harq_gym._runtime.checks import choice
from harq_gym.traces.formats import read_column
from harq_gym.traces.in_memory import read_values
from harq_gym.traces.other_columns import notes_on_other_columns
from harq_gym.traces.outliers import outliers
from harq_gym.traces.reading import AS_AN_ARRAY, Reading, some
from harq_gym.traces.units import UNITS, in_decibels
from harq_gym.traces.zeros import notes_on_zeros

Source = str | os.PathLike[str] | ArrayLike


class MeasuredSnrs(NamedTuple):
    values_db: NDArray[np.float64]  # Distinct, ascending.
    counts: NDArray[np.int64]  # How often each value occurs.
    skipped: int  # Missing cells, and rows that are not data.


def read_snr_file(
    path: Source, column: str | int | None = None, unit: str | None = None
) -> MeasuredSnrs:
    """Count the values that `read_snr_series` gives."""
    return _read(path, column, unit, "snr_file")[1]


def read_snr_series(
    path: Source,
    column: str | int | None = None,
    unit: str | None = None,
    argument: str = "snr_file",
) -> NDArray[np.float64]:
    """The SNRs of a file, or of an array in its place, in dB and in order, less the missing ones.

    `column` is a column's name or, if none has that name, its position from 0. `unit` is "db" or
    "linear", for a column whose name does not say. One warning names all that is skipped or
    suspect. Whatever is wrong with the file is a one-line `InputError`. Both call the path
    `argument`, and if that is "snr_trace", the times of the rows are checked too.
    """
    return _read(path, column, unit, argument)[0]


def _read(
    path: Source, column: str | int | None, unit: str | None, argument: str
) -> tuple[NDArray[np.float64], MeasuredSnrs]:
    name, in_order = _column_name(column), argument == "snr_trace"
    if unit is not None:
        unit = choice("snr_unit", unit.lower() if isinstance(unit, str) else unit, UNITS)
    if isinstance(path, str | os.PathLike):
        source = f"{argument}={os.fspath(path)!r}"
        reading = _read_file(Path(path), name, in_order, source)
    else:
        source, reading = argument, read_values(path, argument, in_order)
        if name is not None:
            raise InputError(f"{argument} is an array, which has no columns: leave out snr_column")
    reading = reading.without_no_reading()
    try:
        snrs, unit_notes = in_decibels(reading, unit)
    except InputError as error:
        way_out = "" if source == argument else f". Or {AS_AN_ARRAY}"
        raise InputError(f"{source}: {error}{way_out}") from None
    missing = np.flatnonzero(np.isnan(snrs))
    if missing.size == snrs.size:
        cause = f"all {missing.size:,} values are missing" if missing.size else "it holds no values"
        raise InputError(
            f"{source}: {cause}; pass a file (and snr_column) with SNRs, or pass them as an array"
        )
    series = snrs[~np.isnan(snrs)]
    series += 0.0  # turns -0.0 into 0.0
    levels, counts = np.unique(series, return_counts=True)
    counts = counts.astype(np.int64, copy=False)
    notes = [*_skipped(reading, missing), *reading.notes, *unit_notes]
    notes += notes_on_zeros(reading, series, levels, counts)
    notes += outliers(reading, snrs, levels, counts) + notes_on_other_columns(reading)
    if notes:
        warnings.warn(f"{source}: {'. Also, '.join(notes)}", stacklevel=3)
    return series, MeasuredSnrs(levels, counts, missing.size + len(reading.skipped_rows))


def _read_file(path: Path, column: str | None, in_order: bool, source: str) -> Reading:
    try:
        with Progress(f"reading {path.name}"):
            return read_column(path.expanduser(), column, in_order)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: cannot be read ({cause}); check the path") from None
    except csv.Error:
        cause = "a cell is far too long; put one value on a line"
    except ValueError as error:
        cause = str(error)
    raise InputError(f"{source}: {cause}. Or {AS_AN_ARRAY}")


def _column_name(column: str | int | None) -> str | None:
    """A number means the same as its text, which is all that the command line can give."""
    if isinstance(column, int | np.integer) and not isinstance(column, bool) and column >= 0:
        return str(column)
    if column is None or (isinstance(column, str) and column.strip()):
        return column
    raise InputError(
        f"snr_column={column!r} is not a name or a position; pass the column's header text, or "
        "count from 0"
    )


def _skipped(reading: Reading, missing: NDArray[np.intp]) -> list[str]:
    notes = []
    if missing.size:
        notes.append(
            f"skipped {missing.size:,} of {reading.values.size:,} values as missing, "
            f"{reading.where(missing)}"
        )
    if rows := reading.skipped_rows:
        quoted = [f"{text.strip()[:40]!r} on line {line}" for line, text in rows[:10]]
        notes.append(f"skipped what is not a measurement: {some(quoted, len(rows))}")
    return notes
