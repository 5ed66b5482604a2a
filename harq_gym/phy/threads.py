"""Sharing lanes out among threads. The kernels release the GIL, and no result depends on the split.

These are plain daemon threads. numba's own pool, when it is OpenMP's, kills a forked child, and a
`ThreadPoolExecutor` takes no more work once the main thread has ended.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import cache, partial
from queue import SimpleQueue

_MAX_THREADS = 16


def usable_cores() -> int:
    """Those of this process's CPU affinity: fewer than the machine's under SLURM or taskset."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def thread_count() -> int:
    """The usable cores, or fewer if NUMBA_NUM_THREADS or OMP_NUM_THREADS says so."""
    limits = [_MAX_THREADS, usable_cores()]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "").partition(",")[0].strip()).isdecimal():
            limits.append(max(int(value), 1))
    return min(limits)


def run_parts(work: Callable[[int], None], parts: int) -> None:
    """Call `work(0)` to `work(parts - 1)`, all at once as far as threads can be had."""
    pool = _pool(os.getpid())
    own = parts - pool.workers(parts - 1)
    others = [pool.submit(partial(work, part)) for part in range(own, parts)]
    try:
        for part in range(own):
            work(part)
    finally:
        if others:
            wait(others)
    for other in others:
        other.result()


class _Pool:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], None], Future[None]]] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def workers(self, wanted: int) -> int:
        """Start threads until there are so many, and return how many of those there are."""
        with suppress(RuntimeError):  # the system allows no more, or Python is shutting down
            while len(self._threads) < wanted:
                thread = threading.Thread(target=self._serve, name="harq-gym", daemon=True)
                thread.start()
                self._threads.append(thread)
        return min(len(self._threads), wanted)

    def submit(self, job: Callable[[], None]) -> Future[None]:
        future: Future[None] = Future()
        self._jobs.put((job, future))
        return future

    def _serve(self) -> None:
        while True:
            self._run(*self._jobs.get())  # a frame of its own, so an idle thread holds no buffers

    @staticmethod
    def _run(job: Callable[[], None], future: Future[None]) -> None:
        try:
            job()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(None)


@cache
def _pool(process: int) -> _Pool:
    """One for each process, since a forked child inherits the pool but not its threads."""
    return _Pool()
