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
_NAME_WIDTH = 12  # a longer name may fold
_GUTTER = 2  # between two columns


@dataclass(frozen=True)
class Answer:
    """A command's result, once as data and once for reading."""

    data: dict[str, Any]
    shown: Sequence[Shown]
    exit_code: int = 0
    raw: str | None = None  # printed in place of `shown`, with its own lines and spaces

    def print(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(self.data, indent=2, allow_nan=False))
            return
        if self.raw is not None:
            print("\n".join(map(_printable, self.raw.split("\n"))), end="")
            return
        console = Console(highlight=False)
        console.width = max(console.width, _NARROWEST)
        for part in self.shown:
            if isinstance(part, str):
                console.print(Text(one_line(part)))
            else:
                for piece in _split_to_fit(part, console.width):
                    console.print(_drawn(piece))


def one_line(text: object) -> str:
    return _printable(" ".join(str(text).split()))


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def tell(message: object) -> None:
    print(one_line(message), file=sys.stderr, flush=True)


def table(headers: Sequence[str], rows: Sequence[Sequence[str]], names: int = 1) -> Columns:
    return Columns(headers, rows, names)


def _split_to_fit(columns: Columns, width: int) -> Iterator[Columns]:
    """Numbers that do not fit beside the names go into a further table, which repeats the names."""
    headers, rows, names = columns
    widths = [max(map(len, column)) for column in zip(headers, *rows, strict=True)]
    room = width - sum(min(each, _NAME_WIDTH) + _GUTTER for each in widths[:names])
    pieces: list[list[int]] = [[]]
    for column in range(names, len(headers)):
        if pieces[-1] and sum(widths[each] + _GUTTER for each in (*pieces[-1], column)) > room:
            pieces.append([])
        pieces[-1].append(column)
    for piece in pieces:
        kept = [*range(names), *piece]
        header, *lines = ([line[column] for column in kept] for line in (headers, *rows))
        yield Columns(header, lines, names)


def _drawn(columns: Columns) -> Table:
    headers, rows, names = columns
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, header in enumerate(map(one_line, headers)):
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
