"""Cut the SNR column's cells out of a table's text."""

import csv
import io
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harq_gym._runtime import InputError
from harq_gym.traces.syntax import BLANK, SPACES, Layout, one_word_per_cell, rows


class Cells(NamedTuple):
    texts: Any  # An Arrow array of strings.
    lines: NDArray[np.int64]
    others: tuple[Any, ...] = ()  # The same rows' texts in other columns.


def split_lines(text: str) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").flatten()


def snr_cells(text: str, lines: Any, first_line: int, layout: Layout, others: list[int]) -> Cells:
    """The SNR cell of every row that is not blank. `lines` is `split_lines(text)`."""
    wanted = [layout.snr_index, *others]
    if layout.delimiter == SPACES:
        return _spaced_cells(text, first_line, layout, wanted)
    regular = _regular_cells(text, lines, first_line, layout, wanted)
    return regular or _irregular_cells(text, first_line, layout, wanted)


def _spaced_cells(text: str, first_line: int, layout: Layout, wanted: list[int]) -> Cells:
    """Spaces do not show which cell a short row lacks, so every row has to be whole."""
    import pyarrow.compute as pc

    lines = pc.ascii_trim(split_lines(one_word_per_cell(text)), " \t\x1a")
    filled = pc.not_equal(lines, "")
    numbers = first_line + np.flatnonzero(filled.to_numpy(zero_copy_only=False))
    words = pc.ascii_split_whitespace(lines.filter(filled))
    widths = pc.list_value_length(words).to_numpy()
    for index in np.flatnonzero(widths != len(layout.names))[:1]:
        raise InputError(
            f"line {numbers[index]} has {widths[index]} cells, not {len(layout.names)}; write NaN "
            "for an empty cell, and quote cells that hold spaces"
        )
    snrs, *others = (pc.list_element(words, index) for index in wanted)
    return Cells(snrs, numbers, tuple(others))


def _regular_cells(
    text: str, lines: Any, first_line: int, layout: Layout, wanted: list[int]
) -> Cells | None:
    """The fast way, for one row to a line and all of one width; otherwise None."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv as arrow_csv

    filled = pc.not_equal(pc.ascii_trim(lines, layout.delimiter + BLANK), "")
    offsets = np.flatnonzero(filled.to_numpy(zero_copy_only=False))
    first_row = [lines[offset].as_py() for offset in offsets[:1]]
    width = next((len(row) for _, row in rows(first_row, layout.delimiter)), 0)
    if not max(wanted) < width <= layout.widest_row:
        return None
    names = [str(index) for index in range(width)]
    kept = dict.fromkeys([*map(str, wanted), *names[len(layout.names) :]], pa.string())
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(include_columns=list(kept), column_types=kept),
        )
    except pa.ArrowInvalid:
        return None
    extras = table.columns[len(wanted) :]
    overflows = any(pc.any(pc.not_equal(extra, "")).as_py() for extra in extras)
    if overflows or table.num_rows != len(lines):
        return None
    snrs, *others = (table[str(index)].filter(filled).combine_chunks() for index in wanted)
    return Cells(snrs, first_line + offsets, tuple(others))


def _irregular_cells(text: str, first_line: int, layout: Layout, wanted: list[int]) -> Cells:
    """The slow way, for ragged rows and for cells that span lines, which Arrow cannot place."""
    import pyarrow as pa

    reader = csv.reader(
        io.StringIO(text), delimiter=layout.delimiter, skipinitialspace=True, strict=True
    )
    columns: dict[int, list[str]] = {index: [] for index in wanted}
    plain, lines, line = text.split("\n"), [], first_line
    try:
        for row in reader:
            if "".join(row).strip(BLANK):
                if len(row) > layout.widest_row or "".join(row[len(layout.names) :]).strip():
                    raise InputError(
                        f"line {line} has {len(row)} cells, not {len(layout.names)}; name every "
                        f"column, and quote cells that hold {layout.delimiter!r}"
                    )
                spanned = plain[line - first_line : reader.line_num]
                if len(spanned) > 1 and sum(_is_row(each, layout) for each in spanned) > 1:
                    raise csv.Error  # Two stray quotes would hide the rows between them.
                for index, cells in columns.items():
                    cells.append(row[index] if index < len(row) else "")
                lines.append(line)
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(f"line {line} has an unmatched quote; close or remove it") from None
    snrs, *others = (pa.array(cells, pa.string()) for cells in columns.values())
    return Cells(snrs, np.array(lines, dtype=np.int64), tuple(others))


def _is_row(line: str, layout: Layout) -> bool:
    return layout.is_row(line.replace('"', ""))
