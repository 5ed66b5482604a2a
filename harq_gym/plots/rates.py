"""The rate that each policy chooses, and the share that it gives, against the report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harq_gym._runtime import Array
from harq_gym.plots import style

_BIN_DB, _FEWEST_BLOCKS = 0.5, 40
_BEST_LINE: dict[str, Any] = {"color": "#A9A9A9", "linewidth": 4.5}
_AMC_LINE: dict[str, Any] = {"color": style.INK, "linewidth": 1.2, "drawstyle": "steps-mid"}


class NewPackets(NamedTuple):
    """One entry per first transmission in a simulation."""

    name: str
    report_db: Array
    rate: Array
    share: Array  # the new packet's


def rates_by_report(samples: Sequence[NewPackets], amc: NewPackets, title: str) -> Figure:
    """The first sample is the best known policy's."""
    is_shared = any(np.any(each.share < 1) for each in samples)
    figure = style.new_figure(11 if is_shared else 7.4, 4.8)
    alone, *shared = figure.subplots(1, 3 if is_shared else 1, sharex=True, squeeze=False)[0]
    for index, each in enumerate(samples):
        look, whole = style.series(index - 1) if index else _BEST_LINE, each.share == 1
        _medians(
            alone,
            each.report_db[whole],
            each.rate[whole],
            look | {"label": style.literal(each.name)},
        )
        for axes, values in zip(shared, (each.rate, each.share), strict=False):
            _medians(axes, each.report_db[~whole], values[~whole], look)
    _medians(alone, amc.report_db, amc.rate, _AMC_LINE | {"label": "AMC"})
    alone.set(title="a new packet with the block to itself", ylabel="rate (bits per channel use)")
    if shared:
        _medians(shared[0], amc.report_db, amc.rate, _AMC_LINE)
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


def _medians(axes: Axes, report_db: Array, values: Array, look: dict[str, Any]) -> None:
    bins = np.rint(report_db / _BIN_DB)
    met, blocks = np.unique(bins, return_counts=True)
    met = met[blocks >= _FEWEST_BLOCKS]
    axes.plot(met * _BIN_DB, [np.median(values[bins == each]) for each in met], **look)
