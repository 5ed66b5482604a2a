"""The learning-speed track's picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from harq_gym.plots import style
from harq_train.benchmark.cells import name_of, notes, short

# The gap that is left goes on a log axis, since the best learners differ only past 99%.
_MOST_LEFT = 3.0
_LEAST_LEFT = 5e-4
_LEAST_REGRET = 1.0  # a counted regret can be negative, which a log axis cannot show
# By the gap that is left. A score beyond an end of the axis is drawn on it, so its label says so.
_TICKS = {
    _MOST_LEFT: "≤ -200%", 1.0: "0%", 0.5: "50%", 0.1: "90%", 0.01: "99%", 0.001: "99.9%",
    _LEAST_LEFT: "≥ 99.95%",
}  # fmt: skip


def speed_chart(
    rows: Sequence[dict[str, Any]], agents: Sequence[str], gap: float | None, title: str = ""
) -> Figure:
    """The gap closed and the regret against the budget. `agents` fixes each one's look."""
    figure = style.new_figure(10, 4.2)
    closed, lost = figure.subplots(1, 2, sharex=True)
    budgets = [point["blocks"] for point in rows[0]["at"]]
    for row in rows:
        look = style.series(agents.index(row["agent"]), markers=True)
        left = np.clip(1 - _curves(row, "gap_closed"), _LEAST_LEFT, _MOST_LEFT)
        regret = np.maximum(_curves(row, "regret"), _LEAST_REGRET)
        for axes, (middle, *band) in ((closed, left), (lost, regret)):
            label = style.literal(name_of(row)) if axes is closed else None
            axes.plot(budgets, middle, label=label, clip_on=False, **look)
            axes.fill_between(budgets, *band, color=look["color"], alpha=0.15, lw=0)
    if gap is not None:
        never = np.multiply(budgets, gap)
        lost.plot(budgets, never, color=style.GREY, lw=0.9, label="conventional", zorder=1)

    closed.set_title(title, loc="left")
    closed.set(yscale="log", ylim=(_MOST_LEFT, _LEAST_LEFT), ylabel="gap closed")
    closed.set_yticks(list(_TICKS), list(_TICKS.values()))
    closed.yaxis.set_minor_locator(NullLocator())
    lost.set(yscale="log", ylabel="regret: the reward lost while learning")
    for axes in (closed, lost):
        axes.set(xscale="log", xlabel="budget, in blocks")
        axes.set_xticks(budgets, map(short, budgets))
        axes.xaxis.set_minor_locator(NullLocator())
    figure.legend(loc="outside upper right", ncols=min(len(rows) + 1, 4))
    style.add_notes(figure, notes(rows))
    return figure


def _curves(row: dict[str, Any], name: str) -> Any:
    """The interquartile mean and the ends of its interval, which are NaN for one seed."""
    return np.array([[at[name][end] for at in row["at"]] for end in ("iqm", "low", "high")], float)
