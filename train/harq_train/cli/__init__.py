"""`harq-gym`: reads the command line, runs one command, and turns input errors into one line.

A command is a module here with `run(args) -> Answer`. Nothing heavy is imported until one runs, so
that `--help` answers at once.
"""

import errno
import gc
import io
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from typing import Any

from harq_train.cli import flags
from harq_train.cli.parser import build_parser
from harq_train.cli.terminal import Answer, tell, working

_INTERRUPTED = 130  # what a shell reports for Ctrl-C
_OBJECTS_BETWEEN_SWEEPS = 100_000


def program() -> int:
    """`main`, in a process of its own."""
    # torch and numba make millions of objects that last. Sweeping them as they come, and again
    # on the way out, takes over a second.
    gc.set_threshold(_OBJECTS_BETWEEN_SWEEPS)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows pipe takes only its code page
            stream.reconfigure(errors="backslashreplace")
    try:
        try:
            code = _run(build_parser().parse_args(argv))
        except SystemExit as stop:
            code = int(stop.code or 0)
        sys.stdout.flush()
        return code
    except OSError as error:
        if not _is_closed_pipe(error):
            raise
        for stream in (sys.stdout, sys.stderr):  # or Python would complain again on its way out
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return 1


def _run(args: Namespace) -> int:
    try:
        from harq_gym import InputError

        try:
            # Whatever a library or a user's policy prints must not spoil the answer.
            with _one_line_warnings(), redirect_stdout(sys.stderr):
                answer = _answer(args)
            answer.print(args.json)
            return answer.exit_code
        except (InputError, OSError, MemoryError) as error:  # any other is our fault, shown whole
            if _is_closed_pipe(error):
                raise
            if args.traceback:
                traceback.print_exc()
            tell(f"harq-gym: error: {_cause(error)}")
            return 1
    except KeyboardInterrupt as interruption:
        tell(f"harq-gym: {str(interruption) or 'interrupted'}")
        return _INTERRUPTED


def _answer(args: Namespace) -> Answer:
    flags.spell_out_task(args)
    with working("Loading"):
        command = import_module(f"harq_train.cli.{args.command}")
    return command.run(args)


def _is_closed_pipe(error: Exception) -> bool:
    """As under `| head`. Windows reports it as an invalid argument."""
    invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (invalid and sys.platform == "win32")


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
