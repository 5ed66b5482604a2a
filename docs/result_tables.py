"""The benchmark's results as Markdown, for the manual and the README."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from harq_train.benchmark.cells import cells, name_of, notes, percent, speed_tables
from harq_train.benchmark.runs import grouped, simple_policies, zero_of_gap
from harq_train.benchmark.tasks import TASKS

Results = dict[str, Any]
Row = dict[str, Any]
CLOSED_AT = 0.99  # of the gap


def by_name(results: Results) -> dict[str, str]:
    return {
        "headline": headline(results),
        "tasks": tasks(results),
        "families": families(results["overall"]),
        "deadline learners": deadline_learners(results),
        "speed": blocks_to_goals(speed_rows(results, "multi-bit")),
    }


def table(header: Sequence[str], *rows: Sequence[str]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *rows))


def speed_rows(results: Results, family: str) -> list[Row]:
    return [row for row in results["speed"]["overall"] if row["family"] == family]


def blocks_to_goals(rows: Sequence[Row]) -> str:
    """For each learner, the blocks that it needs to close 90% and 99% of the gap."""
    header, *lines = speed_tables(rows)["Blocks to a share of the gap"]
    shown = [index for index, name in enumerate(header) if name not in ("tasks", "runs")]
    return table(*([line[index] for index in shown] for line in (header, *lines)))


def families(rows: Sequence[Row]) -> str:
    """A line for each family of tasks, with the score of every agent that ran on it."""
    lines = [
        [family, "<br> ".join(map(_score, sorted(scored, key=_closed, reverse=True)))]
        for family, scored in grouped(rows, lambda row: row["family"]).items()
    ]
    return f"{table(['Family', 'Gap closed, with its 95% interval'], *lines)}\n{_footnotes(rows)}"


def _score(row: Row) -> str:
    words = cells(row)
    interval = words["gap_closed_interval"].replace("%", "")
    return f"`{name_of(row)}` {words['gap_closed']} ({interval})"


def _footnotes(rows: Iterable[Row]) -> str:
    return "".join(f"- {note}\n" for note in notes(rows)).replace("*", "\\*")


def closed_tasks(results: Results) -> set[str]:
    """The tasks on which the whole 95% interval of some learner reaches `CLOSED_AT`."""
    lows = ((row["task"], row["gap_closed"]["low"]) for row in results["summary"])
    return {task for task, low in lows if low is not None and low >= CLOSED_AT}


def tasks(results: Results) -> str:
    """For each task, the two ends of its gap, its strongest simple policy and its best learner."""
    closed = closed_tasks(results)
    lines = []
    for task, learners in grouped(results["summary"], lambda row: row["task"]).items():
        references = results["tasks"][task]["references"]
        _, zero = zero_of_gap(references)
        best = max(learners, key=_closed)
        is_energy = TASKS[task].figure == "energy_db"
        gap = "{:.2f} to {:.2f} dB" if is_energy else "{:.3f} to {:.3f}"
        lines.append(
            [
                task if task in closed else f"**{task}**",
                gap.format(zero, references["best"]),
                _strongest_simple_policy(task, references),
                f"{_score(best)}, loses {_loss(best['outage']['iqm'], task)}",
            ]
        )
    header = "Task", "The gap, in throughput or energy", "Strongest simple policy", "Best learner"
    return table(header, *lines)


def _strongest_simple_policy(task: str, references: dict[str, Any]) -> str:
    policies = simple_policies(task, references)
    within_limit = [name for name in policies if policies[name]["gap_closed"] is not None]
    name = max(within_limit, key=lambda name: policies[name]["gap_closed"])
    strongest = policies[name]
    return f"{name} {percent(strongest['gap_closed'])}, loses {_loss(strongest['outage'], task)}"


def _loss(outage: float, task: str) -> str:
    return f"{outage:.1e}" if TASKS[task].deadline else f"{outage:.2%}"


def deadline_learners(results: Results) -> str:
    """For each deadline task and agent, its gap closed and how many runs kept the limit."""
    lines = []
    by_task = grouped(results["summary"], lambda row: row["task"])
    for task in (name for name in by_task if TASKS[name].deadline):
        scores = [
            f"{cells(row)['gap_closed']}, {row['runs'] - row['over_limit']} within, "
            f"outage {_loss(row['outage']['iqm'], task)}"
            for row in by_task[task]
        ]
        lines.append([f"`{task}`", *scores])
        agents = [f"`{row['agent']}`" for row in by_task[task]]
    return table(["Task", *agents], *lines)


def headline(results: Results) -> str:
    wrapper = textwrap.TextWrapper(115, "- ", "  ", break_on_hyphens=False)
    return "\n".join(wrapper.fill(about(results)) for about in (_optimum, _agents))


def _optimum(results: Results) -> str:
    ts = results["tasks"]["k4-ts-16db"]["references"]
    sc = results["tasks"]["k4-sc-16db"]["references"]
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


def _closed(row: Row) -> float:
    return float(row["gap_closed"]["iqm"])
