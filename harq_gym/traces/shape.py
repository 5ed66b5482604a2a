"""Find a table by the shape of its rows, and then its header, if it has one, above them.

This reads what a search for the header cannot: columns separated by spaces, a header that is
separated otherwise than the rows or is a cell short, and columns that are picked by position.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from harq_gym.traces import names as naming
from harq_gym.traces.syntax import (
    SPACES,
    Layout,
    is_comment,
    is_filled,
    is_meant_as_value,
    is_number,
    is_number_or_missing,
    is_ruler,
    rows,
    split,
    without_comments,
)

_SAMPLE_LINES = 2000
_MOST_TITLES = 8


class _Table(NamedTuple):
    delimiter: str
    start: int  # How many lines stand above the first row.
    body: list[list[str]]  # The rows of the usual width.
    numeric: list[int]  # The columns that mostly hold numbers.

    @property
    def width(self) -> int:
        return len(self.body[0])

    @property
    def may_be_decimals(self) -> bool:
        return self.delimiter == "," and all(is_number(",".join(row)) for row in self.body)


def layout_by_shape(lines: list[str], declared: str | None, column: str | None) -> Layout | None:
    lines = lines[:_SAMPLE_LINES]
    tables = [_table(lines, delimiter) for delimiter in declared or "\t;|," + SPACES]
    found = [table for table in tables if table]
    if found and found[0].delimiter == "\t" and " " in "".join(map("".join, found[0].body)):
        found = found[:1]  # The spaces are part of the cells.
    # "0 12,5" splits at the comma too, but into fewer numbers.
    if [table.delimiter for table in found] == [",", SPACES]:
        found.sort(key=lambda table: -len(table.numeric) / table.width)
    for table in found:
        if layout := _with_numbers_for_names(table, column) or _with_header(table, lines, column):
            return layout
    index = naming.position(column)
    return _by_position(found[0], lines, index) if found and index is not None else None


def counts_rows(body: list[list[str]]) -> bool:
    """Whether the first column is 0, 1, 2 or 1, 2, 3 and so on."""
    firsts = [row[0] for row in body]
    return len(body) > 2 and any(
        firsts == [str(number) for number in range(start, start + len(body))] for start in (0, 1)
    )


def _table(lines: list[str], delimiter: str) -> _Table | None:
    numbered = list(rows(without_comments(lines), delimiter))
    with_numbers = [row for _, row in numbered if any(map(is_number, row))]
    if not any(any(row[1:]) for row in with_numbers):
        return None
    # Reversed, so that on a tie the rows win over a title.
    width, count = Counter(map(len, reversed(with_numbers))).most_common(1)[0]
    usual = [row for row in with_numbers if len(row) == width]
    if not any(any(row[1:]) for row in usual) or 2 * count < len(with_numbers):
        return None
    numeric = [
        index
        for index, cells in enumerate(zip(*usual, strict=True))
        if sum(map(is_number, cells)) >= max(1, sum(not is_number_or_missing(c) for c in cells))
    ]
    numbered = [(line, row) for line, row in numbered if len(row) == width]
    numbered = numbered[_titles_above_names([row for _, row in numbered[:_MOST_TITLES]]) :]
    sound = (all(is_number_or_missing(row[index]) for index in numeric) for _, row in numbered)
    first = next((index for index, is_sound in enumerate(sound) if is_sound), None)
    if first is None or not numeric:
        return None
    # A faulty first row is reported when it is read, and not taken for the header.
    while first > 1 and is_number(numbered[first - 1][1][0]):
        first -= 1
    return _Table(delimiter, numbered[first][0] - 1, [row for _, row in numbered[first:]], numeric)


def _titles_above_names(first_rows: list[list[str]]) -> int:
    """How many rows such as "Route 7" look like data, but stand above one that names the SNR."""
    for index, row in enumerate(first_rows):
        if all(map(is_number_or_missing, row)):
            break
        if index and naming.loose_matches(row) and not any(map(is_number_or_missing, row)):
            return index
    return 0


def _by_position(table: _Table, lines: list[str], index: int) -> Layout | None:
    if index >= table.width or _has_header(table, lines):
        return None
    if table.may_be_decimals and any(is_filled(line) for line in lines if "," not in line):
        return None  # A whole number or a single name shows that the commas are decimal.
    notes: tuple[str, ...] = ()
    if index == 0 and counts_rows(table.body):
        notes = ("column 0 counts the rows; if it is no SNR, set snr_column to another",)
    names = [""] * table.width
    return Layout(table.delimiter, table.start, index, names, table.width, notes=notes)


def _has_header(table: _Table, lines: list[str]) -> bool:
    """Whether what stands right above the rows is more than a title: names, or a faulty row."""
    above = [line for line in without_comments(lines[: table.start]) if is_filled(line)]
    if not above or above[-1].lower().startswith("sep="):
        return False
    several = table.delimiter != SPACES and len(split(above[-1], table.delimiter)) > 1
    return several or is_meant_as_value(above[-1])


def _with_numbers_for_names(table: _Table, column: str | None) -> Layout | None:
    """By a first row such as ",0" or "0,1,2", which pandas writes for columns without names."""
    first, *others = table.body
    counting = [str(number) for number in range(table.width)]
    notes: tuple[str, ...] = ()
    if first != ["", *counting[:-1]] or not all(row[0] for row in others):
        position = naming.position(column)
        if position is None or column not in first:
            return None
        has_own_word = any(
            not is_number_or_missing(cell)
            and not any(char.isdigit() for char in cell)
            and all(row[index] != cell for row in others)
            for index, cell in enumerate(first)
        )
        if position < table.width:
            if first != counting and not has_own_word:
                return None
            notes = (
                f"line {table.start + 1} is read as the header; if it is data, add a header row",
            )
    if (index := naming.choose(first, column)) is None:
        return None
    return Layout(table.delimiter, table.start + 1, index, first, table.width, notes=notes)


def _with_header(table: _Table, lines: list[str], column: str | None) -> Layout | None:
    for line in _header_lines(table, lines):
        names, notes = _names(table, lines, line)
        if not names:
            continue
        index = naming.choose(names, column)
        if index is None and any(map(is_number, names)):
            continue  # A remark such as "# run 3".
        if index is None or not any(map(is_meant_as_value, (row[index] for row in table.body))):
            return None
        if index == 0 and column is None and counts_rows(table.body):
            return None
        return Layout(table.delimiter, line, index, names, table.width, notes=notes)
    return None


def _names(table: _Table, lines: list[str], line: int) -> tuple[list[str], tuple[str, ...]]:
    """A name for each column, if this line has them, and any note about it."""
    header = lines[line - 1]
    ways = list(_ways_to_split(naming.bare(header.strip(" ")), table))
    for names in ways:
        if len(names) == table.width:
            return names, ()
    quoted = lines[table.start].startswith('"')
    for names in ways:
        if len(names) == table.width - 1 and _has_row_labels(table, header, quoted):
            note = (
                f"the header on line {line} is one cell short, so the first column is taken for "
                "row numbers; name every column if it is not"
            )
            return ["", *names], () if quoted else (note,)
    return [], ()


def _header_lines(table: _Table, lines: list[str]) -> Iterator[int]:
    """Upward from the rows, through comments and units, to the first line that is neither."""
    for line in range(table.start, 0, -1):
        text = lines[line - 1]
        cells = split(naming.bare(text), table.delimiter)
        has_units = any(map(naming.is_unit, cells)) and not naming.mentions_snr(text)
        if (
            is_filled(text)
            and not is_ruler(text)
            and not (has_units and line > 1 and len(cells) == table.width)
        ):
            if is_meant_as_value(text) and not is_comment(text):
                return
            yield line
            if not is_comment(text):
                return


def _ways_to_split(header: str, table: _Table) -> Iterator[list[str]]:
    if table.may_be_decimals:
        names = split(header, ",")
        is_title = ", " in header and naming.mentions_snr(names[0])
        if len(names) == 2 and not naming.is_unit(names[1]) and not is_title:
            yield names
        return
    for delimiter in "\t;|,":
        if len(names := split(header, delimiter)) > 1:
            yield names
            if table.delimiter == SPACES:  # Tabs that only align the names.
                yield [name for name in names if name]
    if table.delimiter != SPACES and table.delimiter in header:
        return
    if len(names := re.split(r"\s{2,}", header.strip())) > 1:
        yield [name.strip('"') for name in names]
    words: list[str] = []
    for word in split(header, SPACES):
        if words and (word[:1] in ("(", "[") or naming.is_unit(word)):
            words[-1] += f" {word}"
        else:
            words.append(word)
    if not any(map(naming.is_prose, words)) and not re.search("[:=;,] ", header):
        yield words


def _has_row_labels(table: _Table, header: str, quoted: bool) -> bool:
    """Whether the rows start with labels that have no name, as R's write.table leaves them."""
    if is_comment(header) or not any(row[-1] for row in table.body):
        return False
    labels = [row[0] for row in table.body]
    if quoted and header.startswith('"'):
        return len(set(labels)) == len(labels)
    if table.delimiter == "," and not any("." in cell for row in table.body for cell in row):
        return False  # The extra cell may come of a decimal comma.
    return all(map(str.isdecimal, labels)) and all(int(a) < int(b) for a, b in pairwise(labels))
