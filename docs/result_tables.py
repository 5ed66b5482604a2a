"""The benchmark's results as Markdown, for the manual and the README."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from harq_train.benchmark.cells import cells, name_of, notes, percent, speed_tables
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.runs import grouped, simple_policies
from harq_train.benchmark.tasks import TASKS

Results = dict[str, Any]
CLOSED_AT = 0.99  # of the gap

_SCORES = {"runs": "Runs", "gap_closed": "Gap closed", "gap_closed_interval": "95% interval"}
_COSTS = {"steps": "Blocks", "cpu_seconds": "CPU s"}
_SIMPLE = ("constant action", "myopic", "tuned OLLA", "sized OLLA", "need-sized OLLA")
_EARNINGS = {"throughput": "Throughput", "outage": "Outage"}
_REFERENCES = {
    "conventional": "Conventional",
    "unique_action": "Unique action",
    "adaptive": "Adaptive",
    "olla": "OLLA",
    "best": "100% of the gap",
    "upper_bound": "Upper bound",
}


def by_name(results: Results) -> dict[str, str]:
    return {
        "headline": headline(results),
        "easy tier": tier(results, is_hard=False),
        "hard tier": tier(results, is_hard=True),
        "multi-bit speed": speed_track(results, "multi-bit"),
        "one-bit speed": speed_track(results, "one-bit"),
        "families": scores(results["overall"], "family", _SCORES | _COSTS),
        "tasks": scores(results["summary"], "task", _SCORES | _EARNINGS),
        "references": references(),
    }


def table(header: Sequence[str], *rows: Sequence[str]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *rows))


def speed_rows(results: Results, family: str) -> list[dict[str, Any]]:
    return [row for row in results["speed"]["overall"] if row["family"] == family]


def speed_track(results: Results, family: str) -> str:
    tables = speed_tables(speed_rows(results, family))
    parts = [f"#### {title}\n\n{table(*rows)}" for title, rows in tables.items()]
    return "\n".join([*parts, _footnotes(speed_rows(results, family))])


def _footnotes(rows: Iterable[dict[str, Any]]) -> str:
    return "".join(f"- {note}\n" for note in notes(rows)).replace("*", "\\*")


def scores(rows: Sequence[dict[str, Any]], first: str, columns: dict[str, str]) -> str:
    lines = (
        [row[first], f"`{name_of(row)}`", *map(cells(row).__getitem__, columns)] for row in rows
    )
    return f"{table([first.title(), 'Agent', *columns.values()], *lines)}\n{_footnotes(rows)}"


def references() -> str:
    def line(name: str, values: dict[str, Any]) -> list[str]:
        return [name, *(f"{values[key]:.4f}" if values.get(key) else "-" for key in _REFERENCES)]

    known = Published().references()
    lines = (line(name, known[name]) for name in TASKS)
    return table(["Task", *_REFERENCES.values()], *lines)


def best_learners(results: Results) -> dict[str, dict[str, Any]]:
    """By task, the row of the learner that closes most of its gap."""
    tasks = grouped(results["summary"], lambda row: row["task"])
    return {task: max(rows, key=_closed) for task, rows in tasks.items()}


def closed_tasks(results: Results) -> set[str]:
    """The tasks on which the whole 95% interval of some learner reaches `CLOSED_AT`."""
    lows = ((row["task"], row["gap_closed"]["low"]) for row in results["summary"])
    return {task for task, low in lows if low is not None and low >= CLOSED_AT}


def tier(results: Results, is_hard: bool) -> str:
    """For each task, the gap that its simple policies close, and then its best learner."""
    learners = best_learners(results)
    known = Published().references()
    closed = closed_tasks(results)
    lines = []
    for task in TASKS:
        if bool(TASKS[task].tests) != is_hard:
            continue
        simple = simple_policies(task, known[task])
        shares = [percent(simple[n]["gap_closed"]) if n in simple else "-" for n in _SIMPLE]
        verdict = "closed" if task in closed else "open"
        lines.append([task, *shares, *_learner_cells(learners[task]), verdict])
    header = [name[0].upper() + name[1:] for name in _SIMPLE]
    return table(["Task", *header, "Best learner", "It closes (95% interval)", "Verdict"], *lines)


def _learner_cells(row: dict[str, Any]) -> list[str]:
    words = cells(row)
    return [f"`{name_of(row)}`", f"**{words['gap_closed']}** ({words['gap_closed_interval']})"]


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
        f"Of the benchmark's {len(TASKS)} tasks, {len(TASKS) - len(closed_tasks(results))} are "
        "[open](docs/results/benchmark.md#what-each-task-demands): "
        f"no published learner is shown to close {CLOSED_AT:.0%}."
    )


def _closed(row: dict[str, Any]) -> float:
    return float(row["gap_closed"]["iqm"])
