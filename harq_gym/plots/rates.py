"""The rate that each policy chooses, and the share that it gives, against the report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from harq_gym._runtime import Array
from harq_gym.link.report import LOWEST_REPORT
from harq_gym.plots import style

_BIN_DB = 0.5
_FEWEST_BLOCKS = 40
# The report below the lowest CQI stands for no SNR, so it gets a place of its own beside the axis.
_OUT_OF_RANGE_DB = 10 * np.log10(LOWEST_REPORT)
_BEST_LINE: dict[str, Any] = {"color": "#A9A9A9", "linewidth": 4.5}
_AMC_LINE: dict[str, Any] = {"color": style.INK, "linewidth": 1.2, "drawstyle": "steps-mid"}


class NewPackets(NamedTuple):
    """One entry per first transmission in a simulation."""

    name: str
    report_db: Array
    rate: Array
    share: Array  # the new packet's


class _Curve(NamedTuple):
    """The median of some values at each report that was met often enough."""

    axes: Axes
    report_db: Array
    medians: Array
    look: dict[str, Any]

    @classmethod
    def of(cls, axes: Axes, report_db: Array, values: Array, look: dict[str, Any]) -> "_Curve":
        binned = np.rint(np.maximum(report_db, _OUT_OF_RANGE_DB) / _BIN_DB) * _BIN_DB
        met, blocks = np.unique(binned, return_counts=True)
        met = met[blocks >= _FEWEST_BLOCKS]
        return cls(axes, met, np.array([np.median(values[binned == each]) for each in met]), look)

    @property
    def is_in_range(self) -> Array:
        return self.report_db > _OUT_OF_RANGE_DB + _BIN_DB / 2


def rates_by_report(samples: Sequence[NewPackets], amc: NewPackets, title: str) -> Figure:
    """The first sample is the best known policy's."""
    is_shared = any(np.any(each.share < 1) for each in samples)
    figure = style.new_figure(11 if is_shared else 7.4, 4.8)
    alone, *shared = figure.subplots(1, 3 if is_shared else 1, sharex=True, squeeze=False)[0]
    curves = []
    for index, each in enumerate(samples):
        look = style.series(index - 1) if index else _BEST_LINE
        labelled = look | {"label": style.literal(each.name)}
        whole = each.share == 1
        curves.append(_Curve.of(alone, each.report_db[whole], each.rate[whole], labelled))
        for axes, values in zip(shared, (each.rate, each.share), strict=False):
            curves.append(_Curve.of(axes, each.report_db[~whole], values[~whole], look))
    curves.append(_Curve.of(alone, amc.report_db, amc.rate, _AMC_LINE | {"label": "AMC"}))
    if shared:
        curves.append(_Curve.of(shared[0], amc.report_db, amc.rate, _AMC_LINE))
    for curve in curves:
        shown = curve.is_in_range
        curve.axes.plot(curve.report_db[shown], curve.medians[shown], **curve.look)
    if not all(curve.is_in_range.all() for curve in curves):
        _draw_out_of_range(curves, [alone, *shared])

    alone.set(title="a new packet with the block to itself", ylabel="rate (bits per channel use)")
    if shared:
        shared[0].set(title="a new packet beside a retransmission", ylabel=alone.get_ylabel())
        shared[1].set(title="its share of that block", ylabel="$1 - p$", ylim=(0, 1))
    top = max(axes.get_ylim()[1] for axes in (alone, *shared[:1]))
    for axes in (alone, *shared[:1]):
        axes.set_ylim(0, top)
    for axes in (alone, *shared):
        axes.set_xlabel("reported SNR (dB)")
    figure.legend(loc="outside lower center", ncols=4)
    figure.suptitle(f"The median choice for each report, in a simulation\n{title}")
    return figure


def _draw_out_of_range(curves: Sequence[_Curve], panels: Sequence[Axes]) -> None:
    """Draw those medians as dots, left of the other reports and behind a dividing line."""
    in_range = np.concatenate([curve.report_db[curve.is_in_range] for curve in curves])
    low = min(in_range, default=0.0)
    high = max(in_range, default=0.0)
    gap = max(0.2 * (high - low), 1.0)
    place = low - gap
    for curve in curves:
        size = 2.5 + 1.6 * curve.look.get("linewidth", 2)  # so that no dot hides a wider line's
        for median in curve.medians[~curve.is_in_range]:
            curve.axes.plot(place, median, "o", color=curve.look["color"], markersize=size)

    round_values = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
    ticks = [tick for tick in round_values if len(in_range) and low <= tick <= high]
    labels = [f"{tick:g}".replace("-", "\N{MINUS SIGN}") for tick in ticks]
    for axes in panels:
        axes.axvline(place + 0.6 * gap, color=style.GREY, linewidth=0.8, linestyle=":")
        axes.set_xticks([place, *ticks], ["out of\nrange", *labels])
        axes.set_xlim(place - 0.5 * gap, high + 0.2 * gap)
