"""Rows of results as a table for people: in a terminal or a notebook."""

import html
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from harq_gym._runtime import Stored, as_csv
from harq_gym.scoring.wording import bits, blocks, decibels, percent, probability

Row = dict[str, Any]

#: By a row's key: the column's header, and how its values are written.
COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "snr_db": ("SNR (dB)", "{:g}".format),
    "rate": ("R", "{:.3g}".format),
    "throughput": ("throughput", bits),
    "reward": ("reward", bits),
    "outage": ("outage", probability),
    "bler": ("BLER", probability),
    "delay": ("delay", blocks),
    "gap_closed": ("gap closed", percent),
    "db_lost": ("dB lost", decibels),
}
ADAPTATION_COLUMNS = (
    "BLER is the share of first transmissions that fail, outage the share of packets lost, and "
    "delay the mean number of blocks that a delivered packet takes."
)
_CSV_COLUMNS = (
    "snr_db", "policy", "kind", "rate", "throughput", "outage", "reward", "gap_closed",
    "error", "exact", "upper_bound", "ergodic_capacity", "method", "bler", "delay",
    "steps", "episode_length", "db_lost", "outage_low", "outage_high",
)  # fmt: skip
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # or a notebook typesets a name between two $


class Table(NamedTuple):
    """Each line is a name and then numbers."""

    title: str
    headers: Sequence[str]
    lines: Sequence[Sequence[str]]
    notes: Sequence[str]

    @classmethod
    def of(
        cls, title: str, keys: Sequence[str], named: Sequence[tuple[str, Row]], notes: Sequence[str]
    ) -> "Table":
        """A key that a row lacks leaves its cell empty."""
        lines = [[name, *(_cell(key, row) for key in keys)] for name, row in named]
        return cls(title, ["policy", *(COLUMNS[key][0] for key in keys)], lines, notes)

    def as_text(self) -> str:
        cells = [list(map(_printable, line)) for line in (self.headers, *self.lines)]
        first, *rest = (max(map(len, column)) for column in zip(*cells, strict=True))
        text = [
            "  ".join([name.ljust(first), *map(str.rjust, numbers, rest)]).rstrip()
            for name, *numbers in cells
        ]
        rule = "-" * len(text[0])
        lines = [self.title, "", text[0], rule, *text[1:], "", *self.notes]
        return "\n".join(map(_printable, lines))

    def as_html(self) -> str:
        import pandas as pd  # here, as only a notebook needs it

        cells = [list(map(_printable, line)) for line in self.lines]
        grid = pd.DataFrame(cells, columns=self.headers).to_html(index=False, border=0)
        notes = "<br>".join(map(_as_html_text, self.notes))
        return (
            f'<div class="{_NO_MATHEMATICS}"><p><b>{_as_html_text(self.title)}</b></p>'
            f"{grid}<p><small>{notes}</small></p></div>"
        )


def _cell(key: str, row: Row) -> str:
    if key not in row:
        return ""
    if key == "outage" and not row[key] and row.get("outage_interval"):
        return f"<{probability(row['outage_interval'][1])}"  # a count that met no loss
    return COLUMNS[key][1](row[key])


def _printable(text: str) -> str:
    """Return the text with "?" for each character that would steer a terminal or break the line."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _as_html_text(text: str) -> str:
    return html.escape(_printable(text))


class Shown(Stored, ABC):
    """A result that prints, and shows in a notebook, as its `table`."""

    @abstractmethod
    def table(self) -> Table: ...

    @abstractmethod
    def _rows_with_link(self) -> list[Row]:
        """The rows, each with the `snr_db` and the `ergodic_capacity` of its link."""

    def _csv_columns(self) -> Sequence[str]:
        return _CSV_COLUMNS

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the rows as CSV with all their digits, and write that to `path` if it is given.

        The columns are named as the keys of `rows`. For a row that is not `exact`, `error` is half
        the width of the 95% interval of `throughput`. The last two columns are the ends of
        `outage_interval`. A figure that a row lacks is left empty.
        """
        columns = self._csv_columns()
        rows = []
        for row in self._rows_with_link():
            low, high = row.get("outage_interval") or (None, None)
            figures = row | {"outage_low": low, "outage_high": high}
            rows.append([figures.get(key) for key in columns])
        text = as_csv(columns, rows)
        if path is not None:
            Path(path).write_text(text, encoding="utf-8", errors="replace", newline="")
        return text

    def __repr__(self) -> str:
        return self.table().as_text()

    def _repr_html_(self) -> str:
        return self.table().as_html()
