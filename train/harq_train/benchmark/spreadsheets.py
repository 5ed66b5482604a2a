"""The results as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

_COST = ("steps", "wall_seconds", "cpu_seconds")
_RUN = ("task", "agent", "seed", "gap_closed", "throughput", "outage", "error", "exact", *_COST)
_ESTIMATES = [(n, part) for n in ("gap_closed", "throughput") for part in ("iqm", "low", "high")]


def runs_csv(results: dict[str, Any]) -> bytes:
    columns = (*_RUN, "hardware")
    return _csv(columns, ([run[name] for name in columns] for run in results["runs"]))


def summary_csv(results: dict[str, Any]) -> bytes:
    rows = (
        [row["task"], row["agent"], row["runs"]]
        + [row[name] and row[name][part] for name, part in _ESTIMATES]
        + [row[name] for name in _COST]
        for row in results["summary"]
    )
    return _csv(["task", "agent", "runs", *map("_".join, _ESTIMATES), *_COST], rows)


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([header, *(map(_inert, row) for row in rows)])
    return text.getvalue().encode()


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
