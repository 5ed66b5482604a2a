"""Tell which rows of a text table are readings."""

import re

import numpy as np
import pandas as pd

from harq_gym._runtime import Array, InputError
from harq_gym.traces import names as naming
from harq_gym.traces.cells import MISSING, PADDING, TEXT, is_value, matches, split, to_numbers
from harq_gym.traces.layout import Layout
from harq_gym.traces.reading import Reading, check_size

_TOTAL = r"(grand |sub ?-?)?totals?|.+ total|sum|summe|gesamt(ergebnis)?|totale|totaal|somme|suma"
_STATISTIC = (
    rf"({_TOTAL}|mean|average|avg|median|min(imum)?|max(imum)?|std(ev)?|sd|std\.? dev|count"
    r"|standard deviation|variance|overall|all|summary|mittelwert|moyenne|promedio)"
    r"([ _](si?nr|db|value))*( ?\(.*\)| of .*)?\.? ?(:.*)?"
)
_MOST_FOOTER_ROWS = 40
# ns-3's DlRsrpSinrStats.txt has these columns, and its "sinr" is linear without saying so.
_NS3_COLUMNS = {"cellId", "IMSI", "RNTI", "rsrp", "sinr"}


def read_row(layout: Layout) -> Reading:
    cells = split(layout.sample[0].rstrip(PADDING), layout.separator)
    check_size(rows=len(cells))
    titles = [line.lstrip("#% ") for line in layout.above if line.strip(PADDING)]
    name = cells.pop(0) if naming.mentions(naming.SNR, cells[0]) else "".join(titles[-1:])
    values = _numbers(pd.Series(cells, range(1, len(cells) + 1), TEXT), name, "in cell")
    return Reading(values, name, pd.DataFrame(index=range(len(cells))), tuple(titles))


def read_rows(table: pd.DataFrame, layout: Layout, index: int, is_chosen: bool) -> Reading:
    """Read the column at `index`, with NaN for missing values, totals and a footer."""
    width = len(layout.names)
    if width == 1 or (width == 2 and ", " in layout.header and not is_chosen):
        _check_commas(layout)
    name = layout.names[index]
    titles = [line for line in layout.above if line.lstrip("#% ") != layout.header]
    for cells in (split(title, layout.separator) for title in titles[-2:]):
        if len(cells) == width and naming.is_called(naming.UNIT, cells[index]):
            name += f" {cells[index]}"
    if name == "sinr" and _NS3_COLUMNS <= set(layout.names):
        titles.append("unit: linear")

    table.index += _line_breaks_above(table)
    is_uneven = table.pop("has_surplus")
    if layout.separator == " ":  # which does not show the cell that is missing
        is_uneven |= table[width - 1] == ""
    if not (is_filled := table.ne("").any(axis=1)).all():
        table = table[is_filled]
    is_reading = _are_readings(table, layout, index)
    if (faulty := table.index[is_uneven[is_filled] & is_reading]).size:
        raise InputError(
            f"line {faulty[0]} does not have {width} cells; give each column a name and a cell, "
            "and quote the cells that hold the separator"
        )
    repeats = table.index[table[index] == layout.names[index]]
    if repeats.size and not is_value(layout.names[index]):
        raise InputError(f"line {repeats[0]} is a repeated header; keep one header, on top")
    values = _numbers(table[index].where(is_reading, ""), name, "on line")
    if width > 1 and _ends_in_total(values, labels=table[0 if index else 1]):
        values[-1] = np.nan
    if width > 1 and index == 0 and not is_chosen:
        _check_not_title(values, layout)
    others = table.drop(columns=index)
    others.columns = [layout.names[at] for at in others.columns]
    return Reading(values, name, others, tuple(titles), table.index)


def _line_breaks_above(table: pd.DataFrame) -> Array | int:
    """Count the line breaks in the quoted cells above each row. Refuse a cell that holds rows."""
    breaks: Array | int = 0
    for _, cells in table.drop(columns="has_surplus").items():
        if (is_wrapped := cells.str.contains("\n", regex=False)).any():
            wrapped = cells[is_wrapped]
            if (rows := wrapped[matches(wrapped, r"(?s).*\n[^\n]*(\d[,;\t]|[,;\t]-?\d).*")]).size:
                raise InputError(f"an unmatched quote hides {rows.iloc[0][:40]!r}; delete it")
            breaks += cells.str.count("\n").shift(fill_value=0).cumsum().to_numpy(int)
    return breaks


def _are_readings(table: pd.DataFrame, layout: Layout, index: int) -> Array:
    width = len(layout.names)
    first = table[0]
    is_numbered = 2 * matches(first.head(1000), r"[-+.]?\d.*").sum() > len(first.head(1000))
    # Among words, "max" may well be a category. A lone column may have its total on the next line.
    is_reading = ~matches(first, _STATISTIC if is_numbered else _TOTAL) | (width == 1)
    tail = table.tail(1000)
    for at in range(len(table))[:-_MOST_FOOTER_ROWS:-1]:
        cells = table.iloc[at]
        labels = cells[matches(cells, f"{_STATISTIC}|25%|50%|75%")]
        has_label = any((tail[key] == label).sum() == 1 for key, label in labels.items())
        is_words = not is_value(cells[0]) and not re.match(r"[-+.]?\d|#|[\da-f]+$|\w+\d$", cells[0])
        is_remark = is_words and (is_numbered or (" " in cells[0] and not cells[index]))
        is_cut_short = layout.separator == " " and not cells[width - 1]
        if is_reading[at] and not (has_label or is_remark or is_cut_short):
            break
        is_reading[at] = False
    return is_reading


def _ends_in_total(values: Array, labels: pd.Series) -> bool:
    """A last row without a label may hold the column's sum or mean."""
    if values.size < 3 or labels.iloc[-1] or not labels.iloc[-2]:
        return False
    above = values[:-1][~np.isnan(values[:-1])]
    return above.size > 1 and any(np.isclose(values[-1], [above.sum(), above.mean()], atol=0.05))


def _numbers(cells: pd.Series, name: str, place: str) -> Array:
    """Return the cells as numbers, with NaN for the marks of a missing value."""

    def refuse(chosen: Array, problem: str) -> None:
        if chosen.any():
            at = chosen.argmax()
            raise InputError(f"{cells.iloc[at][:40]!r} {place} {cells.index[at]} {problem}")

    values = to_numbers(cells)
    is_faulty = np.isnan(values)
    is_faulty[np.isnan(values)] = ~matches(cells[is_faulty], MISSING)
    refuse(is_faulty, "is neither a number nor a missing mark; correct it, or delete its row")
    has_comma = cells.str.contains(",", regex=False).to_numpy(bool)
    if has_comma.any():
        if cells.str.contains(".", regex=False).any():
            refuse(has_comma, "mixes decimal commas with points; use one of them")
        may_be_thousands = matches(cells[~np.isnan(values)], r"\d{1,3}|[1-9]\d{0,2},\d{3}").all()
        if may_be_thousands and naming.stated_unit(name) == "linear":
            refuse(has_comma, "may have a decimal comma or one of thousands; use decimal points")
    return values


def _check_commas(layout: Layout) -> None:
    """Refuse rows such as "12,5" unless the header tells one column from two."""
    numbers = [row.strip() for row in layout.sample if re.fullmatch(r"\s*-?\d+(,\d*)?\s*", row)]
    pairs = [number for number in numbers if "," in number.rstrip(",")]
    if not pairs or "sep=;" in layout.above:
        return
    steps = np.diff([int(number.split(",")[0]) for number in numbers])
    is_named = naming.is_called(naming.SNR_NAME, layout.names[0])
    looks_like_times = all("," in row for row in layout.sample) or (steps > 0).all()
    if len(layout.names) == 1:
        is_unclear = (steps.size and (steps == 1).all()) or (looks_like_times and not is_named)
    else:  # "SNR, site A" may be a title.
        is_unclear = is_named and len(numbers) == len(layout.sample) and " " in layout.names[1]
    if is_unclear:
        raise InputError(
            f"{pairs[0]!r} could be two columns or one number with a decimal comma; put a header "
            "such as 'SNR' or 'time,SNR' above the values, or the line 'sep=;' for decimal commas"
        )


def _check_not_title(values: Array, layout: Layout) -> None:
    """Under a title such as "SNR, route A", the first column is likely to be the time."""
    firsts = values[:200][~np.isnan(values[:200])]
    may_be_title = " " in layout.header and not naming.stated_unit(layout.names[0])
    if may_be_title and firsts.size > 3 and (np.diff(firsts) > 0).all():
        raise InputError(
            f"the column {layout.names[0]!r} only rises, as times do, so its header may be a "
            "title; add a header row, or confirm the column with snr_column"
        )
