"""Running jobs on this machine."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from harq_train.benchmark.isolation import Outcome, run_isolated


def run_locally(
    jobs: Sequence[dict[str, Any]], at_once: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Each job's index and outcome, as it ends. Closing the generator stops the rest."""
    stop, pool = threading.Event(), ThreadPoolExecutor(at_once)
    try:
        waiting = {pool.submit(run_isolated, job, stop.is_set): i for i, job in enumerate(jobs)}
        while waiting:
            # With a timeout, since on Windows Ctrl-C does not end a wait that has none.
            for future in sorted(wait(waiting, 0.2, FIRST_COMPLETED).done, key=waiting.__getitem__):
                error = future.exception()
                yield waiting.pop(future), Outcome({}, repr(error)) if error else future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
