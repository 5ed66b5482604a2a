"""What the commands print: answers on stdout, and progress and messages on stderr.

Every string goes out as plain text, so no name is read as markup or as a terminal code.
"""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Table
from rich.text import Text


class Columns(NamedTuple):
    """The first `names` columns fold to fit. The rest hold numbers, which stay whole."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int


Shown = str | Columns
_NARROWEST = 80  # a narrower terminal wraps the lines, which beats cutting a number short


@dataclass(frozen=True)
class Answer:
    """A command's result, once as data and once for reading."""

    data: dict[str, Any]
    shown: Sequence[Shown]
    exit_code: int = 0
    raw: str | None = None  # printed as it is, in place of `shown`

    def print(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(self.data, indent=2, allow_nan=False))
            return
        if self.raw is not None:
            print(self.raw, end="")
            return
        console = Console(highlight=False)
        console.width = max(console.width, _NARROWEST)
        for part in self.shown:
            if isinstance(part, str):
                console.print(Text(one_line(part)))
            else:
                console.print(_drawn(part))


def one_line(text: object) -> str:
    words = " ".join(str(text).split())
    return "".join(letter if letter.isprintable() else "?" for letter in words)


def tell(message: object) -> None:
    print(one_line(message), file=sys.stderr, flush=True)


def table(headers: Sequence[str], rows: Sequence[Sequence[str]], names: int = 1) -> Columns:
    return Columns(headers, rows, names)


def _drawn(columns: Columns) -> Table:
    headers, rows, names = columns
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, header in enumerate(headers):
        if column < names:
            grid.add_column(Text(header), overflow="fold")
        else:
            grid.add_column(Text(header), justify="right", no_wrap=True)
    for row in rows:
        grid.add_row(*(Text(one_line(cell)) for cell in row))
    return grid


@contextmanager
def progress_bar() -> Iterator[Progress]:
    from harq_gym._runtime import hushed

    console = Console(stderr=True)
    console.quiet = not console.is_terminal  # or an older rich leaves a blank line in the log
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    with bar, nullcontext() if bar.disable else hushed():
        yield bar


def working(activity: str) -> AbstractContextManager[object]:
    from harq_gym._runtime import Progress

    return Progress(one_line(activity))
