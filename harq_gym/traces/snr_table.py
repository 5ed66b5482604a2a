"""Find the SNR column in the text of a table, and cut its cells out."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harq_gym.checks import InputError

MISSING_MARKS = ("", "-", "--", "na", "n/a", "#n/a", "nan", "-nan", "null", "none")
DASHES = "\u2212\u2013\u2014"
NUMBER = rf"[-+{DASHES}]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?"
PADDING = ' \t\xa0\u202f\ufeff\x1a",'

_DELIMITERS = "\t;,"  # The comma is last because it also turns up inside names and numbers.
_SNR_NAME = re.compile(r"snr([\s_,/-]*[(\[\uff08]?\s*db\s*[)\]\uff09]?)?", re.IGNORECASE)
# Wider than a number, so that a mistyped first value is reported and not taken for a title.
_MEANT_AS_VALUE = re.compile(
    r"[^\w#]*(\d(?!.*\s[^\W\d]{3})|inf(inity)?\W*$)"  # "12x" or "-inf", but not "2024 drive test"
    r"|#\S+[!?]$"  # "#div/0!"
    r"|\S+ -?\d+[.,]\d+$"  # "about 12.5"
)


class Layout(NamedTuple):
    delimiter: str
    header_lines: int  # Titles included.
    snr_index: int
    columns: int
    widest_row: int  # More than `columns` where the rows end in a delimiter.


class Cells(NamedTuple):
    texts: Any  # An Arrow array of strings.
    lines: NDArray[np.int64]


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    matches: list[int]


def find_layout(head: str, column: str | None) -> Layout:
    """Work out from a file's first lines where its SNRs are."""
    declared = re.match(r'"?sep=(.)', head, re.IGNORECASE)
    delimiters = declared[1] if declared else _DELIMITERS
    lines = head.split("\n")
    header = _find_header(lines, delimiters, column)
    if header is None:
        if column is not None:
            raise _column_error(f"no column matches snr_column={column!r}", lines, delimiters)
        header = _Header(_find_bare_column(lines, delimiters), "", [""], [0])
    if len(header.matches) > 1:
        rivals = " and ".join(repr(header.names[index]) for index in header.matches)
        raise InputError(
            f"{rivals} could each be the SNR; pass snr_column, or rename one. "
            f"The columns are {header.names}"
        )
    body, columns, delimiter = lines[header.line :], len(header.names), header.delimiter
    if columns == 1:
        delimiter = ";" if any(";" in line for line in body) else "\t"
    widths = [len(row) for _, row in _rows(body, delimiter) if len(row) >= columns]
    return Layout(delimiter, header.line, header.matches[0], columns, min(widths, default=columns))


def snr_cells(text: str, first_line: int, layout: Layout) -> Cells:
    """The SNR cell of every row that is not blank. `text` is whole lines below the header."""
    return _regular_cells(text, first_line, layout) or _irregular_cells(text, first_line, layout)


def _regular_cells(text: str, first_line: int, layout: Layout) -> Cells | None:
    """The fast way, for one row to a line and all of one width; otherwise None."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv as arrow_csv

    lines = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").flatten()
    filled = pc.not_equal(pc.ascii_trim(lines, layout.delimiter + " \t,;\x1a"), "")
    offsets = np.flatnonzero(filled.to_numpy(zero_copy_only=False))
    first_row = [lines[offset].as_py() for offset in offsets[:1]]
    width = next((len(row) for _, row in _rows(first_row, layout.delimiter)), 0)
    if not layout.snr_index < width <= layout.widest_row:
        return None
    names = [str(index) for index in range(width)]
    kept = dict.fromkeys([names[layout.snr_index], *names[layout.columns :]], pa.string())
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(include_columns=list(kept), column_types=kept),
        )
    except pa.ArrowInvalid:
        return None
    overflows = any(pc.any(pc.not_equal(extra, "")).as_py() for extra in table.columns[1:])
    if overflows or table.num_rows != len(lines):
        return None
    return Cells(table.column(0).filter(filled), first_line + offsets)


def _irregular_cells(text: str, first_line: int, layout: Layout) -> Cells:
    """The slow way, for ragged rows and for cells that span lines, which Arrow cannot place."""
    import pyarrow as pa

    reader = csv.reader(
        io.StringIO(text), delimiter=layout.delimiter, skipinitialspace=True, strict=True
    )
    cells, lines, line = [], [], first_line
    try:
        for row in reader:
            if "".join(row).strip(" \t,;\x1a"):
                if len(row) > layout.widest_row or "".join(row[layout.columns :]).strip():
                    raise InputError(
                        f"line {line} has {len(row)} cells, not {layout.columns}; name every "
                        f"column, and quote cells that hold {layout.delimiter!r}"
                    )
                cells.append(row[layout.snr_index] if layout.snr_index < len(row) else "")
                lines.append(line)
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(f"line {line} has an unmatched quote; close or remove it") from None
    return Cells(pa.array(cells, pa.string()), np.array(lines, dtype=np.int64))


def _rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, trimmed, with the number of the line it ends on."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.strip(PADDING + ";")) is not None


def _matches(names: list[str], column: str | None) -> list[int]:
    if column in names:
        return [index for index, name in enumerate(names) if name == column]
    wanted = _SNR_NAME if column is None else re.compile(re.escape(column.strip()), re.IGNORECASE)
    # numpy.savetxt starts its header with "# ".
    return [index for index, name in enumerate(names) if wanted.fullmatch(name.lstrip("# "))]


def _find_header(lines: list[str], delimiters: str, column: str | None) -> _Header | None:
    """The row that names the column. A title may name it too, but has no numbers under it."""
    candidates: dict[int, _Header] = {}
    for delimiter in delimiters:
        for line, names in _rows(lines, delimiter):
            if matches := _matches(names, column):
                candidates.setdefault(line, _Header(line, delimiter, names, matches))
    headers = [candidates[line] for line in sorted(candidates)]
    if not headers:
        return None
    if len(headers[0].names) == 1 and any(map(_is_number, lines[: headers[0].line])):
        return None  # A bare column with a stray name in it: the values above must not be lost.
    for header, later in pairwise(headers):
        between = _rows(lines[header.line : later.line - 1], header.delimiter)
        index = header.matches[0]
        if any(index < len(row) and _is_number(row[index]) for _, row in between):
            return header
    return headers[-1]


def _find_bare_column(lines: list[str], delimiters: str) -> int:
    """How many lines stand above the values of a one-column file."""
    start = next((index for index, line in enumerate(lines) if _is_value(line)), len(lines))
    titles = [line for line in lines[:start] if line.strip(PADDING + ";")]
    values = [line.strip() for line in lines[start:] if line.strip(PADDING + ";")]
    if not titles and not values:
        return 0
    table_rows = sum(bool(re.search("[\t;,][^\t;,]", v)) and not _is_number(v) for v in values)
    if 2 * table_rows >= len(values) or len(titles) > max(len(values), 3):
        raise _column_error("no column is called SNR", lines, delimiters)
    if "," in delimiters and _may_be_two_columns(titles, values):
        pair = next(value for value in values if "," in value)
        cause = f"{pair!r} could be two columns or one number with a decimal comma"
        raise InputError(
            f"{cause}; put a header such as 'SNR' or 'time,SNR' above the values, or pass "
            f"snr_column. As two, the columns are {_likely_names(lines, ',')}"
        )
    return start


def _is_value(line: str) -> bool:
    cell = re.sub(f"[{DASHES}]", "-", line.strip(PADDING + ";")).lower()
    return bool(cell) and (cell in MISSING_MARKS or _MEANT_AS_VALUE.match(cell) is not None)


def _may_be_two_columns(titles: list[str], values: list[str]) -> bool:
    """Commas are decimal only where whole numbers stand among them and nothing counts upward."""
    numbers = [value for value in values if _is_number(value) and '"' not in value]
    if not any("," in number.rstrip(",") for number in numbers):
        return False
    wholes = [number.partition(",")[0] for number in numbers]
    counts_upward = all(
        a.isdigit() and b.isdigit() and int(a) < int(b) for a, b in pairwise(wholes)
    )
    two_names = bool(titles) and titles[-1].strip(PADDING).count(",") == 1
    return two_names or counts_upward or all("," in number for number in numbers)


def _likely_names(lines: list[str], delimiters: str) -> list[str]:
    """The first row that is about as wide as the table: titles are narrower."""
    for delimiter in delimiters:
        rows = [[cell for cell in row if cell] for _, row in _rows(lines, delimiter)]
        width = int(np.median([len(row) for row in rows] or [0]) + 0.5)
        if width > 1:
            break
    return next((row for row in rows if len(row) >= width), [])


def _column_error(cause: str, lines: list[str], delimiters: str) -> InputError:
    names = [name[:40] for name in _likely_names(lines, delimiters)[:200]]
    if any(map(_is_number, names)):
        return InputError(f"{cause}; add a header row that names it. The columns start {names}")
    return InputError(f"{cause}; set snr_column to the one in dB. The columns are {names}")
