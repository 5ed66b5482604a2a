"""From the stored runs to the benchmark's results, as plain data."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from statistics import fmean
from typing import Any

from harq_train.benchmark.intervals import estimate
from harq_train.benchmark.runs import (
    FIGURES,
    Run,
    caveats_of,
    credit,
    error_of_gap,
    gap_closed,
    grouped,
    in_order,
    is_over_limit,
)
from harq_train.benchmark.speed import summarise_speed
from harq_train.benchmark.store import FORMAT, Store
from harq_train.benchmark.tasks import TASKS


def summarise(store: Store) -> dict[str, Any]:
    """`summary` has a row per task and agent, and `overall` one per family of tasks and agent."""
    return summarise_runs(store.runs(), store.speed_runs(), store.references())


def summarise_runs(
    final_runs: Sequence[Run], speed_runs: Sequence[Run], references: Mapping[str, Any]
) -> dict[str, Any]:
    runs = in_order(_with_gap(run, references.get(run["task"])) for run in final_runs)
    speed = summarise_speed(speed_runs, references)
    tasks = {
        task: {"env_id": TASKS[task].env_id, "env_kwargs": TASKS[task].env_kwargs}
        | {"feedback": TASKS[task].feedback, "family": TASKS[task].family}
        | {"max_outage": TASKS[task].max_outage, "figure": TASKS[task].figure}
        | {"references": _values(references.get(task))}
        for task in dict.fromkeys(run["task"] for run in in_order([*runs, *speed["runs"]]))
    }
    by_task = grouped(runs, lambda run: (run["task"], run["agent"]))
    by_family = grouped(runs, lambda run: (TASKS[run["task"]].family, run["agent"]))
    return {
        "format": FORMAT,
        "tasks": tasks,
        "overall": [
            {"feedback": TASKS[group[0]["task"]].feedback, "family": family, "agent": agent}
            | {"recipe": group[0]["recipe"], **_figures(group, references)}
            for (family, agent), group in by_family.items()
        ],
        "summary": [
            {"task": task, "agent": agent} | _figures(group, references)
            for (task, agent), group in by_task.items()
        ],
        "runs": runs,
        "speed": speed,
    }


def _values(reference: dict[str, Any] | None) -> dict[str, float] | None:
    return reference and {k: v for k, v in reference.items() if k not in ("format", "task")}


def _with_gap(run: Run, reference: dict[str, Any] | None) -> Run:
    kept = {key: run[key] for key in run if key != "format"}
    return kept | {"gap_closed": gap_closed(run, reference)}


def _figures(runs: Sequence[Run], references: Mapping[str, Any]) -> dict[str, Any]:
    tasks = grouped(runs, lambda run: run["task"])

    def by_task(figure: Callable[[Run], float]) -> list[list[float]]:
        return [list(map(figure, seeds)) for seeds in tasks.values()]

    gap = None
    if tasks.keys() <= references.keys():
        credits = by_task(lambda run: credit(run, references[run["task"]]))
        errors = by_task(lambda run: error_of_gap(run, references[run["task"]]))
        gap = estimate(*credits, errors=errors)._asdict()
    figure = TASKS[runs[0]["task"]].figure
    earned = estimate(*by_task(itemgetter(figure)), errors=by_task(itemgetter("error")))
    return {
        "tasks": len(tasks),
        "runs": len(runs),
        "simulated": sum(not run["exact"] for run in runs),
        "over_limit": sum(is_over_limit(run, run["task"]) for run in runs),
        "caveat": caveats_of(runs),
        "gap_closed": gap,
        **dict.fromkeys(FIGURES) | {figure: earned._asdict()},
        "outage": estimate(*by_task(itemgetter("outage")))._asdict(),
        **{n: fmean(run[n] for run in runs) for n in ("steps", "wall_seconds", "cpu_seconds")},
    }
