"""`harq-gym benchmark`."""

import json
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from harq_train.benchmark.cells import cells
from harq_train.benchmark.local import run_locally
from harq_train.benchmark.plan import Job, label, still_to_do, wanted_runs
from harq_train.benchmark.report import report_html
from harq_train.benchmark.spreadsheets import runs_csv, summary_csv
from harq_train.benchmark.store import RESULT, Store
from harq_train.benchmark.summary import grouped, summarise
from harq_train.cli import flags
from harq_train.cli.terminal import Answer, Shown, progress_bar, table, tell

_COLUMNS = {
    "runs": "runs",
    "gap_closed": "gap closed",
    "gap_closed_interval": "95% interval",
    "throughput": "throughput",
    "steps": "steps",
    "cpu_seconds": "CPU s",
}


def run(args: Namespace) -> Answer:
    wanted = wanted_runs(args.tasks, args.agents, args.seeds, flags.overrides(args))
    store = Store(args.out)
    with store.locked():
        jobs = still_to_do(store, wanted)
        if done := sum(map(store.has, wanted)):
            tell(f"{done} of {len(wanted)} runs are already in {args.out}")
        try:
            failures = _run_jobs(jobs, store, args) if jobs else []
        except KeyboardInterrupt:
            raise KeyboardInterrupt("interrupted; the same command carries on from here") from None
        results = summarise(store) | {"failures": failures}
        store.publish("results.json", json.dumps(results, indent=1, allow_nan=False).encode())
        store.publish("runs.csv", runs_csv(results))
        store.publish("summary.csv", summary_csv(results))
        report = store.publish("report.html", report_html(results))
    if failures:
        tell(f"harq-gym: error: {len(failures)} of {len(jobs)} jobs failed; run again to retry")
    return Answer(results, [*_tables(results), f"Report: {report}"], exit_code=int(bool(failures)))


def _run_jobs(jobs: Sequence[Job], store: Store, args: Namespace) -> list[dict[str, str]]:
    """Store each job's files as it ends, and return the failures."""
    if args.scheduler is None:
        outcomes = run_locally(jobs, args.jobs)
    else:
        from harq_train.benchmark.cluster import run_on_cluster

        outcomes = run_on_cluster(jobs, args.scheduler, tell)
    failures = []
    with closing(outcomes), progress_bar() as bar:
        counter = bar.add_task("Benchmark", total=len(jobs))
        for ended, (index, (files, failure)) in enumerate(outcomes, 1):
            job = jobs[index]
            if failure is None:
                store.add(job, files)
                result = json.loads(files[RESULT])
                news = f"throughput {result['throughput']:.4f}" if "agent" in job else "solved"
            else:
                failures.append({"job": label(job), "cause": failure})
                news = f"failed: {failure}"
            tell(f"[{ended}/{len(jobs)}] {label(job)}: {news}")
            bar.advance(counter)
    return failures


def _tables(results: dict[str, Any]) -> list[Shown]:
    shown: list[Shown] = []
    for task, rows in grouped(results["summary"], lambda row: row["task"]).items():
        lines = [[row["agent"], *(cells(row)[name] for name in _COLUMNS)] for row in rows]
        shown += [task, table(["agent", *_COLUMNS.values()], lines)]
    return shown
