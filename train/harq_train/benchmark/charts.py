"""The report's pictures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from harq_agents.recipes import AGENTS
from harq_gym.plots import frame_curves, style
from harq_train.benchmark.intervals import interquartile_mean
from harq_train.benchmark.runs import Run, grouped, zero_of_gap

_LOWEST_SHOWN = -0.25  # of the gap; a collapsed run is at -1000%, and would flatten the rest
_TOP = {"SNR hidden": "upper bound", "inference": "upper bound", "memory": "planner"}


def task_chart(rows: Sequence[dict[str, Any]], runs: Sequence[Run], task: dict[str, Any]) -> Figure:
    """Each agent's final scores on the left, and how it got there on the right."""
    references = task["references"]
    one_bit = task["feedback"] == "one-bit"
    is_energy = task["figure"] == "energy_db"

    def height(value: Any) -> Any:
        """Energy is drawn as what is saved, so that higher is better on every task."""
        return references["conventional"] - value if is_energy else value

    zero_name, zero = zero_of_gap(references)
    zero = height(zero)
    best = height(references["best"])
    figure = style.new_figure(10, 3.3)
    final, learning = figure.subplots(1, 2, width_ratios=[1, 1.35])
    final.use_sticky_edges = False
    learning.set_xscale("log")  # recipes differ tenfold in their steps
    learning.set_visible(any(run["curve"] for run in runs))  # a user's learner has no curve
    seeds_of = grouped(runs, lambda run: run["agent"])
    for place, row in enumerate(rows):
        look = style.series([*AGENTS, row["agent"]].index(row["agent"]))
        seeds = seeds_of[row["agent"]]
        gap = row["gap_closed"]
        for run in seeds:
            if run["gap_closed"] is None:  # over the limit on loss
                final.plot(0, place, "x", color=look["color"])
                continue
            marker = "<" if run["gap_closed"] < _LOWEST_SHOWN else "o"
            shown = max(run["gap_closed"], _LOWEST_SHOWN)
            final.plot(shown, place, marker, color=look["color"], alpha=0.7)
        if gap["low"] is not None:
            low, high = np.maximum([gap["low"], gap["high"]], _LOWEST_SHOWN)
            final.barh(place, high - low, 0.55, low, color=look["color"], alpha=0.25)
        final.vlines(max(gap["iqm"], _LOWEST_SHOWN), place - 0.3, place + 0.3, style.INK)

        steps, curves = _on_common_steps(seeds, task["figure"])
        if len(steps):
            curves = height(curves)
            learning.plot(
                steps, interquartile_mean(curves), label=style.literal(row["agent"]), **look
            )
            band = curves.min(axis=0), curves.max(axis=0)
            learning.fill_between(steps, *band, color=look["color"], alpha=0.12, lw=0)

    final.axvline(1, color=style.GREY, linewidth=0.9, zorder=1)
    final.set_yticks(range(len(rows)), [style.literal(row["agent"]) for row in rows])
    final.set(xlabel="gap closed", ylim=(len(rows) - 0.5, -0.5))
    final.locator_params(axis="x", nbins=5)
    final.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:zg}%"))
    top = "best known" if one_bit and zero_name == "conventional" else "optimal"
    levels = {zero_name: zero, _TOP.get(task["family"], top): best}
    unique = references["unique_action"]
    if one_bit and unique and 0.06 < (unique - zero) / (best - zero) < 0.94:
        levels["unique action"] = unique  # any nearer, and the labels would overlap
    frame_curves(learning, levels, lowest_end=zero)
    learning.set_ylabel("energy saved (dB), at any outage" if is_energy else "throughput")
    first, last = learning.get_xlim()
    learning.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if last < 500 * first else (1,)))
    learning.xaxis.set_minor_formatter(NullFormatter())
    if learning.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper right", ncols=min(len(rows), 5))
    return figure


def _on_common_steps(runs: Sequence[Run], figure: str) -> tuple[Any, Any]:
    curves = [
        np.array([(point["steps"], point[figure]) for point in run["curve"]]).T
        for run in runs
        if run["curve"]
    ]
    steps = curves[0][0] if curves else []
    return steps, np.array([np.interp(steps, *curve) for curve in curves])
