"""Measure on all cores, draw, save, and print the claims."""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryFile

from threadpoolctl import threadpool_limits

from harq_train.paper import plan
from harq_train.paper.claims import claims
from harq_train.paper.figures import FIGURES
from harq_train.paper.measurements import TARGET
from harq_train.paper.table import Table
from harq_train.style import save, styled
from harq_train.terminal import Answer, Shown, progress_bar, table, tell


def run(out: Path, as_json: bool, quick: bool, jobs: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=out).close()  # fail now, not after minutes of work
    tables = _measure(plan.jobs(quick), jobs)

    for name, figure in FIGURES.items():
        tables[figure.table].save(out / f"{name}.csv")
        with styled():
            save(figure.draw(tables[figure.table]), out / f"{name}.png", out / f"{name}.pdf")
    found = claims(tables)
    records = Table(claim._asdict() for claim in found)
    records.save(out / "claims.csv")

    rows = [[*claim[:3], "yes" if claim.agrees else "NO"] for claim in found]
    shown: list[Shown] = [
        f"Gains are in dB of SNR at throughput {TARGET}, with R = 4.",
        table(["Claim", "Paper", "Ours", "Agrees"], rows, names=3),
        f"Figures (PNG, PDF) and their data (CSV) are in {out}",
    ]
    Answer({"claims": records, "figures": list(FIGURES), "out": str(out)}, shown).print(as_json)


def _one_thread() -> None:
    threadpool_limits(1)  # the processes already fill the cores


def _measure(jobs: list[plan.Job], processes: int) -> dict[str, Table]:
    tables: dict[str, Table] = defaultdict(Table)
    pool = ProcessPoolExecutor(processes, get_context("spawn"), _one_thread)
    try:
        with progress_bar() as bar:
            futures = [(name, pool.submit(job)) for name, job in jobs]
            for name, future in bar.track(futures, description="measuring"):
                if bar.disable and name not in tables:
                    tell(f"measuring {name.replace('_', ' ')}")
                tables[name] += future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return tables
