"""Pictures of policies that are no function of the AMIs, from a simulation.

Such a policy has a memory, samples, or cannot see the AMIs.
Or its link has no one grid of states. What it does is shown by the round counters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harq_gym._runtime import Array
from harq_gym.plots import style
from harq_gym.plots.policy import SHARE, SHARE_TICKS

_MOST_COUNTERS = 10
_SHARE_BINS = 20
_BESIDE = 0.1  # how far dropping stands below the shares, and 1P above them
_LONGEST_BAR = 0.9  # of a column
_COUNTERS = "rounds used by the head packet and by the next, $k_1, k_2$"
_HATCHES = ("", "//", "..", "xx", "\\\\")


class Sample(NamedTuple):
    """One entry per simulated block."""

    name: str
    k1: Array
    k2: Array
    p: Array
    regret: Array

    def at(self, counters: tuple[int, int]) -> Array:
        return (self.k1 == counters[0]) & (self.k2 == counters[1])


def shares_by_counters(samples: Sequence[Sample], title: str) -> Figure:
    """A panel for each policy, with a histogram of its shares at each pair of counters."""
    counters = _counters_met_most(samples)
    figure = style.new_figure(max(1.6 + 1.15 * len(counters), 7.4), 1.5 + 2.1 * len(samples))
    panels = figure.subplots(len(samples), sharex=True, squeeze=False)[:, 0]
    for index, (sample, axes) in enumerate(zip(samples, panels, strict=True)):
        for place, pair in enumerate(counters):
            _draw_histogram(axes, place, sample.p[sample.at(pair)], _colour(index))
        _place_counters(axes, counters)
        axes.set_title(style.literal(sample.name), loc="left")
        axes.set(ylabel=SHARE, ylim=(-_BESIDE - 0.07, 1 + _BESIDE + 0.17))
        axes.set_yticks([-_BESIDE, *SHARE_TICKS[0][1:-1], 1 + _BESIDE], SHARE_TICKS[1])
    panels[-1].set_xlabel(_COUNTERS)
    style.add_notes(figure, ["Each label gives the longest bar's share p, and its frequency."])
    figure.suptitle(f"How often each share is chosen at those counters, in a simulation\n{title}")
    return figure


def _draw_histogram(axes: Axes, place: int, p: Array, colour: str) -> None:
    """Draw a bar for each bin of the shares `p`, and write the figures of the longest one."""
    if not len(p):
        axes.text(place, 0.5, "never met", ha="center", va="center", size=8, color=style.GREY)
        return
    # Dropping and 1P are other modes than a share near 0 or 1, so they never join its bin.
    binned = np.rint(p * _SHARE_BINS) / _SHARE_BINS
    heights = np.select([p == 0, p == 1], [-_BESIDE, 1 + _BESIDE], binned)
    bars, blocks = np.unique(heights, return_counts=True)
    how_often = blocks / len(p)
    left = place - _LONGEST_BAR / 2
    axes.barh(bars, _LONGEST_BAR * how_often, 0.85 / _SHARE_BINS, left, color=colour)

    longest = np.argmax(blocks)
    usual = float(np.median(p[heights == bars[longest]]))
    name = {0.0: "drop", 1.0: "1P"}.get(usual, f"{usual:.2f}")
    # At the right of its column, where the other bars, being at most half as long, do not reach.
    axes.text(
        left + _LONGEST_BAR,
        bars[longest] + 0.7 / _SHARE_BINS,
        f"{name}: {how_often[longest]:.0%}",
        ha="right",
        va="bottom",
        size=8,
    )


def regret_by_counters(samples: Sequence[Sample], title: str) -> Figure:
    counters = _counters_met_most(samples)
    figure = style.new_figure(8.2, 4.9)
    axes = figure.subplots()
    _place_counters(axes, counters)
    for index, sample in enumerate(samples):
        axes.bar(
            _places(index, samples, counters),
            [np.mean(sample.regret * sample.at(pair)) for pair in counters],
            0.7 / len(samples),
            color=_colour(index),
            edgecolor="white",
            hatch=_HATCHES[index % len(_HATCHES)],
            label=f"{style.literal(sample.name)}: {sample.regret.mean():.4f} bits lost in all",
        )
    axes.set(xlabel=_COUNTERS, ylabel="regret weighted by visits (bits per channel use)")
    figure.legend(loc="outside lower center", ncols=2)
    figure.suptitle(f"Reward lost to an optimum that sees the AMIs, in a simulation\n{title}")
    return figure


def _counters_met_most(samples: Sequence[Sample]) -> list[tuple[int, int]]:
    met = np.hstack([[sample.k1, sample.k2] for sample in samples]).astype(int)
    # With nothing pending, a decision is left only if it can cost something: that of the rate.
    decides_idle = any(
        sample.regret[sample.k1 == 0].any() for sample in samples if len(sample.regret)
    )
    pairs, blocks = np.unique(met[:, (met[0] > 0) | decides_idle], axis=1, return_counts=True)
    return sorted((k1, k2) for k1, k2 in pairs.T[np.argsort(-blocks)[:_MOST_COUNTERS]].tolist())


def _place_counters(axes: Axes, counters: Sequence[tuple[int, int]]) -> None:
    """Give each pair of counters a column."""
    axes.set_xticks(range(len(counters)), [f"{k1}, {k2}" for k1, k2 in counters])
    axes.set_xlim(-0.5, max(len(counters), 1) - 0.5)
    axes.grid(False, axis="x")
    for between in range(1, len(counters)):
        axes.axvline(between - 0.5, color=style.PALE, lw=0.8)


def _places(index: int, samples: Sequence[Sample], counters: Sequence[tuple[int, int]]) -> Array:
    return np.arange(len(counters)) + 0.7 * ((index + 0.5) / len(samples) - 0.5)


def _colour(index: int) -> str:
    """The first sample is the best known policy's."""
    return style.series(index - 1)["color"] if index else style.GREY
