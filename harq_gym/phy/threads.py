"""Sharing lanes out among threads. The kernels release the GIL, and no result depends on the split.

These are plain Python threads: numba's own pool, when it is OpenMP's, kills a forked child.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

_MOST_THREADS = 16


def thread_count() -> int:
    """The cores this process may use, or fewer if NUMBA_NUM_THREADS or OMP_NUM_THREADS says so."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [_MOST_THREADS, len(affinity(0)) if affinity else os.cpu_count() or 1]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "").partition(",")[0].strip()).isdecimal():
            limits.append(max(int(value), 1))
    return min(limits)


def run_parts(work: Callable[[int], None], parts: int) -> None:
    """Call `work(0)` to `work(parts - 1)`, all at once."""
    others = [_pool(os.getpid()).submit(work, part) for part in range(1, parts)]
    try:
        work(0)
    finally:
        if others:
            wait(others)
    for other in others:
        other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, thread_name_prefix="harq-gym")
