"""Work out from a text file's first lines where its SNRs are.

A header that names the SNR, over rows that match it, settles the matter. Failing that, the rows'
own shape leads (`shape.py`), and what has no shape is a single column (`bare_column.py`).
"""

import re
from collections.abc import Callable
from itertools import pairwise

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.bare_column import bare_layout, column_error
from harq_gym.traces.shape import counts_rows, layout_by_shape
from harq_gym.traces.short_rows import lacking_names, with_short_rows
from harq_gym.traces.syntax import (
    PADDING,
    SPACES,
    Layout,
    is_comment,
    is_number,
    is_number_or_missing,
    is_ruler,
    rows,
    split,
    without_comments,
)

_DELIMITERS = "\t;,"  # The comma is last because it also turns up inside names and numbers.


def find_layout(lines: list[str], column: str | None) -> Layout:
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    delimiters = declared[1] if declared else _DELIMITERS
    named = None
    if naming.position(column) is None:
        named = _by_name(lines, delimiters, lambda names: naming.exact_matches(names, column))
    if named and _fits(named, lines):
        if len(named.names) == 1 and not declared:
            _check_for_row_numbers(lines[named.header_lines :])
        return with_short_rows(_unrivalled(named, column), _body(named, lines), column)
    loose = None if column else _by_name(lines, delimiters, _loose_matches)
    if loose and not _may_be_title(loose, lines):
        if _fits(loose, lines):
            loose = with_short_rows(_unrivalled(loose, column), _body(loose, lines), column)
            return _noting_rising_column(loose, lines)
        named = named or loose
    if shaped := layout_by_shape(lines, declared[1] if declared else None, column):
        shaped = _with_units_row(shaped, lines)
        return shaped if column else _noting_rising_column(shaped, lines)
    if named and _is_one_name(named, lines):
        return bare_layout(lines, delimiters, None)
    if short := _over_short_rows(lines, declared[1] if declared else None, column):
        return with_short_rows(short, _body(short, lines), column)
    if named:  # Reading it names the line that does not fit.
        return _unrivalled(named, column)
    if column is not None and naming.position(column) != 0:
        raise column_error(column, lines, delimiters)
    return bare_layout(lines, delimiters, column)


def _loose_matches(names: list[str]) -> list[int]:
    if len(names) == 1 or any(map(is_number_or_missing, filter(None, names))):
        return []
    if any("\t" in name or ";" in name for name in names):
        return []  # A row that is split at the wrong delimiter.
    return naming.loose_matches(names)


def _over_short_rows(lines: list[str], declared: str | None, column: str | None) -> Layout | None:
    """By a header that names the SNR, and more columns than any row has cells."""
    position = naming.position(column)

    def matches(names: list[str]) -> list[int]:
        if position is not None:
            return [position] if position < len(names) and _loose_matches(names) else []
        return naming.exact_matches(names, column) or ([] if column else _loose_matches(names))

    for delimiter in declared or _DELIMITERS + "|" + SPACES:
        header = _by_name(lines, delimiter, matches)
        if header and lacking_names(header, _body(header, lines)) and _heads_rows(header, lines):
            return header if position is not None else _unrivalled(header, column)
    return None


def _heads_rows(header: Layout, lines: list[str]) -> bool:
    """Whether a line with more cells than the rows under it is a header, and not a title."""
    body, line = _body(header, lines), lines[header.header_lines - 1]
    words = [word for word in line.split() if not word.startswith(("(", "["))]  # less the units
    is_phrases = ", " in line and len(words) > len(header.names)
    if is_phrases or any(map(naming.is_prose, words)) or not any(map(is_number, body[0])):
        return False
    if not any(any(row[1:]) for row in body):  # a single column
        return naming.is_time(header.names[0])
    may_be_decimals = header.delimiter == "," and all(is_number(",".join(row)) for row in body)
    if may_be_decimals and (header.snr_index == 0 or min(map(len, body)) == 1):
        return False
    return header.snr_index > 0 or not counts_rows(body)


def _by_name(
    lines: list[str], delimiters: str, matches: Callable[[list[str]], list[int]]
) -> Layout | None:
    """By the row that names the column. A title may name it too, but has no numbers under it."""
    candidates: dict[int, Layout] = {}
    for delimiter in delimiters:
        for line, names in rows(lines, delimiter):
            if found := matches(names):
                candidates.setdefault(line, Layout(delimiter, line, found[0], names, 0))
    headers = [candidates[line] for line in sorted(candidates)]
    headers = [header for header in headers if not _is_remark(header, lines)]
    if not headers:
        return None
    if len(headers[0].names) == 1 and any(map(is_number, lines[: headers[0].header_lines])):
        return None  # A bare column with a stray name in it: the values above must not be lost.
    for header, later in pairwise(headers):
        between = rows(lines[header.header_lines : later.header_lines - 1], header.delimiter)
        if any(is_number(_snr_cell(row, header)) for _, row in between):
            return _with_widths(header, lines)
    return _with_widths(headers[-1], lines)


def _snr_cell(row: list[str], layout: Layout) -> str:
    return row[layout.snr_index] if layout.snr_index < len(row) else ""


def _is_remark(header: Layout, lines: list[str]) -> bool:
    """A comment such as "# SNR, 12", or one with another of as many cells right under it."""
    if len(header.names) == 1 or not is_comment(lines[header.header_lines - 1]):
        return False
    for line in lines[header.header_lines :]:
        if not is_comment(line):
            break
        row = split(line, header.delimiter)
        if len(row) == len(header.names) and not any(map(is_number_or_missing, row)):
            return not any(map(naming.is_unit, row))
    return len(header.names) == 2 and is_number(header.names[1])


def _body(layout: Layout, lines: list[str]) -> list[list[str]]:
    below = without_comments(lines[layout.header_lines :])
    return [row for _, row in rows(below, layout.delimiter)]


def _with_widths(layout: Layout, lines: list[str]) -> Layout:
    columns = len(layout.names)
    if columns == 1:
        below = without_comments(lines[layout.header_lines :])
        layout = layout._replace(delimiter=";" if any(";" in line for line in below) else "\t")
    layout = _with_units_row(layout, lines)
    widths = [len(row) for row in _body(layout, lines) if len(row) >= columns]
    return layout._replace(widest_row=min(widths, default=columns))


def _with_units_row(layout: Layout, lines: list[str]) -> Layout:
    """Take in a row of units and a line of dashes under the header, where there are such."""
    start = layout.header_lines
    for end, line in enumerate(lines[start : start + 3], start + 1):
        row = split(naming.bare(line), layout.delimiter)
        if naming.is_unit(unit := _snr_cell(row, layout)) and not any(map(is_number, row)):
            layout = layout._replace(header_lines=end, unit=unit)
        elif is_ruler(line):
            layout = layout._replace(header_lines=end)
        elif row:
            break
    return layout


def _unrivalled(layout: Layout, column: str | None) -> Layout:
    """`layout`, unless a second column has as good a claim."""
    names = layout.names
    naming.only(naming.exact_matches(names, column) or naming.loose_matches(names), names)
    return layout


def _fits(layout: Layout, lines: list[str]) -> bool:
    body, columns = _body(layout, lines), len(layout.names)
    if not body:
        return True
    if _is_one_name(layout, lines) or not is_number_or_missing(_snr_cell(body[0], layout)):
        return False
    if any(any(row[columns:]) for row in body):
        return False
    # Nothing in the SNR's place: the rows may have another delimiter, or be aligned with tabs.
    return any(_snr_cell(row, layout) for row in body)


def _is_one_name(layout: Layout, lines: list[str]) -> bool:
    """Whether the header is such as "SNR, linear" over a single column."""
    if layout.delimiter != "," or len(layout.names) != 2 or not naming.is_unit(layout.names[1]):
        return False
    return all(is_number_or_missing(",".join(row)) for row in _body(layout, lines))


def _may_be_title(layout: Layout, lines: list[str]) -> bool:
    """Whether the header is such as "SINR log, route A"."""
    body = _body(layout, lines)
    if not any(len(row) >= len(layout.names) - (layout.names[-1] == "") > 1 for row in body):
        return True
    if layout.snr_index > 0:
        return False
    is_prose = layout.delimiter == "," and ", " in lines[layout.header_lines - 1]
    return counts_rows(body) or (is_prose and all(is_number(",".join(row)) for row in body))


def _noting_rising_column(layout: Layout, lines: list[str]) -> Layout:
    """Under a title that passes for a header, the first column is likely to be the time."""
    if layout.snr_index or naming.stated_unit(layout.names[0] + " " + layout.unit):
        return layout
    cells = [row[0].strip(PADDING + ";").replace(",", ".") for row in _body(layout, lines)]
    values = [float(cell) for cell in cells if cell.isascii() and is_number(cell)]
    if len(values) < 4 or any(a >= b for a, b in pairwise(values)):
        return layout
    note = (
        f"the column {layout.names[0]!r} only rises, as times do; check that line "
        f"{layout.header_lines} is a header and not a title, and confirm it with snr_column"
    )
    return layout._replace(notes=(*layout.notes, note))


def _check_for_row_numbers(below: list[str]) -> None:
    """R leaves the row numbers' column out of the header."""
    body = [row for _, row in rows(without_comments(below), ",")]
    if all(len(row) == 2 and row[1] for row in body) and counts_rows(body):
        raise InputError(
            f"{','.join(body[0])!r} could be a row number and an SNR, or one number with a decimal "
            "comma; change the header to 'row,SNR', or put the line 'sep=;' at the top"
        )
