"""Read the SNR column of a text file, a piece at a time."""

import math
import re
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.cells import snr_cells, split_lines
from harq_gym.traces.layout import find_layout
from harq_gym.traces.non_data_rows import NonDataRows
from harq_gym.traces.numbers import Numbers
from harq_gym.traces.reading import NOT_TEXT, Reading, check_rows
from harq_gym.traces.single_row import read_single_row
from harq_gym.traces.syntax import Layout, is_filled, split, without_comments

_JSON = re.compile(r'\s*(\[\s*)*\{\s*"|\s*(\[\s*)+[-+.\deE]+\s*,')


def read_text(chunks: Iterator[str], column: str | None, in_order: bool) -> Reading:
    head = next(chunks)
    if re.search(r"[\x00-\x08]|^%PDF", head):
        raise InputError(NOT_TEXT)
    lines = head.split("\n")
    try:
        return read_single_row(lines, chunks, column) or _read_table(
            lines, chunks, column, in_order
        )
    except InputError:
        if _JSON.match(head):  # What is wrong with it as a table would only mislead.
            raise InputError("it is JSON, which is not read; save the SNRs as CSV") from None
        raise


def _read_table(
    head: list[str], rest: Iterator[str], column: str | None, in_order: bool
) -> Reading:
    import pyarrow as pa

    layout = find_layout(head, column)
    above, body = head[: layout.header_lines], head[layout.header_lines :]
    non_data, numbers = NonDataRows(layout, body), Numbers("on line")
    non_data.note_rows_above(head, column)
    for number, row in non_data.skipped[:1]:
        repeat = _repeated_header(above[: number - 1], above[number:], number + 1)
        if repeat and layout.is_row(row):
            raise InputError(repeat)
    names = list(map(naming.bare, layout.names))
    telling = [at for at in naming.telling_columns(names, in_order) if at != layout.snr_index]
    line, rows, values, places, others = layout.header_lines + 1, 0, [], [], []
    for text, following in pairwise(chain(["\n".join(body)], rest, [""])):
        newlines = text.count("\n")
        if not following:
            text = non_data.without_footer(text, line)
        elif text and not text.endswith("\n"):
            raise InputError(f"line {line + newlines} is far too long; put one value on a line")
        lines = split_lines(text)
        if (data := non_data.without_remarks(text, lines, line)) is not text:
            lines = split_lines(data)
        try:
            cells = snr_cells(data, lines, line, layout, telling)
            values.append(numbers.read(cells))
        except InputError as error:
            if repeat := _repeated_header(above, data.split("\n"), line):
                raise InputError(f"{str(error).rpartition('; ')[0]}, and {repeat}") from None
            raise
        places.append(cells.lines.astype(np.uint32))
        others.append(cells.others)
        line += newlines
        rows += len(cells.lines)
        check_rows(rows + len(non_data.skipped))
    columns = map(pa.chunked_array, zip(*others, strict=True))
    reading = Reading(
        np.concatenate(values),
        f"{names[layout.snr_index]} {layout.unit}".strip(),
        tuple(names),
        tuple(_titles(above, layout)),
        "line",
        np.concatenate(places),
        tuple(sorted(non_data.skipped)),
        layout.notes,
        numbers.may_group_thousands,
        tuple(zip([names[at] for at in telling], columns, strict=True)),
    )
    return _without_unlabelled_total(reading, data, layout)


def _repeated_header(above: list[str], below: list[str], first_line: int) -> str | None:
    """Consoles print their banner again and again, and joined logs keep their headers."""
    header = {
        line.strip(): number
        for number, line in enumerate(without_comments(above), 1)
        if is_filled(line)
    }
    for number, line in enumerate(below, first_line):
        if line.strip() in header:
            return (
                f"line {number} is a repeated banner or header, {line.strip()[:40]!r} as on line "
                f"{header[line.strip()]}; delete the repeats"
            )
    return None


def _titles(above: list[str], layout: Layout) -> list[str]:
    """Without a table's header, where a unit may be another column's."""
    names = [naming.bare(name) for name in layout.names if name]
    return [line for line in above if len(names) < 2 or not all(name in line for name in names)]


def _without_unlabelled_total(reading: Reading, text: str, layout: Layout) -> Reading:
    """Skip a last row that holds nothing but the sum or the mean of the column above it."""
    last = [line for line in text.rsplit("\n", 50)[-50:] if is_filled(line)][-2:]
    filled = [sum(map(bool, split(line, layout.delimiter))) for line in last]
    if reading.places is None or reading.values.size < 4 or filled[1:] != [1] or filled[0] == 1:
        return reading
    above = reading.values[:-1]
    total, count = float(np.nansum(above)), int(np.count_nonzero(~np.isnan(above)))
    if not any(
        math.isclose(reading.values[-1], summary, abs_tol=0.005)
        for summary in (total, total / max(count, 1))
    ):
        return reading
    skipped = sorted([*reading.skipped_rows, (int(reading.places[-1]), last[-1])])
    return reading._replace(values=above, places=reading.places[:-1], skipped_rows=tuple(skipped))
