"""A folder's runs among the published ones: the rows, and their picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from harq_gym.plots import style
from harq_train.benchmark.cells import name_of, notes
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.runs import Run, grouped, simple_policies
from harq_train.benchmark.store import Store
from harq_train.benchmark.summary import summarise_runs

PUBLISHED = " (published)"  # follows an agent's name
_LOWEST_SHOWN = -0.5  # of the gap


def standings(store: Store) -> dict[str, Any]:
    """Summarise the folder's runs together with the published ones on the same track and tasks.

    All are set against the folder's references. On the speed track a published run joins only if
    it has a trial for each of the folder's budgets.
    """
    published = Published()
    final = store.runs()
    speed = store.speed_runs()
    final += _on_the_tasks_of(final, published.runs())
    for run in _on_the_tasks_of(speed, published.speed_runs()):
        budgets = speed[0]["budgets"]
        trials = [trial for trial in run["trials"] if trial["blocks"] in budgets]
        if len(trials) == len(budgets):
            speed.append(run | {"budgets": budgets, "trials": trials})
    return summarise_runs(final, speed, store.references())


def _on_the_tasks_of(own: Sequence[Run], published: Sequence[Run]) -> list[Run]:
    tasks = {run["task"] for run in own}
    return [run | {"agent": run["agent"] + PUBLISHED} for run in published if run["task"] in tasks]


def ranked(results: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """Return the final track's rows by task, with the best first."""
    rows = sorted(results["summary"], key=lambda row: -(row["gap_closed"] or {"iqm": 0})["iqm"])
    by_task = grouped(rows, lambda row: row["task"])
    return {task: by_task[task] for task in results["tasks"] if task in by_task}


def standings_chart(results: dict[str, Any]) -> Figure:
    """A panel for each task of the final track, with a line for each agent and simple policy."""
    panels = {}
    for task, rows in ranked(results).items():
        if references := results["tasks"][task]["references"]:
            panels[task] = rows, simple_policies(task, references)
    heights = [len(rows) + len(simple) + 2 for rows, simple in panels.values()]
    figure = style.new_figure(8, 0.26 * sum(heights) + 0.7)
    if panels:
        all_axes = figure.subplots(len(panels), height_ratios=heights, squeeze=False)[:, 0]
        for axes, (task, (rows, simple)) in zip(all_axes, panels.items(), strict=True):
            _draw_panel(axes, rows, simple)
            axes.set_title(task, loc="left")
        all_axes[-1].set_xlabel("gap closed: interquartile mean over seeds, and its 95% interval")
    starred = [f"{task}, {note}" for task, (rows, _) in panels.items() for note in notes(rows)]
    style.add_notes(figure, starred)
    return figure


def _draw_panel(axes: Axes, rows: Sequence[dict[str, Any]], simple: dict[str, Any]) -> None:
    names: list[str] = []
    for row in rows:
        gap = row["gap_closed"]
        is_published = row["agent"].endswith(PUBLISHED)
        colour = style.BLUE if is_published else style.VERMILION
        if gap["low"] is not None:
            ends = np.maximum([gap["low"], gap["high"]], _LOWEST_SHOWN)
            axes.hlines(len(names), *ends, color=colour, lw=5, alpha=0.35)
        score = None if row["over_limit"] == row["runs"] else gap["iqm"]
        _mark(axes, len(names), score, "o" if is_published else "D", colour)
        names.append(style.literal(name_of(row)))
    for name, figures in simple.items():
        _mark(axes, len(names), figures["gap_closed"], "s", style.GREY)
        names.append(name)
    for end in (0, 1):
        axes.axvline(end, color=style.GREY, lw=0.9, zorder=1)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def _mark(axes: Axes, line: int, gap: float | None, marker: str, colour: str) -> None:
    """Draw a score. A triangle stands for one that is off the scale.

    Its figure stands in a column right of the panel, where no line or interval can cross it.
    """
    if gap is not None:
        axes.plot(
            max(gap, _LOWEST_SHOWN), line, "<" if gap < _LOWEST_SHOWN else marker, color=colour
        )
    words = "over the limit" if gap is None else f"{gap:z.1%}"
    axes.text(1.01, line, words, transform=axes.get_yaxis_transform(), va="center", size=9)
