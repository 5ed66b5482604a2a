"""Find where the values of a one-column file start, or say why it is not one."""

import re
from itertools import pairwise

import numpy as np

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.syntax import (
    PADDING,
    SPACES,
    Layout,
    is_comment,
    is_filled,
    is_meant_as_value,
    is_number,
    rows,
    without_comments,
)

_SURELY_NOT_WHOLE = 20  # After so many values with decimals, a bare 0 is not one of them.


def bare_layout(lines: list[str], delimiters: str, column: str | None) -> Layout:
    plain = without_comments(lines)
    start = next((index for index, line in enumerate(plain) if is_meant_as_value(line)), len(plain))
    titles = [line for line in plain[:start] if is_filled(line)]
    values = [line.partition(" #")[0].strip() for line in plain[start:] if is_filled(line)]
    if not titles and not values:
        return Layout("\t", 0, 0, [""], 1)
    table_rows = sum(map(_is_table_row, values))
    if 2 * table_rows >= len(values) or len(titles) > max(len(values), 3):
        raise column_error(column, lines, delimiters)
    name = name_above(lines[:start])
    if "," in delimiters and _may_be_two_columns(name, values):
        pair = next(value for value in values if "," in value)
        cause = f"{pair!r} could be two columns or one number with a decimal comma"
        raise InputError(
            f"{cause}; put a header such as 'SNR' or 'time,SNR' above the values, or pass "
            f"snr_column. As two, the columns are {_likely_names(lines, ',')}"
        )
    delimiter = ";" if any(";" in value for value in values) else "\t"
    widest = min(len(row) for _, row in rows(plain[start:], delimiter))
    layout = Layout(delimiter, start, 0, [name], widest)
    if len(titles) > 1 and re.fullmatch(r"\S+ -?[0-9]+", name) and naming.mentions_snr(titles[-2]):
        note = f"{name[:40]!r} on line {plain.index(titles[-1]) + 1} is skipped as a title"
        return layout._replace(names=[titles[-2]], notes=(note,))
    return _with_zero_header(layout, values, column) if values[0] == "0" and not titles else layout


def name_above(lines: list[str]) -> str:
    """Of the lines above a lone column, the one that serves as its name."""
    filled = [line.strip(PADDING + ";") for line in lines if is_filled(line)]
    titles = [line for line in filled if not is_comment(line)]
    if len(titles) > 1 and naming.is_unit(titles[-1]):
        return " ".join(titles[-2:])
    telling = list(filter(naming.mentions_snr, filled)) or [
        line for line in filled if len(line.split()) <= 3 and naming.is_something_else(line)
    ]
    if telling[-1:] == filled[-1:]:
        titles = telling
    return naming.bare((titles or telling or filled or [""])[-1])


def _is_table_row(line: str) -> bool:
    if is_number(line):
        return False
    return bool(re.search("[\t;,|][^\t;,]", line)) or sum(map(is_number, line.split())) > 1


def _with_zero_header(layout: Layout, values: list[str], column: str | None) -> Layout:
    """pandas heads a column that has no name with "0"."""
    below = layout._replace(header_lines=layout.header_lines + 1, names=["0"])
    if column is not None:
        return below
    others = list(filter(is_number, values[1:]))
    place = f"the 0 on line {layout.header_lines + 1}"
    if all("." in value for value in others) and (
        len(others) >= _SURELY_NOT_WHOLE or any(value.endswith(".0") for value in others)
    ):
        note = f"{place} is skipped as the header that pandas writes; if it is an SNR, write 0.0"
        return below._replace(notes=(note,))
    is_sweep = all(map(str.isdecimal, others)) and others == sorted(others, key=int)
    if is_sweep or "0" in others:
        return layout
    note = (
        f"{place} is read as an SNR, but may be the header that pandas writes; pass snr_column=0 "
        "if it is, or put 'SNR' above it if not"
    )
    return layout._replace(notes=(note,))


def _may_be_two_columns(name: str, values: list[str]) -> bool:
    """Commas are decimal only where whole numbers stand among them and nothing counts upward."""
    numbers = [value for value in values if is_number(value) and '"' not in value]
    if not any("," in number.rstrip(",") for number in numbers):
        return False
    wholes = [number.partition(",")[0] for number in numbers]
    counts_upward = all(
        a.isdigit() and b.isdigit() and int(a) < int(b) for a, b in pairwise(wholes)
    )
    first, comma, second = name.partition(",")
    if comma and "," not in second and not naming.is_unit(second):
        return True
    if naming.loose_matches([first]) and all(map(naming.is_unit, first.split()[1:])):
        return counts_upward and int(wholes[-1]) - int(wholes[0]) == len(wholes) - 1 > 0
    return counts_upward or all("," in number for number in numbers)


def _likely_names(lines: list[str], delimiters: str) -> list[str]:
    """The first row that is about as wide as the table: titles are narrower."""
    for delimiter in delimiters + SPACES:
        widths = [sum(map(bool, row)) for _, row in rows(without_comments(lines), delimiter)]
        width = int(np.median(widths or [0]) + 0.5)
        if width > 1:
            break
    else:
        delimiter = delimiters[-1]
    unmarked = [naming.bare(line) for line in lines]
    for line, row in rows(unmarked, delimiter):
        names = [cell for cell in row if cell]
        if len(names) == width or (len(names) > width and not is_comment(lines[line - 1])):
            return names
    return []


def column_error(column: str | None, lines: list[str], delimiters: str) -> InputError:
    cause, names = naming.no_match(column), naming.shown(_likely_names(lines, delimiters))
    plain = [line for line in without_comments(lines) if is_filled(line)]
    if len(plain) < 2 and not any(map(is_meant_as_value, plain + names)):
        return InputError("it holds no values; pass a file with SNRs")
    if any(map(is_number, names)):
        for number, line in enumerate(lines[:100], 1):
            words = re.split(r"[\s,;]+", naming.bare(line).replace('"', "").strip())
            if len(words) > 1 and (column in words if column else naming.loose_matches(words)):
                if naming.position(column) is None:
                    cause += f" (line {number} does not pass for a header of {len(names)} columns)"
                break
        return InputError(
            f"{cause}; add a header row that names every column, or set snr_column to a position, "
            f"counted from 0. The columns start {names}"
        )
    return InputError(f"{cause}; set snr_column to the one with SNRs. The columns are {names}")
