"""What the commands print: answers on stdout, and progress and messages on stderr.

Every string goes out as plain text, so no name is read as markup or as a terminal code.
"""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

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

Shown = str | Table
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
                console.print(part)


def one_line(text: object) -> str:
    words = " ".join(str(text).split())
    return "".join(letter if letter.isprintable() else "?" for letter in words)


def tell(message: object) -> None:
    print(one_line(message), file=sys.stderr, flush=True)


def table(headers: Sequence[str], rows: Sequence[Sequence[str]], names: int = 1) -> Table:
    """The first `names` columns fold to fit. The rest hold numbers, which stay whole."""
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, header in enumerate(headers):
        if column < names:
            grid.add_column(Text(header), overflow="fold")
        else:
            grid.add_column(Text(header), justify="right", no_wrap=True)
    for row in rows:
        grid.add_row(*(Text(one_line(cell)) for cell in row))
    return grid


def progress_bar() -> Progress:
    console = Console(stderr=True)
    console.quiet = not console.is_terminal  # or an older rich leaves a blank line in the log
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )


@contextmanager
def working(activity: str) -> Iterator[None]:
    """Show a spinner on a terminal, and nothing in a log."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    with console.status(Text(one_line(activity))):
        yield
