"""What a cell of a text table holds: a number, a mark for a missing value, or something else."""

import csv
import re

import numpy as np
import pandas as pd

from harq_gym._runtime import Array

TEXT = "string[pyarrow]"
MINUS = "\u2212\u2013\u2014"  # The signs that word processors put for "-".
NUMBER = rf"[-+{MINUS}]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+{MINUS}]?[0-9]+)?|inf)"
MISSING = rf"[-{MINUS}]{{0,2}}|#?n/?a|<na>|<missing>|-?nan|-nan\(ind\)|null|none"
BLANKS = ' \t"\xa0\ufeff\x1a'
PADDING = f"{BLANKS},;"
SEPARATORS = "\t;,| "  # A space stands for any run of spaces and tabs.
_COMMENT = (
    r'(?m)^(?![^"\n]*"[,;\t])[ \t]*'  # but not the end of a quoted cell
    r"(%|#(?!N/?[AV]\b|[A-Z/0]+[!?]|##+$)).*"  # nor a spreadsheet's "#N/A" or "#DIV/0!"
    r'|^"[#%]\s.*|[ \t][#%] [^,;\t|"\n]*$'
)


def uncommented(text: str) -> str:
    return re.sub(_COMMENT, "", text) if "#" in text or "%" in text else text


def separator_of(line: str) -> str:
    outside_quotes = re.sub(r'"[^"]*"|\([^)]*\)', "", line) + " "
    return next(separator for separator in SEPARATORS if separator in outside_quotes)


def split(line: str, separator: str | None = None) -> list[str]:
    separator = separator or separator_of(line)
    if separator == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells] or [""]


def is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.strip(PADDING).lower()) is not None


def is_value(cell: str) -> bool:
    return re.fullmatch(f"{NUMBER}|{MISSING}", cell.strip(PADDING).lower()) is not None


def matches(cells: pd.Series, pattern: str) -> Array:
    return cells.str.fullmatch(f"(?:{pattern})", case=False).to_numpy(bool, na_value=False)


def to_numbers(cells: pd.Series) -> Array:
    """Return NaN for each cell that is no number. A comma is a decimal mark."""
    numbers = np.empty(len(cells))
    for start in range(0, len(cells), 1_000_000):  # since each step makes a copy
        piece = cells.iloc[start : start + 1_000_000]
        piece = piece.where(matches(piece, NUMBER)).str.replace(",", ".", regex=False)
        piece = piece.str.replace(f"[{MINUS}]", "-", regex=True).astype("float64[pyarrow]")
        numbers[start : start + len(piece)] = piece.to_numpy(float, na_value=np.nan)
    return numbers
