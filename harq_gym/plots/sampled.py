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
_SHARE_BINS = 40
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
    figure, axes, counters = _by_counters(samples)
    for index, sample in enumerate(samples):
        colour, marker = _colour(index), style.MARKERS[index % len(style.MARKERS)]
        for place, pair in zip(_places(index, samples, counters), counters, strict=True):
            binned = np.rint(sample.p[sample.at(pair)] * _SHARE_BINS) / _SHARE_BINS
            p, blocks = np.unique(binned, return_counts=True)
            area = 260 * blocks / max(blocks.sum(), 1)
            axes.scatter(np.full(len(p), place), p, area, colour, marker=marker, alpha=0.85, lw=0)
        axes.scatter([], [], 50, colour, marker=marker, label=style.literal(sample.name))
    axes.set(ylabel=SHARE, ylim=(-0.07, 1.07))
    axes.set_yticks(*SHARE_TICKS)
    figure.legend(loc="outside lower center", ncols=3)
    figure.suptitle(f"Shares chosen in a simulation; area is how often at those counters\n{title}")
    return figure


def regret_by_counters(samples: Sequence[Sample], title: str) -> Figure:
    figure, axes, counters = _by_counters(samples)
    for index, sample in enumerate(samples):
        axes.bar(
            _places(index, samples, counters),
            [np.mean(sample.regret * sample.at(pair)) for pair in counters],
            0.7 / len(samples),
            color=_colour(index),
            edgecolor="white",
            hatch=_HATCHES[index % len(_HATCHES)],
            label=f"{style.literal(sample.name)}: {sample.regret.mean():.3g} bits lost in all",
        )
    axes.set_ylabel("regret weighted by visits (bits per channel use)")
    figure.legend(loc="outside lower center", ncols=2)
    figure.suptitle(f"Reward lost to an optimum that sees the AMIs, in a simulation\n{title}")
    return figure


def _by_counters(samples: Sequence[Sample]) -> tuple[Figure, Axes, list[tuple[int, int]]]:
    """Empty axes, with a place for each of the counters most often met."""
    met = np.hstack([[sample.k1, sample.k2] for sample in samples]).astype(int)
    # With nothing pending, a decision is left only if it can cost something: that of the rate.
    decides_idle = any(
        sample.regret[sample.k1 == 0].any() for sample in samples if len(sample.regret)
    )
    pairs, blocks = np.unique(met[:, (met[0] > 0) | decides_idle], axis=1, return_counts=True)
    counters = sorted((k1, k2) for k1, k2 in pairs.T[np.argsort(-blocks)[:_MOST_COUNTERS]].tolist())
    figure = style.new_figure(8.2, 4.9)
    axes = figure.subplots()
    axes.set_xticks(range(len(counters)), [f"{k1}, {k2}" for k1, k2 in counters])
    axes.set_xlabel("rounds used by the head packet and by the next, $k_1, k_2$")
    axes.set_xlim(-0.5, max(len(counters), 1) - 0.5)
    axes.grid(False, axis="x")
    for between in range(1, len(counters)):
        axes.axvline(between - 0.5, color=style.PALE, lw=0.8)
    return figure, axes, counters


def _places(index: int, samples: Sequence[Sample], counters: Sequence[tuple[int, int]]) -> Array:
    return np.arange(len(counters)) + 0.7 * ((index + 0.5) / len(samples) - 0.5)


def _colour(index: int) -> str:
    """The first sample is the best known policy's."""
    return style.series(index - 1)["color"] if index else style.GREY
