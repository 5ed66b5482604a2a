"""`harq-gym`: reads the command line, runs one command, and turns its errors into one line.

Nothing heavy is imported until a command runs, so that `--help` answers at once.
"""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from typing import Any

from harq_train.parser import build_parser
from harq_train.terminal import tell

_INTERRUPTED = 130  # what a shell reports for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _one_line_warnings():
            if args.command == "paper":
                paper = import_module("harq_train.paper.command")
                paper.run(args.out, args.json, args.quick, args.jobs)
                return 0
            # Whatever a library or a user's policy prints must not spoil the answer.
            with redirect_stdout(sys.stderr):
                answer = import_module(f"harq_train.commands.{args.command}").run(args)
            answer.print(args.json)
            sys.stdout.flush()
            return answer.exit_code
    except KeyboardInterrupt as interruption:
        tell(f"harq-gym: {str(interruption) or 'interrupted'}")
        return _INTERRUPTED
    except BrokenPipeError:  # as under `| head`; Python would complain again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError) as error:
        tell(f"harq-gym: error: {_cause(error)}")
        return 1


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    told = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            tell(f"harq-gym: warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
