"""The time and peak memory of one statement, in a process of its own with its kernels loaded.

It needs Linux or macOS.
"""

import os
import subprocess
import sys

UNCACHED = {"HARQ_GYM_CACHE": "off", "HARQ_GYM_PROGRESS": "off"}
_PROGRAM = """
import resource, sys, time
import gymnasium as gym
from harq_gym import *
warm = Link(max_rounds=3, snr_db=1)
simulate(solve(warm, Grid(4, 4)).policy, warm, 100, use_regret=False)
{prepare}
start = time.perf_counter()
{statement}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.perf_counter() - start, peak / (1e6 if sys.platform == "darwin" else 1e3))
"""


def measure(statement: str, prepare: str = "") -> tuple[float, float]:
    """Seconds and megabytes."""
    program = _PROGRAM.format(statement=statement, prepare=prepare)
    # Through a shell that forks: a direct child would inherit this process's peak memory.
    command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, program]
    seconds, megabytes = map(
        float, subprocess.check_output(command, env=os.environ | UNCACHED).split()
    )
    return seconds, megabytes
