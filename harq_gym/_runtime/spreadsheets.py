"""Writing CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], line_end: str = "\n") -> str:
    """The rows as CSV, in which no name starts a new row or is taken for a formula."""
    return "".join(_as_line(row) + line_end for row in (header, *rows))


def _as_line(row: Sequence[Any]) -> str:
    """The writer quotes a cell that holds a character of its own line end, so it gets both."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(map(_as_text_if_formula, row))
    return text.getvalue().removesuffix("\r\n")


def _as_text_if_formula(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
