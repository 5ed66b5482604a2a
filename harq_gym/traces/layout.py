"""Find which of a text file's first lines is the header, and which are rows."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming

NUMBER = r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[-+]?[0-9]+)?|[-+]?inf"
MISSING = r"-{0,2}|#?n/?a|<na>|<missing>|-?nan|-nan\(ind\)|null|none"
PADDING = ' \t,;"'
_SEPARATORS = "\t;,| "  # A space stands for any run of spaces and tabs.
_SAMPLE_LINES = 200
# Wider than a number, so that a mistyped first value is refused and not taken for a title.
_MEANT_AS_VALUE = r"[^\w#]*\d(?!.*\s[^\W\d]{3})|\d \S+$|#\S+[!?]$|\S+ -?\d+[.,]\d+$"
_PROSE = r"(?i)\b(vs|versus|over|of|for|at|in|the|from|and|by|log|trace|test|results|measured)\b"


class Layout(NamedTuple):
    separator: str
    names: list[str]  # One for each column, empty where it has none.
    start: int  # How many lines stand above the rows.
    header: str = ""


def is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.strip(PADDING).lower()) is not None


def is_value(cell: str) -> bool:
    return re.fullmatch(f"{NUMBER}|{MISSING}", cell.strip(PADDING).lower()) is not None


def separator_of(line: str) -> str:
    outside_quotes = re.sub(r'"[^"]*"|\([^)]*\)', "", line) + " "
    return next(separator for separator in _SEPARATORS if separator in outside_quotes)


def split(line: str, separator: str | None = None) -> list[str]:
    separator = separator or separator_of(line)
    if separator == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells] or [""]


def first_rows(plain: list[str], start: int) -> list[str]:
    return [line for line in plain[start:] if line.strip(PADDING)][:_SAMPLE_LINES]


def single_row(plain: list[str]) -> str | None:
    """Return the line that holds all the values, as MATLAB writes a row vector, if one does."""
    *titles, row = first_rows(plain, 0) or [""]
    if any(map(_holds_value, titles)) or sum(map(is_number, split(row[:2000]))) < 3:
        return None
    has_header = titles and (_is_header(titles[-1]) or len(_names(titles[-1])) == len(split(row)))
    return None if has_header else row


def find_layout(lines: list[str], plain: list[str], column: str | None) -> Layout:
    """The header is the line that names the SNR over values, or else that above the first value.

    `lines` have no comment marks, and in `plain` the comments are emptied.
    """
    first = next((at for at, line in enumerate(plain) if _holds_value(line)), len(plain))
    above = [at for at in reversed(range(first)) if lines[at].strip(PADDING)]
    for at in [*above[-_SAMPLE_LINES:], *range(first, len(lines))[:_SAMPLE_LINES]]:
        if naming.claiming([*split(lines[at]), *lines[at].split()], column):
            layout = _under(at, lines, plain)
            if layout and _names_snrs(layout, plain, column):
                return layout
    if first == len(plain):
        raise InputError("it holds no values outside titles and comments")
    nearest = next((at for at in above if not _is_units_or_ruler(lines[at])), None)
    rows = first_rows(plain, first)
    if nearest is None:
        return _without_header(rows, first, column)
    if layout := _under(nearest, lines, plain):
        return layout
    header = lines[nearest]
    names_snr = naming.mentions(naming.SNR, header) and not re.search(_PROSE, header)
    if (_is_header(header) and column) or (names_snr and not column):
        raise InputError(
            f"the rows, such as {rows[0][:60]!r}, are shorter or longer than the header "
            f"{header[:60]!r}, so the SNR's cell is unclear; give each column exactly one name"
        )
    return _without_header(rows, first, column)


def _without_header(rows: list[str], start: int, column: str | None) -> Layout:
    may_be_pairs = rows[0].startswith(",") or (column and all("," in row for row in rows))
    if _is_one_column(rows) and not may_be_pairs:
        return Layout(";", [""], start)
    middle = rows[len(rows) // 2]
    separator = max(_SEPARATORS, key=lambda each: sum(map(is_number, split(middle, each))))
    return Layout(separator, [""] * len(split(middle, separator)), start)


def _holds_value(line: str) -> bool:
    cells = split(line[:2000])
    numbers = sum(map(is_number, cells))
    is_phrase = separator_of(line) == " " and 2 * numbers <= len(cells) and '"' not in line
    is_lone_value = is_value(line) or re.match(_MEANT_AS_VALUE, line.strip(PADDING))
    return bool(line.strip(PADDING) and (is_lone_value or (numbers and not is_phrase)))


def _is_units_or_ruler(line: str) -> bool:
    if re.fullmatch(r"[-=+|:\s]*[-=]{3}[-=+|:\s]*", line[:500]):
        return True
    if naming.mentions(f"{naming.SNR}|{naming.OTHER_QUANTITY}", line) or _holds_value(line):
        return False
    return any(naming.is_called(naming.UNIT, cell) for cell in split(line))


def _is_one_column(rows: list[str]) -> bool:
    return 2 * sum(map(is_value, rows)) >= len(rows)


def _is_header(line: str) -> bool:
    """Return whether a line surely has several names. Words between spaces may be one name."""
    return separator_of(line) != " " and len(list(filter(None, _names(line)))) > 1


def _names(header: str) -> list[str]:
    """Split a header into names. A unit belongs to the name before it, and a title is one name."""
    if separator_of(header) == " ":
        names = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]]| (?:in )?dB\b)?', header)
        is_title = any(re.fullmatch(_PROSE, name) for name in names)
        return [header] if is_title else [name.strip('"') for name in names]
    names = split(header)
    has_unit = separator_of(header) == "," and naming.is_called(naming.UNIT, " ".join(names[1:]))
    is_prose = ", " in header and re.search(_PROSE, header) and not naming.claiming(names[1:], None)
    return [header] if has_unit or is_prose else names


def _under(at: int, lines: list[str], plain: list[str]) -> Layout | None:
    """Return the layout that gives most rows a cell for each name on this line, if any does."""
    header = lines[at]
    start = at + 1
    while start < len(lines) and _is_units_or_ruler(lines[start]):
        start += 1
    rows = first_rows(plain, start)
    if not rows or (_is_one_column(rows) and not _is_header(header) and header[0] not in ",;\t"):
        return Layout(";", [header.strip(PADDING)], start, header)

    def fitting_rows(way: tuple[str, list[str]]) -> int:
        separator, names = way
        cells = (split(row, separator) for row in rows)
        return sum(len(row) >= len(names) > 1 and not any(row[len(names) :]) for row in cells)

    way = max(_ways(header, rows[0]), key=fitting_rows)
    return Layout(*way, start, header) if fitting_rows(way) else None


def _ways(header: str, row: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each separator that the rows may have, with the names. The likeliest comes first."""
    own = separator_of(header)
    names = _names(header)
    if not names[-1] and not row.rstrip(" ").endswith(own):
        names.pop()
    if "\t\t" in header.strip():  # Tabs that only align the names.
        yield " ", list(filter(None, names))
    # numpy.savetxt writes the header as it is given, whatever separates the rows.
    for separator in (own, separator_of(row) if own == " " else " "):
        yield separator, names
        if header.startswith('"') and row.startswith('"'):
            yield separator, ["", *names]  # R has no name for its row labels.
    if own == " ":
        yield " ", re.split(r"\s{2,}", header.strip())
    if re.match(r"\s*[\d./-]{8,10} \d\d?:\d\d", row):
        yield " ", ["date", *names]


def _names_snrs(layout: Layout, plain: list[str], column: str | None) -> bool:
    """Return whether a header has values under the SNR's name. Refuse rows above it."""
    width = len(layout.names)
    claims = naming.claiming(layout.names, column)
    is_numbers = 2 * sum(map(is_number, layout.names)) >= width
    is_far_position = column and column.isdecimal() and int(column) >= width
    rows = [split(row, layout.separator) for row in first_rows(plain, layout.start)[:3]]
    if not claims or not rows or (is_numbers and not is_far_position):
        return False
    index = layout.names.index(claims[0])
    if not all(is_value(row[index]) for row in rows if index < len(row)):
        return False
    for number, line in enumerate(plain[: layout.start], 1):
        cells = split(line, layout.separator)
        starts_alike = _shape(cells[0]) == _shape(rows[0][0]) and line != layout.header
        if starts_alike and len(cells) == width and is_number(cells[index]):
            if layout.header not in plain:
                return False  # It is a comment among the rows.
            raise InputError(f"line {number} is a row above the header; keep one header, on top")
    return True


def _shape(cell: str) -> str:
    return re.sub(r"-?[\d.,]+", "0", cell)
