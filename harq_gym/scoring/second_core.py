"""On first use, a second process compiles the solver's kernels while this one loads torch."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from harq_gym._runtime.compiling import awaits_compiling
from harq_gym.phy.threads import usable_cores

_TINY_SOLVE = """
import gc
gc.disable()
from harq_gym import Grid, Link, evaluate, solve
link = Link(max_rounds=3)
evaluate(solve(link, Grid(4, 4)).policy, link, Grid(48, 1))
"""


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The two share nothing but the kernels on disk, so a second that fails costs only time."""
    with ExitStack() as cleanup:
        if usable_cores() > 1 and awaits_compiling("harq_gym.mdp"):
            command = [sys.executable, "-P", "-c", _TINY_SOLVE]
            settings = {"HARQ_GYM_CACHE": "off", "OPENBLAS_NUM_THREADS": "1"}
            mute: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            with suppress(OSError):
                second = subprocess.Popen(command, env=os.environ | settings, **mute)
                cleanup.callback(second.wait)
                cleanup.callback(second.kill)
        yield
