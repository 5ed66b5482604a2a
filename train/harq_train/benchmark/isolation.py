"""Running one job in a fresh process, which is how it runs here and on a cluster alike.

A fresh process shares no random state or threads with any other job, and its crash is its own. It
holds the reading end of a pipe from its parent, and stops once that closes: the system closes it
however the parent dies, so no job outlives the command or worker that started it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
_ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"  # macOS's own BLAS
# Stored solutions would tie a result to the machine's past, and progress would end the log.
_SETTINGS = {"HARQ_GYM_CACHE": "off", "HARQ_GYM_PROGRESS": "off", "PYTHONIOENCODING": "utf-8"}
_POLL_SECONDS = 0.1
LUGGAGE = "luggage.json"  # the part of a job that is too long for a command line


class Outcome(NamedTuple):
    """The files that a job made, by relative path, or why it failed."""

    files: dict[str, bytes]
    failure: str | None = None


def run_isolated(job: dict[str, Any], abandoned: Callable[[], bool]) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="harq-gym-", ignore_cleanup_errors=True) as scratch:
        made, log = Path(scratch, "made"), Path(scratch, "log")
        job = dict(job)
        Path(scratch, LUGGAGE).write_text(json.dumps(job.pop("luggage", None)))
        # -P keeps a user's own random.py or torch.py in the current directory out of the way.
        command = [sys.executable, "-P", "-m", "harq_train.benchmark.job", json.dumps(job), made]
        with (
            log.open("wb") as output,
            subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=os.environ | _ONE_THREAD | _SETTINGS,
                # Ctrl-C is for the command, which stops its jobs. A system heeds one of these.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            ) as process,
        ):
            while process.poll() is None:
                if abandoned():
                    process.kill()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
        if process.returncode:
            return Outcome({}, _cause(process.returncode, log.read_text("utf-8", errors="replace")))
        if not made.is_dir():
            return Outcome({}, "its process exited before it had a result")
        paths = [path for path in made.rglob("*") if path.is_file()]
        return Outcome({path.relative_to(made).as_posix(): path.read_bytes() for path in paths})


def stop_with_parent(scratch: Path) -> None:
    """Called by the job's process: leave, and leave nothing behind, when the parent has gone."""
    # Off standard input: on Windows, loading a library waits for any read that is blocked there.
    pipe, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)

    def watch() -> None:
        os.read(pipe, 1)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _cause(exit_code: int, log: str) -> str:
    if exit_code < 0:
        return f"its process was killed by signal {-exit_code}"
    last_line = log.strip().rpartition("\n")[2].removeprefix("harq_gym.InputError: ")
    return last_line or f"its process exited with code {exit_code}"
