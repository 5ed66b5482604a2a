"""The benchmark's results as Markdown, for the manual and the README."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from harq_train.benchmark.cells import cells, speed_tables
from harq_train.benchmark.runs import gap_closed, grouped
from harq_train.benchmark.tasks import TASKS

Results = dict[str, Any]
SOLVED_AT = 0.99  # of the gap

_SCORES = {"runs": "Runs", "gap_closed": "Gap closed", "gap_closed_interval": "95% interval"}
_COSTS = {"steps": "Blocks", "cpu_seconds": "CPU s"}
_REFERENCES = {
    "conventional": "Conventional",
    "unique_action": "Unique action",
    "adaptive": "Adaptive",
    "olla": "OLLA",
    "best": "100% of the gap",
    "upper_bound": "Upper bound",
}


def by_name(results: Results) -> dict[str, str]:
    speed = speed_tables(speed_rows(results))
    return {
        "headline": headline(results),
        "open tasks": open_tasks(results),
        "speed track": "\n".join(f"### {title}\n\n{table(*rows)}" for title, rows in speed.items()),
        "families": scores(results["overall"], "family", _SCORES | _COSTS),
        "tasks": scores(results["summary"], "task", _SCORES | {"throughput": "Throughput"}),
        "references": references(results),
    }


def table(header: Sequence[str], *rows: Sequence[str]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *rows))


def speed_rows(results: Results) -> list[dict[str, Any]]:
    return [row for row in results["speed"]["overall"] if row["family"] == "multi-bit"]


def scores(rows: Iterable[dict[str, Any]], first: str, columns: dict[str, str]) -> str:
    lines = (
        [row[first], f"`{row['agent']}`", *map(cells(row).__getitem__, columns)] for row in rows
    )
    return table([first.title(), "Agent", *columns.values()], *lines)


def references(results: Results) -> str:
    def line(name: str, values: dict[str, Any]) -> list[str]:
        return [name, *(f"{values[key]:.4f}" if values.get(key) else "-" for key in _REFERENCES)]

    lines = (line(name, task["references"]) for name, task in results["tasks"].items())
    return table(["Task", *_REFERENCES.values()], *lines)


def best_by_task(results: Results) -> dict[str, dict[str, Any]]:
    tasks = grouped(results["summary"], lambda row: row["task"])
    return {name: max(rows, key=_closed) for name, rows in tasks.items()}


def open_tasks(results: Results) -> str:
    best, lines = best_by_task(results), []
    for name, row in best.items():
        if _closed(row) < SOLVED_AT:
            known = results["tasks"][name]["references"]
            adaptive = known.get("adaptive") and gap_closed(
                {"throughput": known["adaptive"]}, known
            )
            beside = f"{adaptive:.1%}" if adaptive else "-"
            lines.append([name, f"`{row['agent']}`", f"{_closed(row):.1%}", beside])
    text = table(["Task", "Best learner", "Gap closed", "`adaptive_policy`"], *lines)
    untried = [name for name in TASKS if name not in best]
    return text + (f"\nThere are no results on {', '.join(untried)}." if untried else "")


def headline(results: Results) -> str:
    final = {row["agent"]: row for row in results["overall"] if row["family"] == "multi-bit"}
    speed = {row["agent"]: {at["blocks"]: at for at in row["at"]} for row in speed_rows(results)}
    unsolved = [_closed(row) < SOLVED_AT for row in best_by_task(results).values()]
    text = (
        "- **Agents.** Of the gap from conventional HARQ to the optimum, `hybrid-ppo` closes "
        f"{_closed(final['hybrid-ppo']):.1%} in {final['hybrid-ppo']['steps'] / 1e6:.0f} million "
        f"blocks, `fitted-q` {_closed(speed['fitted-q'][200_000]):.1%} in 200,000 and "
        f"`model-based` {_closed(speed['model-based'][500]):.1%} in 500 (four tasks, five seeds). "
        f"No learner yet [closes {SOLVED_AT:.0%}](docs/results/benchmark.md#open-tasks) on "
        f"{sum(unsolved)} of the {len(unsolved)} tasks tried."
    )
    return textwrap.fill(text, 115, subsequent_indent="  ", break_on_hyphens=False)


def _closed(row: dict[str, Any]) -> float:
    return float(row["gap_closed"]["iqm"])
