"""Measure on all cores, draw, save, and check the claims."""

import os
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryFile

from threadpoolctl import threadpool_limits

from harq_gym.plots import style
from harq_train.paper import plan
from harq_train.paper.claims import Claim, claims
from harq_train.paper.figures import FIGURES
from harq_train.paper.table import Table

_MOST_PROCESSES = 61  # a pool on Windows takes no more

#: Called with the table being measured, and the measurements done and in all.
Progress = Callable[[str, int, int], object]


def reproduce(out: Path, quick: bool, processes: int, progress: Progress) -> list[Claim]:
    out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=out).close()  # fail now, not after minutes of work
    tables = _measure(plan.jobs(quick), processes, progress)

    for name, figure in FIGURES.items():
        tables[figure.table].save(out / f"{name}.csv")
        with style.styled():
            style.save(figure.draw(tables[figure.table]), out / f"{name}.png", out / f"{name}.pdf")
    found = claims(tables)
    Table(claim._asdict() for claim in found).save(out / "claims.csv")
    return found


def _one_thread() -> None:
    threadpool_limits(1)  # the processes already fill the cores
    os.environ["HARQ_GYM_PROGRESS"] = "off"  # and the caller shows the progress of them all


def _measure(jobs: list[plan.Job], processes: int, progress: Progress) -> dict[str, Table]:
    tables: dict[str, Table] = defaultdict(Table)
    pool = ProcessPoolExecutor(min(processes, _MOST_PROCESSES), get_context("spawn"), _one_thread)
    try:
        futures = [(name, pool.submit(job)) for name, job in jobs]
        for done, (name, future) in enumerate(futures):
            progress(name, done, len(jobs))
            tables[name] += future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return tables
