"""The benchmark's results as Markdown, for the manual and the README."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from harq_train.benchmark.cells import cells, speed_tables
from harq_train.benchmark.runs import gap_closed, grouped

Results = dict[str, Any]
SOLVED_AT = 0.99  # of the gap

_SCORES = {"runs": "Runs", "gap_closed": "Gap closed", "gap_closed_interval": "95% interval"}
_COSTS = {"steps": "Blocks", "cpu_seconds": "CPU s"}
_REFERENCES = {
    "conventional": "Conventional",
    "unique_action": "Unique action",
    "adaptive": "Adaptive",
    "olla": "OLLA",
    "sized_olla": "Sized OLLA",
    "best": "100% of the gap",
    "upper_bound": "Upper bound",
}


def by_name(results: Results) -> dict[str, str]:
    return {
        "headline": headline(results),
        "open tasks": open_tasks(results),
        "multi-bit speed": speed_track(results, "multi-bit"),
        "one-bit speed": speed_track(results, "one-bit"),
        "families": scores(results["overall"], "family", _SCORES | _COSTS),
        "tasks": scores(results["summary"], "task", _SCORES | {"throughput": "Throughput"}),
        "references": references(results),
    }


def table(header: Sequence[str], *rows: Sequence[str]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *rows))


def speed_rows(results: Results, family: str) -> list[dict[str, Any]]:
    return [row for row in results["speed"]["overall"] if row["family"] == family]


def speed_track(results: Results, family: str) -> str:
    tables = speed_tables(speed_rows(results, family))
    return "\n".join(f"#### {title}\n\n{table(*rows)}" for title, rows in tables.items())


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


def unsolved(results: Results) -> list[dict[str, Any]]:
    """The best learner's row on each task that even it has not solved."""
    tasks = grouped(results["summary"], lambda row: row["task"])
    best = (max(rows, key=_closed) for rows in tasks.values())
    return [row for row in best if _closed(row) < SOLVED_AT]


def open_tasks(results: Results) -> str:
    def line(row: dict[str, Any]) -> list[str]:
        known, beside = results["tasks"][row["task"]]["references"], "-"
        if "adaptive" in known:
            beside = f"{gap_closed({'throughput': known['adaptive']}, known):.1%}"
        words = cells(row)
        scores = words["gap_closed"], words["gap_closed_interval"]
        return [row["task"], f"`{row['agent']}`", *scores, beside]

    header = "Task", "Best learner", "Gap closed", "95% interval", "`adaptive_policy`"
    return table(header, *map(line, unsolved(results)))


def headline(results: Results) -> str:
    wrapper = textwrap.TextWrapper(115, "- ", "  ", break_on_hyphens=False)
    return "\n".join(wrapper.fill(about(results)) for about in (_optimum, _agents))


def _optimum(results: Results) -> str:
    ts, sc = (results["tasks"][f"k4-{joint}-16db"]["references"] for joint in ("ts", "sc"))
    return (
        "**The optimum at a fixed rate.** At R=4, K=4 and 16 dB, conventional HARQ delivers "
        f"{ts['conventional']:.3f} bits per channel use, the best time sharing {ts['best']:.3f} "
        f"and the best superposition {sc['best']:.3f}."
    )


def _agents(results: Results) -> str:
    final = {row["agent"]: row for row in results["overall"] if row["family"] == "multi-bit"}
    speed = {
        row["agent"]: {at["blocks"]: at for at in row["at"]}
        for row in speed_rows(results, "multi-bit")
    }
    return (
        "**Agents.** Of the gap from conventional HARQ to the optimum, `hybrid-ppo` closes "
        f"{_closed(final['hybrid-ppo']):.1%} in {final['hybrid-ppo']['steps'] / 1e6:.0f} million "
        f"blocks, `fitted-q` {_closed(speed['fitted-q'][200_000]):.1%} in 200,000 and "
        f"`model-based` {_closed(speed['model-based'][500]):.1%} in 500 (four tasks, five seeds). "
        f"Of the benchmark's {len(results['tasks'])} tasks, {len(unsolved(results))} are "
        f"[open](docs/results/benchmark.md#open-tasks): no learner closes {SOLVED_AT:.0%}."
    )


def _closed(row: dict[str, Any]) -> float:
    return float(row["gap_closed"]["iqm"])
