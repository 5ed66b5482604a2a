"""Read a text table: chardet tells its encoding, and pandas parses its rows."""

import io
import re
from typing import IO

import chardet
import numpy as np
import pandas as pd

from harq_gym._runtime import InputError
from harq_gym.traces import layout as layouts
from harq_gym.traces import names as naming
from harq_gym.traces.cells import TEXT, readings, to_numbers
from harq_gym.traces.layout import PADDING, Layout, is_number, split
from harq_gym.traces.reading import Reading, check_size

# Code pages agree on digits, separators and dashes, so one serves for all.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_HEAD = 1 << 16
_CELLS_AT_ONCE = 2_000_000
_PLAIN = {"\u2212": "-", "\u2013": "-", "\u2014": "-", "\xa0": " ", "\ufeff": "", "\x1a": ""}
_EMPTY_END = "\x01"  # Stands for an empty last cell, which pandas cannot tell from an absent one.
# A spreadsheet's "#N/A" and "#DIV/0!" are cells, not comments.
_COMMENT = r'(?m)^[ \t]*("?%|"#\s|#(?!N/?[AV]\b|[A-Z/0]+[!?]|##+$)).*|[ \t][#%] [^,;\t|"\n]*$'
_WRAPPED_ROW = (
    r'(?m)^(?![#%])(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+'  # what stands on the first line
    r'(?<![^\n\t;,| ])("[^"]*+")'  # a quoted cell that goes on below
    r'(?:[^"\n]|"[^"]*+")*+'  # the rest of the row
)
# ns-3's DlRsrpSinrStats.txt has these columns, and its "sinr" is linear without saying so.
_NS3_COLUMNS = {"cellId", "IMSI", "RNTI", "rsrp", "sinr"}


def read_text(file: IO[bytes], column: str | None) -> Reading:
    encoding = chardet.detect(file.read(_HEAD), include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError("it is a workbook or other binary data; save the SNRs as CSV")
    file.seek(0)
    with io.TextIOWrapper(file, encoding.replace("ascii", "utf-8"), errors="replace") as text:
        # Twice, so that a first line of any length has a second one below it.
        head = _tidy("".join(text.readlines(_HEAD) + text.readlines(_HEAD)))
        if re.match(r'\s*(\{\s*"|\[\s*([{\["]|-?[\d.]+\s*,))', head):
            raise InputError("it is JSON; save the SNRs as CSV")
        try:
            return _read_table(head, text, column)
        except pd.errors.ParserError as error:
            raise InputError(f"a quote may be unmatched; close it ({error})".strip()) from None


def _tidy(text: str) -> str:
    """Make signs plain, and put a row whose quoted cells span lines on the first of them."""

    def on_one_line(row: re.Match[str]) -> str:
        if re.search(r"\n.*(\d[,;\t]|[,;\t]-?\d)", row[1]):
            raise InputError(f"an unmatched quote hides rows in {row[0][:40]!r}; delete it")
        return row[0].replace("\n", " ") + "\n" * row[0].count("\n")

    for sign, plain in _PLAIN.items():
        text = text.replace(sign, plain)
    return re.sub(_WRAPPED_ROW, on_one_line, text) if '"' in text else text


def _without_comments(text: str) -> str:
    return re.sub(_COMMENT, "", text) if "#" in text or "%" in text else text


def _read_row(row: str, titles: list[str]) -> Reading:
    cells = split(row.rstrip(PADDING))
    check_size(rows=len(cells))
    name = cells.pop(0) if naming.mentions(naming.SNR, cells[0]) else "".join(titles[-1:])
    values = to_numbers(pd.Series(cells, range(1, len(cells) + 1), TEXT), name, "in cell")
    return Reading(values, name, pd.DataFrame(index=range(len(cells))), tuple(titles))


def _read_table(head: str, rest: IO[str], column: str | None) -> Reading:
    lines = [line.lstrip("#% ") for line in head.split("\n")]
    plain = _without_comments(head).split("\n")
    if row := layouts.single_row(plain):
        return _read_row(row, lines[: plain.index(row)])
    layout = _with_pandas_header(layouts.find_layout(lines, plain, column), plain, column)
    index = naming.choose(layout.names, column)
    rows = [split(row, layout.separator) for row in layouts.first_rows(plain, layout.start)]
    if len(layout.names) == 1 and not lines[0].startswith("sep=;"):
        _check_commas(layouts.first_rows(plain, layout.start), layout.names[0])
    elif index == 0 and column is None:
        _check_not_title(layout, rows)

    if layout.header and layout.header in plain[layout.start :]:
        raise InputError(f"{layout.header[:60]!r} is a repeated header; keep only the first")

    name = layout.names[index]
    titles = [line for line in lines[: layout.start] if line != layout.header]
    for cells in (split(title, layout.separator) for title in titles[-2:]):
        if len(cells) == len(layout.names) and naming.is_called(naming.UNIT, cells[index]):
            name += f" {cells[index]}"
    if name == "sinr" and _NS3_COLUMNS <= set(layout.names):
        titles.append("unit: linear")

    if len(layout.names) > 1:  # Every row may end in a separator.
        width = min((len(row) for row in rows if len(row) >= len(layout.names)), default=0)
        layout.names.extend([""] * (width - len(layout.names)))
    table = _parse(_Rows(head, rest, layout), layout, rows, index)
    values = readings(table, layout, index, name)
    others = table.drop(columns=[index, len(layout.names)])
    others.columns = [layout.names[at] for at in others.columns]
    return Reading(values, name, others, tuple(titles), table.index.to_numpy())


class _Rows(io.TextIOBase):
    """The rows for pandas, under a header that has one more column, to catch surplus cells."""

    def __init__(self, head: str, rest: IO[str], layout: Layout) -> None:
        header = layout.separator.join(map(str, range(len(layout.names) + 1)))
        self._first = "\n".join([header, *head.split("\n")[layout.start :]])
        self._rest = rest
        self._layout = layout

    def read(self, size: int | None = -1) -> str:
        text = self._rest.read(size or -1) + self._rest.readline()
        text = self._first + _tidy(text)
        self._first = ""
        names = split(self._layout.header)
        for comment in set(re.findall(r"\n[#%]+ ?(.*)", text)):  # as where logs were joined
            if split(comment) != names and sorted(split(comment)) == sorted(names):
                raise InputError(f"{comment[:60]!r} is a second header; split the file there")
        text = _without_comments(text)
        separator = self._layout.separator
        if separator == " " or len(self._layout.names) == 1:
            return text
        return text.replace(f"{separator}\n", f"{separator}{_EMPTY_END}\n")


def _parse(source: _Rows, layout: Layout, rows: list[list[str]], index: int) -> pd.DataFrame:
    """Return the columns that matter, as text. They are labelled by position, and rows by line."""
    width = len(layout.names)
    wanted = {0, 1, index, width - 1, width}
    wanted |= {at for at, name in enumerate(layout.names) if naming.is_called(naming.TELLING, name)}
    wanted |= {at for row in rows for at, cell in enumerate(row[:width]) if cell[:1].isalpha()}
    pieces = []
    for piece in pd.read_csv(
        source,
        sep=r"\s+" if layout.separator == " " else layout.separator,
        usecols=sorted(wanted),
        index_col=False,
        dtype=TEXT,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        chunksize=_CELLS_AT_ONCE // width,
    ):
        pieces.append(piece)
        check_size(rows=sum(map(len, pieces)))
    table = pd.concat(pieces).rename(columns=int)
    table.index += layout.start + 1
    surplus = table.pop(width)
    table = table.mask(table == _EMPTY_END, "")
    is_filled = table.ne("").any(axis=1)
    table[width] = surplus
    return table[is_filled]


def _with_pandas_header(layout: Layout, plain: list[str], column: str | None) -> Layout:
    """Take a first row such as "0" or ",0,1" for the header that pandas gives unnamed columns."""
    first, *rows = layouts.first_rows(plain, layout.start) or ["no rows"]
    names = split(first, layout.separator)
    counting = [str(at) for at in range(len(names))]
    if any(layout.names) or names not in (counting, ["", *counting[:-1]]):
        return layout
    has_decimals = all("." in row for row in rows if re.search(r"\d", row))
    is_sure = has_decimals and (len(rows) >= 20 or any(row.endswith(".0") for row in rows))
    if is_sure or not names[0] or (column is not None and (has_decimals or len(names) == 1)):
        return layout._replace(names=names, start=layout.start + 1)
    if "0" in rows or (all(map(str.isdecimal, rows)) and rows == sorted(rows, key=int)):
        return layout
    raise InputError(
        f"its first row, {first}, may be data or the header that pandas writes; "
        "put a header such as 'SNR' above it, or in its place"
    )


def _check_commas(rows: list[str], name: str) -> None:
    """Refuse a lone column whose decimal commas may as well separate two columns."""
    numbers = [row.strip() for row in rows if re.fullmatch(r"\s*-?\d+(,\d*)?\s*", row)]
    pairs = [number for number in numbers if "," in number.rstrip(",")]
    steps = np.diff([int(number.split(",")[0]) for number in numbers])
    is_named = naming.is_called(rf"(\w+ )?{naming.SNR}( {naming.UNIT})?", name)
    looks_like_times = all("," in row for row in rows) or (steps > 0).all()
    counts_rows = steps.size and (steps == 1).all()
    if pairs and (counts_rows or (looks_like_times and not is_named)):
        raise InputError(
            f"{pairs[0]!r} could be two columns or one number with a decimal comma; put a header "
            "such as 'SNR' or 'time,SNR' above the values, or the line 'sep=;' for decimal commas"
        )


def _check_not_title(layout: Layout, rows: list[list[str]]) -> None:
    """Under a title such as "SNR, route A", the first column is likely to be the time."""
    firsts = [row[0].strip(PADDING).replace(",", ".") for row in rows if is_number(row[0])]
    may_be_title = " " in layout.header and not naming.stated_unit(layout.names[0])
    if may_be_title and len(firsts) > 3 and (np.diff(np.array(firsts, float)) > 0).all():
        raise InputError(
            f"the column {layout.names[0]!r} only rises, as times do, so its header may be a "
            "title; add a header row, or confirm the column with snr_column"
        )
