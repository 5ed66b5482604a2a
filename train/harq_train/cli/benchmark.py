"""`harq-gym benchmark`."""

import json
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from harq_gym import InputError
from harq_gym.registry import name_in
from harq_train.benchmark.cells import FORMATS, final_table, notes, speed_groups, speed_tables
from harq_train.benchmark.learners import is_own
from harq_train.benchmark.local import run_locally
from harq_train.benchmark.plan import Job, as_in_folder, label, still_to_do, wanted_runs
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.report import pictures, report_html
from harq_train.benchmark.spreadsheets import (
    runs_csv,
    speed_runs_csv,
    speed_summary_csv,
    summary_csv,
)
from harq_train.benchmark.standings import ranked, standings
from harq_train.benchmark.store import RESULT, Store
from harq_train.benchmark.summary import summarise
from harq_train.benchmark.tasks import BUDGETS, SPEED_TASKS, TASKS
from harq_train.cli import flags
from harq_train.cli.terminal import Answer, Shown, progress_bar, table, tell


def run(args: Namespace) -> Answer:
    overrides = flags.overrides(args)
    wanted = _wanted(args, overrides)
    store = Store(args.out)
    with store.locked():
        wanted = as_in_folder(store, wanted, overrides)
        jobs = still_to_do(store, wanted)
        _add_references(store, wanted)
        if done := sum(map(store.has, wanted)):
            tell(f"{done} of {len(wanted)} runs are already in {args.out}")
        try:
            failures = _run_jobs(jobs, store, args) if jobs else []
        except KeyboardInterrupt:
            raise KeyboardInterrupt("interrupted; the same command carries on from here") from None
        results: dict[str, Any] = summarise(store) | {"failures": failures}
        among_published = standings(store)
        written = _write(store, results, among_published)
    if failures:
        tell(f"harq-gym: error: {len(failures)} of {len(jobs)} jobs failed; run again to retry")
    return Answer(results, [*_tables(among_published), *written], exit_code=int(bool(failures)))


def _wanted(args: Namespace, overrides: dict[str, Any]) -> list[Job]:
    """Without `--track`, budgets or a user's learner imply the speed track."""
    implies_speed = args.budgets or (any(map(is_own, args.agents)) and "steps" not in overrides)
    track = args.track or ("speed" if implies_speed else "final")
    if track == "final" and args.budgets:
        raise InputError("--budgets belongs to --track speed")
    tasks = [name_in(task) or task for task in args.tasks or ()]

    wanted = []
    if track != "speed":
        wanted += wanted_runs(tasks or list(TASKS), args.agents, args.seeds, overrides)
    if track == "both":
        overrides = {name: value for name, value in overrides.items() if name != "steps"}
    if track != "final":
        budgets = args.budgets or BUDGETS
        wanted += wanted_runs(tasks or SPEED_TASKS, args.agents, args.seeds, overrides, budgets)
    return wanted


def _add_references(store: Store, wanted: Sequence[Job]) -> None:
    """The folder gets a copy of the published ones, so that its scores never move."""
    references = Published().references()
    for run in (*wanted, *store.runs(), *store.speed_runs()):
        reference = references[run["task"]]
        if not store.has(reference):
            store.add(reference, {RESULT: json.dumps(reference, indent=1).encode()})


def _write(store: Store, results: dict[str, Any], among_published: dict[str, Any]) -> list[str]:
    """Write the folder's summaries, and return the lines that name those for people to open."""
    store.publish("results.json", json.dumps(results, indent=1, allow_nan=False).encode())
    store.publish("runs.csv", runs_csv(results))
    store.publish("summary.csv", summary_csv(results))
    if results["speed"]["runs"]:
        store.publish("speed-runs.csv", speed_runs_csv(results))
        store.publish("speed-summary.csv", speed_summary_csv(results))
    drawn = [store.publish(name, image) for name, image in pictures(among_published).items()]
    report = store.publish("report.html", report_html(results, among_published))
    return [*(f"Drew {path}" for path in drawn), f"Report: {report}"]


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
                figure = TASKS[job["task"]].figure
                news = f"{figure} {last[figure]:{FORMATS[figure]}}"
            else:
                failures.append({"job": label(job), "cause": failure})
                news = f"failed: {failure}"
            tell(f"[{ended}/{len(jobs)}] {label(job)}: {news}")
            bar.advance(counter)
    return failures


def _tables(results: dict[str, Any]) -> list[Shown]:
    shown: list[Shown] = []
    for task, rows in ranked(results).items():
        header, *lines = final_table(task, rows, results["tasks"][task]["references"])
        shown += [task, table(header, lines), *notes(rows)]
    for name, rows in speed_groups(results["speed"], with_tasks=False).items():
        for title, (header, *lines) in speed_tables(rows).items():
            shown += [f"{name}. {title}", table(header, lines)]
        shown += notes(rows)
    return shown
