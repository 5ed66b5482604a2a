"""Progress of a long wait, on stderr. HARQ_GYM_PROGRESS=off silences it.

A terminal or a notebook gets one line that is rewritten and then cleared. A log or a pipe gets a
few plain lines. A short wait shows nothing. A thread does the writing, so that work which cannot
report on itself, such as compiling, is announced too.
"""

import os
import shutil
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")

#: Seconds until the first line, and between lines.
_LIVE_PACE, _LOG_PACE = (1.5, 0.5), (5.0, 20.0)

_active: list["Progress"] = []  # outermost first
_hushes: list[object] = []


class Progress:
    """`with Progress("measuring", total) as progress:`, and `progress.advance(n)` inside it.

    Without a `total` there is no estimate. Waits may be nested.
    """

    def __init__(self, label: str, total: float | None = None) -> None:
        self._label, self._total, self._done = label, total, 0.0
        self._display: _Display | None = None

    def __enter__(self) -> "Progress":
        self._started = self._advanced = monotonic()
        _active.append(self)
        off = os.environ.get("HARQ_GYM_PROGRESS", "").lower() in ("off", "0", "false", "no")
        if _active[0] is self and not off:
            self._display = _Display()
            self._display.start()
        return self

    def advance(self, amount: float = 1) -> None:
        self._done, self._advanced = self._done + amount, monotonic()

    def each(self, items: Iterable[Item]) -> Iterator[Item]:
        """Advance after each of `items`."""
        for item in items:
            yield item
            self.advance()

    def __exit__(self, *_: object) -> None:
        with suppress(ValueError):  # a fork has emptied the list
            _active.remove(self)
        if self._display:
            self._display.finished.set()
            self._display.join()

    def _estimate(self) -> str | None:
        if not self._total or not 0 < self._done < self._total:
            return None
        fraction = self._done / self._total
        left = self._started + (self._advanced - self._started) / fraction - monotonic()
        return f"{fraction:.0%}, about {left:.0f} s left" if left >= 1 else f"{fraction:.0%}"


@contextmanager
def hushed() -> Iterator[None]:
    """For a caller that shows progress in its own way."""
    _hushes.append(None)
    try:
        yield
    finally:
        _hushes.pop()


class _Display(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.finished, self._since = threading.Event(), monotonic()

    def run(self) -> None:
        with suppress(AttributeError, OSError, ValueError):  # the work matters more than its news
            live, shown, last = _is_live(), 0, None
            wait, between = _LIVE_PACE if live else _LOG_PACE
            while not self.finished.wait(wait):
                wait = between
                if not (line := self._line()) or line == last:
                    continue
                last = line
                if live:
                    line = line[: shutil.get_terminal_size().columns - 1]  # a wrapped one stays
                    shown = max(shown, len(line))
                    _write(f"\r{line:{shown}}\r")
                else:
                    _write(f"{line}\n")
            if shown:
                _write(f"\r{'':{shown}}\r")

    def _line(self) -> str | None:
        waits = _active.copy()
        if _hushes or not waits:
            return None
        estimate = next(filter(None, (wait._estimate() for wait in waits)), None)
        labels = ": ".join(dict.fromkeys([waits[0]._label, waits[-1]._label]))
        line = f"{labels} ({estimate or f'{monotonic() - self._since:.0f} s so far'})"
        return "".join(letter if letter.isprintable() else "?" for letter in line)


def _is_live() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr.isatty() and os.environ.get("TERM") != "dumb")


def _write(text: str) -> None:
    sys.stderr.write(text)
    sys.stderr.flush()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_active.clear)
