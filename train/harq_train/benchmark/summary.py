"""From the stored runs to the benchmark's results, as plain data."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean
from typing import Any

from harq_agents.recipes import AGENTS
from harq_train.benchmark.intervals import estimate
from harq_train.benchmark.store import FORMAT, Store
from harq_train.benchmark.tasks import TASKS

Run = dict[str, Any]


def summarise(store: Store) -> dict[str, Any]:
    """`summary` has a row per task and agent, and `overall` one per kind of feedback and agent."""
    references = store.references()
    runs = sorted((_with_gap(run, references.get(run["task"])) for run in store.runs()), key=_order)
    tasks = {
        task: {"env_id": TASKS[task].env_id, "env_kwargs": TASKS[task].env_kwargs}
        | {"feedback": TASKS[task].feedback, "references": _values(references.get(task))}
        for task in dict.fromkeys(run["task"] for run in runs)
    }
    by_task = grouped(runs, lambda run: (run["task"], run["agent"]))
    by_feedback = grouped(runs, lambda run: (TASKS[run["task"]].feedback, run["agent"]))
    return {
        "format": FORMAT,
        "tasks": tasks,
        "overall": [
            {"feedback": feedback, "agent": agent, "recipe": group[0]["recipe"]} | _figures(group)
            for (feedback, agent), group in by_feedback.items()
        ],
        "summary": [
            {"task": task, "agent": agent} | _figures(group)
            for (task, agent), group in by_task.items()
        ],
        "runs": runs,
    }


def grouped(runs: Iterable[Run], key: Callable[[Run], Any]) -> dict[Any, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return groups


def _order(run: Run) -> tuple[Any, ...]:
    agent = [*AGENTS, run["agent"]].index(run["agent"])
    return list(TASKS).index(run["task"]), agent, run["agent"], run["seed"]


def _values(reference: dict[str, Any] | None) -> dict[str, float] | None:
    return reference and {k: v for k, v in reference.items() if k not in ("format", "task")}


def _with_gap(run: Run, reference: dict[str, Any] | None) -> Run:
    """Without references, as when their job failed, the gap closed is unknown."""
    gap_closed = None
    if reference:
        gap = reference["best"] - reference["conventional"]
        gap_closed = (run["throughput"] - reference["conventional"]) / gap
    return {key: run[key] for key in run if key != "format"} | {"gap_closed": gap_closed}


def _figures(runs: Sequence[Run]) -> dict[str, Any]:
    tasks = grouped(runs, lambda run: run["task"]).values()

    def over_seeds(name: str) -> dict[str, Any] | None:
        if any(run[name] is None for run in runs):
            return None
        return estimate(*([run[name] for run in task] for task in tasks))._asdict()

    return {
        "tasks": len(tasks),
        "runs": len(runs),
        "simulated": sum(not run["exact"] for run in runs),
        **{name: over_seeds(name) for name in ("gap_closed", "throughput", "outage")},
        **{n: fmean(run[n] for run in runs) for n in ("steps", "wall_seconds", "cpu_seconds")},
    }
