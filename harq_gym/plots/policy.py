"""Learned against optimal mode and share, as functions of the AMIs."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from harq_gym._runtime import Array
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.plots import style
from harq_gym.plots.state_maps import StateMap, panel_title, panels

HEAD_AMI, NEXT_AMI = "head packet's AMI $I_1$ (bits)", "next packet's AMI $I_2$ (bits)"
SHARE = "head packet's share $p$"
SHARE_TICKS = ([0, 0.25, 0.5, 0.75, 1], ["drop", "0.25", "0.5", "0.75", "1P"])
# By mode number: label, fill, and the colour of text on it.
_MODES = (
    ("1P", "#E2D5EC", style.INK),
    ("drop", "#4A4A4A", "white"),
    ("TS", "#B7DCF2", style.INK),
    ("SC", "#3C9C82", "white"),
)
_BEST_LINE: dict[str, Any] = {"color": "#A9A9A9", "linewidth": 5.5, "solid_capstyle": "butt"}
_LABEL = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8}
_VISITS_FILL = to_rgba(style.ORANGE, 0.16)


def one_pending(best: StateMap, others: Sequence[StateMap], title: str) -> Figure:
    """A curve of p for each policy, above a strip of its modes."""
    layers, maps = panels(best.states, best.visits, pending=1), [best, *others]
    strips = 0.24 * len(maps)
    figure = style.new_figure(max(1.3 + 3.1 * len(layers), 7.4), 4.1 + strips)
    axes = figure.subplots(
        2, len(layers), sharex=True, sharey="row", squeeze=False, height_ratios=[2.7, strips]
    )
    looks = [_BEST_LINE, *(style.series(i) | {"linewidth": 2} for i in range(len(others)))]
    for layer, (curves, modes) in zip(layers, axes.T, strict=True):
        density, ami = best.density(best.visits, layer), best.states.nodes
        top = np.quantile(density, 0.97) or 1.0
        curves.fill_between(ami, np.minimum(0.3 * density / top, 1), color=_VISITS_FILL, lw=0)
        for row, (each, look) in enumerate(zip(maps, looks, strict=True)):
            mode, p = each.action(layer)
            jumps = np.flatnonzero(np.diff(mode)) + 1
            curves.plot(np.insert(ami, jumps, np.nan), np.insert(p, jumps, np.nan), **look)
            _mode_strip(modes, row, best.states.edges, mode)
        curves.set(title=panel_title(best.states, layer), ylim=(-0.04, 1.04))
        curves.tick_params(axis="x", length=0)
        modes.set(xlabel=HEAD_AMI, xlim=(0, best.states.edges[-1]), ylim=(len(maps) - 0.5, -0.5))
        modes.grid(False)
        modes.spines["left"].set_visible(False)
        modes.tick_params(axis="y", length=0)
    axes[0, 0].set_ylabel(SHARE)
    axes[0, 0].set_yticks(*SHARE_TICKS)
    axes[1, 0].set_yticks(range(len(maps)), [style.literal(m.name, 20) for m in maps], fontsize=9)
    handles = [*(Line2D([], [], **look) for look in looks), Patch(color=_VISITS_FILL, lw=0)]
    labels = [*(style.literal(m.name) for m in maps), f"how often {best.name} meets each AMI"]
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 3))
    figure.suptitle(f"How the next block is shared when one packet is pending\n{title}")
    return figure


def _mode_strip(axes: Axes, row: int, edges: Array, mode: Array) -> None:
    for first, after in pairwise([0, *np.flatnonzero(np.diff(mode)) + 1, len(mode)]):
        label, fill, ink = _MODES[mode[first]]
        left, width = edges[first], edges[after] - edges[first]
        axes.barh(row, width, 0.86, left, color=fill)
        if width > 0.03 * len(label) * edges[-1]:
            axes.text(left + width / 2, row, label, color=ink, ha="center", va="center", size=8)


def two_pending(best: StateMap, others: Sequence[StateMap], title: str) -> Figure:
    """A heat map of p for each policy and pair of counters."""
    layers, maps = panels(best.states, best.visits, pending=2), [best, *others]
    figure = style.new_figure(max(1.6 + 2.8 * len(layers), 6.6), 1.3 + 2.8 * len(maps))
    axes = figure.subplots(len(maps), len(layers), sharex=True, sharey=True, squeeze=False)
    colours = matplotlib.colormaps["viridis"].with_extremes(under="black", over="#F4F4F4")
    edges, ami = best.states.edges, best.states.nodes
    either = best.states.link.joint == "both"
    for each, row in zip(maps, axes, strict=True):
        for layer, panel in zip(layers, row, strict=True):
            mode, p = each.action(layer)
            shown = np.select([mode == ONE_PACKET, mode == DROP], [2.0, -1.0], p)
            image = panel.pcolormesh(edges, edges, shown.T, cmap=colours, vmin=0, vmax=1)
            if either and np.any(mode == SUPERPOSITION):
                hatched = (mode == SUPERPOSITION).T
                panel.contourf(ami, ami, hatched, [0.5, 1.5], colors="none", hatches=["//"])
            _outline_visits(panel, each, layer)
            panel.set_title(f"{style.literal(each.name, 20)}\n{panel_title(each.states, layer)}")
            panel.grid(False)
        row[0].set_ylabel(NEXT_AMI)
    for panel in axes[-1]:
        panel.set_xlabel(HEAD_AMI)
    bar = figure.colorbar(image, ax=axes, extend="both", label=SHARE, aspect=14 * len(maps))
    bar.set_ticks(SHARE_TICKS[0], labels=["0; black: drop", *SHARE_TICKS[1][1:-1], "1; white: 1P"])
    key = "The outline holds 95% of the policy's visits to that panel."
    figure.supxlabel(key + " Hatched: SC; plain: TS." * either, size=9)
    figure.suptitle(f"How the next block is shared when two packets are pending\n{title}")
    return figure


def _outline_visits(panel: Axes, each: StateMap, layer: int) -> None:
    mass, widths = each.mass(each.visits, layer), np.diff(each.states.edges)
    # Smoothed over neighbouring cells, or the outline would trace the grid's rounding.
    density = gaussian_filter(mass, 1.2) / gaussian_filter(np.outer(widths, widths), 1.2)
    if mass.sum() < 1e-12:
        panel.text(0.5, 0.5, "never reached", transform=panel.transAxes, ha="center", bbox=_LABEL)
        return
    densest = np.argsort(-density, axis=None)
    held = np.searchsorted(np.cumsum(mass.flat[densest]), 0.95 * mass.sum())
    inside, ami = density >= density.flat[densest[held]], each.states.nodes
    if not inside.all():
        panel.contour(ami, ami, inside.T, [0.5], colors=style.VERMILION, linewidths=1.2)
