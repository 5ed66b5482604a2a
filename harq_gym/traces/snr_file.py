"""Read measured SNRs in dB from a text table, a bare column or a NumPy array."""

import codecs
import csv
import io
import math
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harq_gym.checks import InputError, choice
from harq_gym.traces.snr_table import (
    DASHES,
    MISSING_MARKS,
    NUMBER,
    PADDING,
    Cells,
    find_layout,
    snr_cells,
)

MAX_BYTES = 4_000_000_000
MAX_ROWS = 50_000_000
MAX_ABS_DB = 100

_HEAD_CHARS = 1 << 16
_CHUNK_CHARS = 1 << 21
_MAX_LINES_IN_CELL = 100
_NOT_TEXT = "it is a workbook, an archive or other binary data; save the SNRs as CSV or .npy"


class MeasuredSnrs(NamedTuple):
    values_db: NDArray[np.float64]  # Distinct, ascending.
    counts: NDArray[np.int64]  # How often each value occurs.
    skipped: int  # Missing cells.


def read_snr_file(
    path: str | os.PathLike[str], column: str | int | None = None, unit: str | None = None
) -> MeasuredSnrs:
    """Count the values that `read_snr_series` gives."""
    snrs, skipped = _series(path, column, unit, "snr_file")
    values, counts = np.unique(snrs, return_counts=True)
    return MeasuredSnrs(values, counts.astype(np.int64, copy=False), skipped)


def read_snr_series(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    unit: str | None = None,
    argument: str = "snr_file",
) -> NDArray[np.float64]:
    """A file's SNRs in dB and in order, warning once if some are missing.

    `column` names a table's SNR column where it is not called `SNR` or `SNR (dB)`.
    Whatever is wrong with the file is a one-line `ValueError` that calls the path `argument`.
    """
    return _series(path, column, unit, argument)[0]


def _series(
    path: str | os.PathLike[str], column: str | int | None, unit: str | None, argument: str
) -> tuple[NDArray[np.float64], int]:
    if unit is not None:
        choice("snr_unit", unit, ("db", "linear"))
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{argument} is of type {type(path).__name__}; pass the path of a file")
    if column is not None and not (isinstance(column, str) and column.strip()):
        raise InputError(f"snr_column={column!r} is not a name; pass the column's header text")
    source = f"{argument}={os.fspath(path)!r}"
    try:
        snrs = _read(Path(path).expanduser(), column)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: cannot be read ({cause}); check the path") from None
    except csv.Error:
        raise InputError(f"{source}: a cell is far too long; put one value on a line") from None
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    values = snrs[~np.isnan(snrs)]
    skipped = snrs.size - values.size
    if unit == "linear":
        if (values <= 0).any():
            raise InputError(f"{source}: {values.min():g} is not a linear SNR; check snr_unit")
        values = 10 * np.log10(values)
    if not values.size:
        cause = f"all {skipped:,} values are missing" if skipped else "it holds no values"
        raise InputError(f"{source}: {cause}; pass a file (and snr_column) with SNRs in dB")
    if skipped:
        warnings.warn(
            f"{source}: skipped {skipped:,} of {snrs.size:,} values as missing", stacklevel=3
        )
    # Adding zero turns -0.0 into 0.0.
    return values + 0.0, skipped


def _read(path: Path, column: str | None) -> NDArray[np.float64]:
    """Every value in the file, NaN where one is missing."""
    size = path.stat().st_size
    if not path.is_file():
        kind = "a directory" if path.is_dir() else "a pipe or a device"
        raise InputError(f"it is {kind}; pass the path of a file")
    if size > MAX_BYTES:
        raise InputError(
            f"its {size:,} bytes are over the limit of {MAX_BYTES / 1e9:g} GB; "
            "keep only the SNR column, or a sample of the rows"
        )
    with path.open("rb") as file:
        start = file.read(256)
        file.seek(0)
        if start.startswith(np.lib.format.MAGIC_PREFIX):
            return _read_npy(file, column)
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _read_npz(file, column)
        with io.TextIOWrapper(file, *_encoding(start)) as text:
            return _read_text(text, column)


def _check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it is over the limit of {MAX_ROWS:,} rows; keep a sample of them")


def _check_range(snrs: NDArray[np.float64], lines: NDArray[np.int64] | None = None) -> None:
    outside = np.flatnonzero((snrs < -MAX_ABS_DB) | (snrs > MAX_ABS_DB))
    if outside.size:
        place = f"at index {outside[0]}" if lines is None else f"on line {lines[outside[0]]}"
        raise InputError(
            f"{snrs[outside[0]]:.15g} {place} is outside -{MAX_ABS_DB} to {MAX_ABS_DB} dB; "
            "give SNRs in dB, and write NaN where there is no reading"
        )


def _read_npz(file: IO[bytes], column: str | None) -> NDArray[np.float64]:
    try:
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
            if not all(name.endswith(".npy") for name in names):
                raise InputError(_NOT_TEXT)
            if len(names) != 1:
                arrays = [name.removesuffix(".npy") for name in names]
                raise InputError(f"it holds {len(names)} arrays, {arrays}; save the SNRs alone")
            with archive.open(names[0]) as member:
                return _read_npy(member, column)
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise InputError("the archive is damaged or cut short; save it again") from None


def _read_npy(file: IO[bytes], column: str | None) -> NDArray[np.float64]:
    if column is not None:
        raise InputError(f"an array has no column names; leave out snr_column={column!r}")
    damaged = InputError("the array is damaged or cut short; save it again with numpy.save")
    npy = np.lib.format
    try:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    except (ValueError, SyntaxError, TokenError):
        raise damaged from None
    if dtype.kind not in "fiu":
        raise InputError(f"the array holds {dtype}, not real numbers; save the SNRs as floats")
    if sum(length > 1 for length in shape) > 1:
        raise InputError(f"the array has shape {shape}; save the SNR column alone, or flatten it")
    _check_rows(math.prod(shape))
    file.seek(0)
    try:
        snrs = npy.read_array(file, allow_pickle=False).astype(np.float64, copy=False).ravel()
    except ValueError:
        raise damaged from None
    _check_range(snrs)
    return snrs


def _encoding(start: bytes) -> tuple[str, str]:
    """The codec and its error handler. Bytes that are not UTF-8 are kept for `_chunks`."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32", "replace"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16", "replace"
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return codec, "replace"
    return "utf-8-sig", "surrogateescape"


def _chunks(file: IO[str]) -> Iterator[str]:
    """The text in pieces of whole rows, so that memory does not grow with the other columns."""
    size = _HEAD_CHARS
    while text := file.read(size) + file.readline(_CHUNK_CHARS):
        open_quote = '"' in text and text.count('"') % 2 == 1
        rest: list[str] = []
        while open_quote and len(rest) < _MAX_LINES_IN_CELL:
            rest.append(file.readline(_CHUNK_CHARS))
            open_quote = rest[-1].count('"') % 2 == 0
        text += "".join(rest)
        try:
            text.encode()
        except UnicodeEncodeError:
            # Windows code pages agree on digits, delimiters and dashes, so one serves for all.
            text = text.encode(errors="surrogateescape").decode("cp1252", "replace")
        yield text
        size = _CHUNK_CHARS


def _read_text(file: IO[str], column: str | None) -> NDArray[np.float64]:
    chunks = _chunks(file)
    head = next(chunks, "")
    if re.search(r"[\x00-\x08]|^%PDF", head):
        raise InputError(_NOT_TEXT)
    layout = find_layout(head, column)
    body = "\n".join(head.split("\n")[layout.header_lines :])
    line, rows, parts = layout.header_lines + 1, 0, []
    decimal_marks: set[str] = set()
    for text in chain([body], chunks):
        cells = snr_cells(text, line, layout)
        parts.append(_to_numbers(cells, decimal_marks))
        line += text.count("\n")
        rows += len(cells.lines)
        _check_rows(rows)
    return np.concatenate(parts)


def _to_numbers(cells: Cells, decimal_marks: set[str]) -> NDArray[np.float64]:
    """The cells in dB, NaN where missing. Adds the decimal marks it meets to `decimal_marks`."""
    import pyarrow as pa
    import pyarrow.compute as pc

    texts = pc.utf8_rtrim(pc.utf8_ltrim(cells.texts, PADDING.replace(",", "")), PADDING)
    plain = pc.replace_substring(texts, ",", ".")
    if not pc.all(pc.string_is_ascii(plain)).as_py():
        plain = pc.replace_substring_regex(plain, f"[{DASHES}]", "-")
    plain = pc.if_else(pc.is_in(pc.ascii_lower(plain), pa.array(MISSING_MARKS)), "nan", plain)
    try:
        snrs = plain.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        fits = pc.match_substring_regex(plain, f"(?i)^(nan|{NUMBER})$")
        problem = "is neither a number nor a missing mark; correct it, or write '-'"
        raise _cell_error(cells, pc.index(fits, False).as_py(), problem) from None
    _check_range(snrs, cells.lines)
    firsts = {mark: pc.index(pc.match_substring(texts, mark), True).as_py() for mark in ".,"}
    for index, mark in sorted((index, mark) for mark, index in firsts.items() if index >= 0):
        decimal_marks.add(mark)
        if len(decimal_marks) > 1:
            raise _cell_error(cells, index, "mixes decimal commas with points; use one of them")
    return snrs


def _cell_error(cells: Cells, index: int, problem: str) -> InputError:
    return InputError(f"{cells.texts[index].as_py()[:40]!r} on line {cells.lines[index]} {problem}")
