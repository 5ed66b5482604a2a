"""Find which of a text file's first lines is the header, and where its rows begin."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.cells import (
    MISSING,
    PADDING,
    SEPARATORS,
    is_number,
    is_value,
    separator_of,
    split,
    uncommented,
)

_SAMPLE_LINES = 200
_LONGEST_HEADER = 1 << 16
_QUOTED = r'(?<![^\n\t;,| ])"(?:[^"]|"")*+"(?![^\n\t;,| ])'
# Wider than a number, so that a mistyped first value is refused and not taken for a title.
_MEANT_AS_VALUE = r"[^\w#]*\d(?!.*\s[^\W\d]{3})|\d \S+$|#\S+[!?]$|\S+ -?\d+[.,]\d+$"
_SETTING = rf"(?!({MISSING}|inf)[,;\t])[^\W\d][^,;\t\d]*[,;\t]"


class Layout(NamedTuple):
    separator: str
    names: list[str]  # One for each column, empty where it has none.
    header: str
    above: list[str]  # The lines above the rows, with the header.
    sample: list[str]  # The first rows.
    is_one_row: bool = False  # One line holds all values, as MATLAB writes a row vector.


def find_layout(head: str, column: str | None) -> Layout:
    """The header is the line that names the SNR over values, or else that above the first value."""
    lines = re.sub(_QUOTED, lambda cell: cell[0].replace("\n", " "), head).split("\n")
    first = _first_value(lines)
    above = [at for at in reversed(range(first)) if not _is_filler(lines[at])]
    for at in [*above[:_SAMPLE_LINES], *range(first, len(lines))[:_SAMPLE_LINES]]:
        line = lines[at][:_LONGEST_HEADER].lstrip("#% ")
        if naming.claiming([*_names(line), *line.split()], column):
            layout = _under(at, lines)
            if layout and _names_snrs(layout, column):
                return layout
    if first == len(lines):
        raise InputError("it holds no values outside titles and comments")
    return _without_snr_name(first, above[0] if above else None, lines, column)


def _without_snr_name(
    first: int, above: int | None, lines: list[str], column: str | None
) -> Layout:
    """Here the rows tell their separator, and the line above them is a header only if it fits."""
    rows = _first_rows(lines[first:])
    separator = max(SEPARATORS, key=lambda each: _count_numbers(rows, each))
    layout = None if above is None else _under(above, lines)
    if layout and (layout.separator == separator or len(layout.names) == 1):
        return layout
    header = "" if above is None or _holds_value(lines[above]) else lines[above].lstrip("#% ")
    is_one_row = len(rows) == 1 and _count_numbers(rows, separator) >= 3
    if _has_several_names(header) if column or is_one_row else _has_snr_name(header):
        raise InputError(
            f"the rows, such as {rows[0][:60]!r}, are shorter or longer than the header "
            f"{header[:60]!r}, so the SNR's cell is unclear; give each column exactly one name"
        )
    if is_one_row:
        return Layout(separator, [], "", lines[:first], rows, is_one_row=True)
    may_be_pairs = rows[0].startswith(",") or (column and all("," in row for row in rows))
    if _is_one_column(rows) and not may_be_pairs:
        separator = ";"
    width = len(split(rows[len(rows) // 2].rstrip(";"), separator))
    if _is_pandas_header(names := split(rows[0], separator), rows[1:], column):
        return Layout(separator, names, rows[0], lines[: first + 1], rows[1:])
    return Layout(separator, [""] * width, "", lines[:first], rows)


def _first_value(lines: list[str]) -> int:
    """Return the first line that holds a value. Above any header, "Route,7" is a title."""
    found = list(islice((at for at, line in enumerate(lines) if _holds_value(line)), _SAMPLE_LINES))
    numbered = [at for at in found if not re.match(_SETTING, lines[at], re.IGNORECASE)]
    if 2 * len(numbered) > len(found) and not any(map(_has_snr_name, lines[: found[0]])):
        return numbered[0]
    return min(found, default=len(lines))


def _under(at: int, lines: list[str]) -> Layout | None:
    """Return the layout with this line as its header, if a row has a cell for each of its names."""
    header = lines[at].lstrip("#% ")
    start = at + 1
    while start < len(lines) and _is_filler(lines[start]):
        start += 1
    rows = _first_rows(lines[start:])
    if not rows:
        return None
    if _is_one_column(rows) and not _has_several_names(header) and header[0] not in ",;\t":
        return Layout(";", [header.strip(PADDING)], header, lines[:start], rows)

    def fitting_rows(way: tuple[str, list[str]]) -> int:
        separator, names = way
        cells = (split(row, separator) for row in rows)
        return sum(len(row) >= len(names) > 1 and not any(row[len(names) :]) for row in cells)

    separator, names = max(_ways(header, rows[0]), key=fitting_rows)
    if not fitting_rows((separator, names)):
        return None
    width = min(size for row in rows if (size := len(split(row, separator))) >= len(names))
    unnamed = [""] * (width - len(names))  # Every row may end in a separator.
    return Layout(separator, names + unnamed, header, lines[:start], rows)


def _ways(header: str, row: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each separator that the rows may have, with the names. The likeliest comes first."""
    own = separator_of(header)
    names = _names(header)
    if not names[-1] and not row.rstrip(" ").endswith(own):
        names.pop()
    if "\t\t" in header.strip():  # Tabs that only align the names.
        yield " ", list(filter(None, names))
    if own == "|" and re.search(r"\d +-?\d", row):  # Bars that only group a console's columns.
        yield " ", header.split()
    # numpy.savetxt writes the header as it is given, whatever separates the rows.
    for separator in (own, separator_of(row) if own == " " else " "):
        yield separator, names
        if header.startswith('"') and row.startswith('"'):
            yield separator, ["", *names]  # R has no name for its row labels.
    if own == " ":
        yield " ", re.split(r"\s{2,}", header.strip())
    if re.match(r"\s*[\d./-]{8,10} \d\d?:\d\d", row):
        yield " ", ["date", *names]


def _names_snrs(layout: Layout, column: str | None) -> bool:
    """Return whether a header has values under the SNR's name. Refuse rows above it."""
    width = len(layout.names)
    claims = naming.claiming(layout.names, column)
    is_numbers = 2 * sum(map(is_number, layout.names)) >= width
    is_far_position = column and column.isdecimal() and int(column) >= width
    if not claims or (is_numbers and not is_far_position):
        return False
    index = layout.names.index(claims[0])
    rows = [split(row, layout.separator) for row in layout.sample[:3]]
    if not all(is_value(row[index]) for row in rows if index < len(row)):
        return False
    for number, line in enumerate(layout.above, 1):
        cells = split(uncommented(line), layout.separator)
        starts_alike = _shape(cells[0]) == _shape(rows[0][0]) and line != layout.header
        if starts_alike and len(cells) == width and is_number(cells[index]):
            if layout.header not in layout.above:
                return False  # It is a comment among the rows.
            raise InputError(f"line {number} is a row above the header; keep one header, on top")
    return True


def _is_pandas_header(cells: list[str], rows: list[str], column: str | None) -> bool:
    """Tell a first row such as "0" or ",0,1" from the names that pandas gives unnamed columns."""
    counting = [str(at) for at in range(len(cells))]
    if not rows or cells not in (counting, ["", *counting[:-1]]):
        return False
    has_decimals = all("." in row for row in rows if re.search(r"\d", row))
    is_sure = has_decimals and (len(rows) >= 20 or any(row.endswith(".0") for row in rows))
    if is_sure or not cells[0] or (column is not None and (has_decimals or len(cells) == 1)):
        return True
    if "0" in rows or (all(map(str.isdecimal, rows)) and rows == sorted(rows, key=int)):
        return False
    raise InputError(
        f"its first row, {','.join(cells)}, may be data or the header that pandas writes; "
        "put a header such as 'SNR' above it, or in its place"
    )


def _first_rows(lines: list[str]) -> list[str]:
    rows = uncommented("\n".join(lines)).split("\n")
    return [row for row in rows if row.strip(PADDING)][:_SAMPLE_LINES]


def _count_numbers(rows: list[str], separator: str) -> int:
    return sum(is_number(cell) for row in rows for cell in split(row[:2000], separator))


def _holds_value(line: str) -> bool:
    line = uncommented(line[:2000])
    cells = split(line)
    numbers = sum(map(is_number, cells))
    is_phrase = separator_of(line) == " " and 2 * numbers <= len(cells) and '"' not in line
    is_lone_value = is_value(line) or re.match(_MEANT_AS_VALUE, line.strip(PADDING))
    return bool(line.strip(PADDING) and (is_lone_value or (numbers and not is_phrase)))


def _is_filler(line: str) -> bool:
    """Return whether a line is blank, a ruler or a row of units."""
    if re.fullmatch(r"[#%,;\s]*([-=+|:\s]*[-=]{3}[-=+|:\s]*)?", line[:500]):
        return True
    if _holds_value(line) or naming.mentions(f"{naming.SNR}|{naming.OTHER_QUANTITY}", line):
        return False
    return any(naming.is_called(naming.UNIT, cell) for cell in split(line))


def _is_one_column(rows: list[str]) -> bool:
    return 2 * sum(map(is_value, rows)) >= len(rows)


def _has_several_names(line: str) -> bool:
    """Words between spaces may be one name, and a comma before a space may be part of a title."""
    is_list = separator_of(line) != " " and len(list(filter(None, _names(line)))) > 1
    return is_list and (", " not in line or _has_snr_name(line))


def _has_snr_name(line: str) -> bool:
    return any(naming.is_called(naming.SNR_NAME, name) for name in _names(line))


def _names(header: str) -> list[str]:
    """Split a header into names. A unit belongs to the name before it, and a title is one name."""
    if separator_of(header) == " ":
        names = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]]| (?:in )?dB\b)?', header)
        is_title = any(naming.is_called(naming.PROSE, name) for name in names)
        return [header] if is_title else [name.strip('"') for name in names]
    names = split(header)
    has_unit = separator_of(header) == "," and naming.is_called(naming.UNIT, " ".join(names[1:]))
    is_title = ", " in header and naming.mentions(naming.PROSE, header)
    return [header] if has_unit or (is_title and not naming.claiming(names[1:], None)) else names


def _shape(cell: str) -> str:
    return re.sub(r"-?[\d.,]+", "0", cell)
