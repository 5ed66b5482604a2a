"""Tell which rows of a text table are readings, and turn their cells into numbers."""

import re

import numpy as np
import pandas as pd

from harq_gym._runtime import Array, InputError
from harq_gym.traces import names as naming
from harq_gym.traces.layout import MISSING, NUMBER, PADDING, Layout, is_value

TEXT = "string[pyarrow]"
_TOTAL = r"(grand |sub ?-?)?totals?|.+ total|sum|summe|gesamt(ergebnis)?|totale|totaal|somme|suma"
_STATISTIC = (
    rf"({_TOTAL}|mean|average|avg|median|min(imum)?|max(imum)?|std(ev)?|sd|std\.? dev|count"
    r"|standard deviation|variance|overall|all|summary|mittelwert|moyenne|promedio)"
    r"([ _](si?nr|db|value))*( ?\(.*\)| of .*)?\.? ?(:.*)?"
)
_MOST_FOOTER_ROWS = 40


def matches(cells: pd.Series, pattern: str) -> Array:
    return cells.str.fullmatch(f"(?:{pattern})", case=False).to_numpy(bool, na_value=False)


def readings(table: pd.DataFrame, layout: Layout, index: int, name: str) -> Array:
    """Return the column at `index` as numbers, with NaN for totals and for a footer."""
    width = len(layout.names)
    is_reading = _are_readings(table, layout, index)
    is_faulty = table[width] != ""
    if layout.separator == " ":  # which does not show the cell that is missing
        is_faulty |= table[width - 1] == ""
    if (faulty := table.index[is_faulty & is_reading]).size:
        raise InputError(
            f"line {faulty[0]} does not have {width} cells; give each column a name and a cell, "
            "and quote the cells that hold the separator"
        )
    values = to_numbers(table[index].where(is_reading, ""), name)
    # A last row without a label may hold the column's sum or mean.
    labels = table[0 if index else 1]
    above = values[:-1][~np.isnan(values[:-1])]
    lacks_label = above.size > 1 and labels.iloc[-2] and not labels.iloc[-1]
    if lacks_label and np.isclose(values[-1], [above.sum(), above.mean()], atol=0.05).any():
        return np.append(values[:-1], np.nan)
    return values


def _are_readings(table: pd.DataFrame, layout: Layout, index: int) -> Array:
    width = len(layout.names)
    first = table[0].str.strip(PADDING)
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


def to_numbers(cells: pd.Series, name: str, place: str = "on line") -> Array:
    """Return the cells as numbers, with NaN for the marks of a missing value."""

    def refuse(chosen: Array, problem: str) -> None:
        if chosen.any():
            at = chosen.argmax()
            raise InputError(f"{cells.iloc[at][:40]!r} {place} {cells.index[at]} {problem}")

    cells = cells.str.strip(' \t"').str.rstrip(PADDING)
    is_missing = matches(cells, MISSING)
    is_faulty = ~is_missing & ~matches(cells, NUMBER)
    refuse(is_faulty, "is neither a number nor a missing mark; correct it, or delete its row")
    has_comma = cells.str.contains(",", regex=False).to_numpy(bool)
    if has_comma.any():
        if cells.str.contains(".", regex=False).any():
            refuse(has_comma, "mixes decimal commas with points; use one of them")
        may_be_thousands = matches(cells[~is_missing], r"\d{1,3}|[1-9]\d{0,2},\d{3}").all()
        if may_be_thousands and naming.stated_unit(name) == "linear":
            refuse(has_comma, "may have a decimal comma or one of thousands; use decimal points")
        cells = cells.str.replace(",", ".", regex=False)
    return cells.mask(is_missing).astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
