"""Where each policy loses to the optimum: regret, weighted by how often each state is visited."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure, SubFigure

from harq_gym._runtime import Array
from harq_gym.plots import style
from harq_gym.plots.policy import HEAD_AMI, NEXT_AMI
from harq_gym.plots.state_maps import StateMap, panel_title, panels

_BINS = 50


def regret_map(maps: Sequence[StateMap], title: str) -> Figure:
    """A row of panels for one packet pending, and one for two, for each policy."""
    states = maps[0].states
    cost = np.sum([each.cost for each in maps], axis=0)
    singles = panels(states, cost, pending=1)
    pairs = panels(states, cost, pending=2)
    heights = [3.2, *([2.9 * len(maps)] if pairs else [])]
    figure = style.new_figure(max(1.3 + 3.1 * len(singles), 7.4), 0.8 + sum(heights))
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _curves(parts[0], maps, singles)
    if pairs:
        _heat_maps(parts[1], maps, pairs)
    figure.suptitle(f"Where reward is lost: regret weighted by visits\n{title}")
    return figure


def _curves(part: SubFigure, maps: Sequence[StateMap], layers: list[int]) -> None:
    axes = part.subplots(1, len(layers), sharey=True, squeeze=False)[0]
    for layer, panel in zip(layers, axes, strict=True):
        for index, each in enumerate(maps):
            label = f"{style.literal(each.name)}: {each.cost.sum():.2g} bits lost in all states"
            ami, density = _in_even_bins(each, layer)
            panel.plot(ami, density, label=label, **style.series(index))
            panel.fill_between(ami, density, color=style.series(index)["color"], alpha=0.12, lw=0)
        panel.set(title=panel_title(each.states, layer), xlabel=HEAD_AMI)
        panel.set_xlim(0, each.states.edges[-1])
    axes[0].set_ylabel("loss per bit of AMI")
    axes[0].set_ylim(bottom=0)
    part.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)


def _in_even_bins(each: StateMap, layer: int) -> tuple[Array, Array]:
    """Return the middles of the bins, and the loss per bit of AMI in each.

    The solver's cells are very narrow near R. Their densities would dwarf all others, although
    little is lost there.
    """
    edges = each.states.edges
    lost_below = np.r_[0, np.cumsum(each.mass(each.cost, layer))]
    even = np.linspace(0, edges[-1], _BINS + 1)
    return (even[1:] + even[:-1]) / 2, np.diff(np.interp(even, edges, lost_below)) / np.diff(even)


def _heat_maps(part: SubFigure, maps: Sequence[StateMap], layers: list[int]) -> None:
    axes = part.subplots(len(maps), len(layers), sharex=True, sharey=True, squeeze=False)
    for each, row in zip(maps, axes, strict=True):
        edges = each.states.edges
        densities = [each.density(each.cost, layer) for layer in layers]
        # A few narrow cells at the edges would otherwise take the whole scale.
        scale = PowerNorm(0.5, 0, float(np.quantile(densities, 0.995)) or 1.0)
        for layer, density, panel in zip(layers, densities, row, strict=True):
            image = panel.pcolormesh(edges, edges, density.T, cmap="Reds", norm=scale)
            share = each.mass(each.cost, layer).sum() / (each.cost.sum() or 1.0)
            place = panel_title(each.states, layer)
            panel.set_title(f"{style.literal(each.name, 24)}\n{place}: {share:.0%} of its loss")
            panel.grid(False)
        row[0].set_ylabel(NEXT_AMI)
        part.colorbar(image, ax=row, label="loss per square bit", extend="max")
    for panel in axes[-1]:
        panel.set_xlabel(HEAD_AMI)
