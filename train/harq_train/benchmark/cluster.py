"""Running jobs on a Dask cluster. Jobs go out as JSON values and files come back as bytes."""

import logging
from collections.abc import Callable, Generator, Sequence
from typing import Any

from harq_gym import InputError
from harq_train.benchmark.isolation import Outcome, run_isolated

try:
    import distributed
except ImportError:
    raise InputError("--scheduler needs Dask: pip install 'harq-gym[dask]'") from None

_CONNECT_SECONDS = 10


def run_on_cluster(
    jobs: Sequence[dict[str, Any]], address: str, tell: Callable[[str], object]
) -> Generator[tuple[int, Outcome], None, None]:
    """Each job's index and outcome, as it ends. Dask gives a dead worker's job to another."""
    with _connect(address) as client:
        if not client.nthreads():
            tell("waiting for a worker to join the scheduler")
        waiting = {
            client.submit(_run_on_worker, job, pure=False, priority=-index): index
            for index, job in enumerate(jobs)
        }
        for future in distributed.as_completed(waiting, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that took several workers down with it
                outcome = Outcome({}, f"{type(error).__name__}: {error}")
            yield waiting.pop(future), outcome
            future.release()


def _connect(address: str) -> distributed.Client:
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from None


def _run_on_worker(job: dict[str, Any]) -> Outcome:
    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    # Dask cannot interrupt a task whose client has gone; it only marks it.
    return run_isolated(job, lambda: task.state == "cancelled" or worker.status.name == "closing")
