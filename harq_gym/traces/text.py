"""Read a text table: chardet tells its encoding, and pandas parses its rows."""

import io
import re
from typing import IO

import chardet
import pandas as pd

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.cells import BLANKS, PADDING, TEXT, is_value, split, uncommented
from harq_gym.traces.layout import Layout, find_layout
from harq_gym.traces.reading import Reading, check_size
from harq_gym.traces.rows import read_row, read_rows

# Code pages agree on digits, separators and dashes, so one serves for all.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_HEAD = 1 << 16
_CELLS_AT_ONCE = 2_000_000
_EMPTY_END = "\x01"  # Stands for an empty last cell, which pandas cannot tell from an absent one.


def read_text(file: IO[bytes], column: str | None) -> Reading:
    encoding = chardet.detect(file.read(_HEAD), include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError("it is a workbook or other binary data; save the SNRs as CSV")
    file.seek(0)
    with io.TextIOWrapper(file, encoding, errors="replace") as text:
        # Twice, so that a first line of any length has a second one below it.
        head = "".join(text.readlines(_HEAD) + text.readlines(_HEAD))
        if re.match(r'\s*(\{\s*"|\[\s*([{\["]|-?[\d.]+\s*,))', head):
            raise InputError("it is JSON; save the SNRs as CSV")
        layout = find_layout(head, column)
        if layout.is_one_row:
            return read_row(layout)
        index = naming.choose(layout.names, column)
        text.seek(0)
        above = text.read(sum(len(line) + 1 for line in layout.above))
        try:
            table = _parse(_Rows(text, layout), layout, index)
        except pd.errors.ParserError as error:
            raise InputError(f"a quote may be unmatched; close it ({error})".strip()) from None
    table.index += above.count("\n") + 1
    return read_rows(table, layout, index, is_chosen=column is not None)


class _Rows(io.TextIOBase):
    """The rows without comments, under a header with one more column, to catch surplus cells."""

    def __init__(self, text: IO[str], layout: Layout) -> None:
        self._text = text
        self._layout = layout
        self._header = layout.separator.join(map(str, range(len(layout.names) + 1))) + "\n"

    def read(self, size: int | None = -1) -> str:
        text = self._header + self._text.read(size or -1) + self._text.readline()
        self._header = ""
        names = split(self._layout.header)
        for comment in set(re.findall(r"\n[#%]+ ?(.*)", text)):  # as where logs were joined
            if split(comment) != names and sorted(split(comment)) == sorted(names):
                raise InputError(f"{comment[:60]!r} is a second header; split the file there")
        separator = self._layout.separator
        if separator == " " or len(self._layout.names) == 1:
            return uncommented(text)
        return uncommented(text).replace(f"{separator}\n", f"{separator}{_EMPTY_END}\n")


def _parse(rows: _Rows, layout: Layout, index: int) -> pd.DataFrame:
    """Return the columns that matter, as text and labelled by position."""
    width = len(layout.names)
    wanted = {0, 1, index, width - 1, width}
    wanted |= {at for at, name in enumerate(layout.names) if naming.is_called(naming.TELLING, name)}
    for row in layout.sample:
        cells = split(row, layout.separator)[:width]
        wanted |= {at for at, cell in enumerate(cells) if not is_value(cell)}
    pieces = []
    for piece in pd.read_csv(
        rows,
        sep=r"\s+" if layout.separator == " " else layout.separator,
        usecols=sorted(wanted),
        index_col=False,
        dtype=TEXT,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        chunksize=_CELLS_AT_ONCE // (width + 4),
    ):
        piece.columns = piece.columns.astype(int)
        has_surplus = piece.pop(width) != ""
        piece = piece.mask(piece == _EMPTY_END, "")
        piece[0] = piece[0].str.strip(BLANKS)
        piece[index] = piece[index].str.lstrip(BLANKS).str.rstrip(PADDING)
        pieces.append(piece.assign(has_surplus=has_surplus.astype(bool)))
        check_size(rows=sum(map(len, pieces)))
    return pd.concat(pieces)
