"""The results as CSV."""

from collections.abc import Iterable, Sequence
from typing import Any

from harq_gym._runtime import as_csv
from harq_train.benchmark.speed import GOALS

_COST = ("steps", "wall_seconds", "cpu_seconds")
_RUN = ("task", "agent", "seed", "gap_closed", "throughput", "outage", "error", "exact", *_COST)
_PARTS = ("iqm", "low", "high")
_ESTIMATES = [(name, part) for name in ("gap_closed", "throughput") for part in _PARTS]
_ENERGY = [("energy_db", part) for part in _PARTS]
_SCORE = ("gap_closed", "regret", "throughput", "error", "exact")
_TRIAL = ("blocks", "blocks_used", *_SCORE, "cpu_seconds")


def runs_csv(results: dict[str, Any]) -> bytes:
    columns = (*_RUN, "hardware", "energy_db")
    return _csv(columns, ([run.get(name) for name in columns] for run in results["runs"]))


def summary_csv(results: dict[str, Any]) -> bytes:
    rows = (
        [row["task"], row["agent"], row["runs"]]
        + _estimates(row, _ESTIMATES)
        + [row[name] for name in _COST]
        + _estimates(row, _ENERGY)
        for row in results["summary"]
    )
    figures = *map("_".join, _ESTIMATES), *_COST, *map("_".join, _ENERGY)
    return _csv(["task", "agent", "runs", *figures], rows)


def _estimates(row: dict[str, Any], columns: Sequence[tuple[str, str]]) -> list[Any]:
    return [row[name] and row[name][part] for name, part in columns]


def speed_runs_csv(results: dict[str, Any]) -> bytes:
    columns = ("task", "agent", "seed", *_TRIAL, "hardware", "energy_db")
    trials = (run | trial for run in results["speed"]["runs"] for trial in run["trials"])
    return _csv(columns, ([trial.get(name) for name in columns] for trial in trials))


def speed_summary_csv(results: dict[str, Any]) -> bytes:
    """A row per task, agent and budget. The blocks to each goal are repeated for every budget."""
    estimates = [(name, part) for name in ("gap_closed", "regret") for part in _PARTS]
    goals = [goal + end for goal in GOALS for end in ("", "_low", "_high")]
    rows = (
        [row["task"], row["agent"], row["runs"], at["blocks"], at["cpu_seconds"]]
        + [at[name][part] for name, part in estimates]
        + [cell for goal in GOALS for cell in _goal_cells(row[goal])]
        for row in results["speed"]["summary"]
        for at in row["at"]
    )
    header = ["task", "agent", "runs", "blocks", "cpu_seconds", *map("_".join, estimates), *goals]
    return _csv(header, rows)


def _goal_cells(goal: dict[str, Any]) -> list[Any]:
    cells = ["inf" if n is None else n for n in (goal["blocks"], *(goal["interval"] or ()))]
    return cells if goal["interval"] else [*cells, None, None]


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    return as_csv(header, rows, line_end="\r\n").encode()
