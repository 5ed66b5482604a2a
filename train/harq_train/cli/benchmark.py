"""`harq-gym benchmark`."""

import json
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from harq_gym import InputError
from harq_train.benchmark.cells import cells, speed_groups, speed_tables
from harq_train.benchmark.learners import is_own
from harq_train.benchmark.local import run_locally
from harq_train.benchmark.plan import Job, as_in_folder, label, still_to_do, wanted_runs
from harq_train.benchmark.report import report_html
from harq_train.benchmark.runs import grouped
from harq_train.benchmark.spreadsheets import (
    runs_csv,
    speed_runs_csv,
    speed_summary_csv,
    summary_csv,
)
from harq_train.benchmark.store import RESULT, Store
from harq_train.benchmark.summary import summarise
from harq_train.benchmark.tasks import BUDGETS, SPEED_TASKS, TASKS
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
    budgets, overrides = _budgets(args), flags.overrides(args)
    tasks = args.tasks or (SPEED_TASKS if budgets else list(TASKS))
    wanted = wanted_runs(tasks, args.agents, args.seeds, overrides, budgets)
    store = Store(args.out)
    with store.locked():
        wanted = as_in_folder(store, wanted, overrides)
        jobs = still_to_do(store, wanted)
        if done := sum(map(store.has, wanted)):
            tell(f"{done} of {len(wanted)} runs are already in {args.out}")
        try:
            failures = _run_jobs(jobs, store, args) if jobs else []
        except KeyboardInterrupt:
            raise KeyboardInterrupt("interrupted; the same command carries on from here") from None
        results: dict[str, Any] = summarise(store) | {"failures": failures}
        store.publish("results.json", json.dumps(results, indent=1, allow_nan=False).encode())
        store.publish("runs.csv", runs_csv(results))
        store.publish("summary.csv", summary_csv(results))
        if results["speed"]["runs"]:
            store.publish("speed-runs.csv", speed_runs_csv(results))
            store.publish("speed-summary.csv", speed_summary_csv(results))
        report = store.publish("report.html", report_html(results))
    if failures:
        tell(f"harq-gym: error: {len(failures)} of {len(jobs)} jobs failed; run again to retry")
    return Answer(results, [*_tables(results), f"Report: {report}"], exit_code=int(bool(failures)))


def _budgets(args: Namespace) -> Sequence[int] | None:
    """None on the final track."""
    if args.track == "final":
        if args.budgets:
            raise InputError("--budgets belongs to --track speed")
        return None
    implied = args.track or any(map(is_own, args.agents))
    return args.budgets or (BUDGETS if implied else None)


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
                last = result.get("trials", [result])[-1]
                news = f"throughput {last['throughput']:.4f}" if "agent" in job else "solved"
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
    for name, rows in speed_groups(results["speed"], with_tasks=False).items():
        for title, (header, *lines) in speed_tables(rows).items():
            named = [line for line in lines if line[0]]  # six intervals do not fit on a line
            shown += [f"{name}. {title}", table(header, named)]
    return shown
