"""Read a file whose values all stand on one line, as MATLAB writes a row vector."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.bare_column import name_above
from harq_gym.traces.cells import Cells, split_lines
from harq_gym.traces.numbers import Numbers
from harq_gym.traces.reading import Reading, check_rows
from harq_gym.traces.syntax import (
    SPACES,
    is_filled,
    is_meant_as_value,
    is_number,
    is_number_or_missing,
    split,
    without_comments,
)

_SAMPLE_CHARS = 2000
_FEWEST_VALUES = 3  # Two could be a time and an SNR, or one number with a decimal comma.
_LONGEST_CELL = 1000
_WIDEST_TITLE = 4
_MOST_TITLES = 3


def read_single_row(lines: list[str], rest: Iterator[str], column: str | None) -> Reading | None:
    """None, with `rest` untouched, if the first `lines` of the file show another form."""
    filled = [index for index, line in enumerate(without_comments(lines)) if is_filled(line)]
    if not filled or any(is_meant_as_value(lines[at][:_SAMPLE_CHARS]) for at in filled[:-1]):
        return None
    if len(filled) > _MOST_TITLES + 1:
        return None
    titles, row = lines[: filled[-1]], lines[filled[-1]].strip(" ")
    for delimiter in "\t;" + SPACES + ",":
        cells = split(row[:_SAMPLE_CHARS], delimiter)[: -1 if len(row) > _SAMPLE_CHARS else None]
        labelled = bool(cells) and naming.mentions_snr(cells[0]) and delimiter not in cells[0]
        values = cells[labelled:]
        faulty = sum(not is_number_or_missing(cell) for cell in values)
        if sum(map(bool, values)) - faulty >= _FEWEST_VALUES and 4 * faulty <= len(values):
            break
    else:
        return None
    if any(_is_part_of_table(title, len(cells), delimiter) for title in titles):
        return None
    name = cells[0] if labelled else name_above(titles)
    if column is not None and not naming.exact_matches([name], column):
        return None
    if labelled:
        row = row.partition(delimiter)[2]
    ended = filled[-1] < len(lines) - 1
    numbers, count, parts = Numbers("in cell"), int(labelled), []
    for piece in _one_cell_per_line(chain([row + "\n" * ended], rest), delimiter):
        texts = split_lines(piece)
        parts.append(numbers.read(Cells(texts, np.arange(len(texts)) + count + 1)))
        count += len(texts)
        check_rows(count)
    places = np.arange(labelled + 1, count + 1, dtype=np.uint32)
    return Reading(np.concatenate(parts), name, (), tuple(titles), "cell", places)


def _is_part_of_table(line: str, width: int, delimiter: str) -> bool:
    """Whether a line above the row is another row, or a header, and not a title."""
    text = naming.bare(line[:_SAMPLE_CHARS])
    cells = [cell for cell in re.split("[\t;,]", text) if cell.strip()]
    if len(cells) > 1 and not naming.is_unit(cells[1]):
        is_header = any(" " not in cell.strip() for cell in cells if naming.mentions_snr(cell))
        return (
            is_header or len(cells) >= min(width - 1, _WIDEST_TITLE) or any(map(is_number, cells))
        )
    names = [word for word in text.split() if word[0] not in "([" and not naming.is_unit(word)]
    if 2 * sum(map(is_number, names)) > len(names):
        return True
    return len(names) == width or (delimiter == SPACES and len(names) == width - 1)


def _one_cell_per_line(pieces: Iterator[str], delimiter: str) -> Iterator[str]:
    """A long row comes in pieces that end within a cell."""
    carried, ended = "", False
    for piece in pieces:
        row, newline, below = ("", "\n", piece) if ended else piece.partition("\n")
        if any(map(is_filled, without_comments(below.split("\n")))):
            raise InputError("it has several long rows; save the SNRs as one row or one column")
        ended = bool(newline)
        if delimiter == SPACES:
            whole, mark, carried = (carried + row).rpartition(" ")
            whole, mark = "\n".join(whole.split()), whole.strip()
        else:
            whole, mark, carried = (carried + row).rpartition(delimiter)
            whole = whole.replace(delimiter, "\n")
        if mark:
            yield whole + "\n"
        if len(carried) > _LONGEST_CELL:
            break  # It is no number, and reading it says so.
    if carried.strip():
        yield carried
