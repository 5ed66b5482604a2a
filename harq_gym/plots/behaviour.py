"""Each policy's actions on a problem, over the one or two variables that tell most about them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from harq_gym._runtime import Array
from harq_gym.plots import style

# Areas, in square points:
_SMALLEST_DOT = 7
_LARGEST_DOT = 160
_MOST_STEPS_OF_COLOUR = 12


class Quantity(NamedTuple):
    name: str
    values: Array
    is_counted: bool
    labels: Sequence[str] = ()  # for the values 0, 1, 2 and so on, where those are only codes


class Behaviour(NamedTuple):
    """One action of one policy. Each quantity has a value for each step that was played."""

    action: Quantity
    variables: Sequence[Quantity]


def draw_behaviours(behaviours: Mapping[str, Sequence[Behaviour]], title: str) -> Figure:
    """Draw a row for each action, and a column for each policy."""
    by_action = list(zip(*behaviours.values(), strict=True))
    with style.styled():
        figure = style.new_figure(max(3.4 * len(behaviours) + 1, 7), 2.9 * len(by_action) + 1)
        rows = figure.subplots(
            max(len(by_action), 1), len(behaviours), sharex="row", sharey="row", squeeze=False
        )
        for row, of_policies in zip(rows, by_action, strict=False):
            _draw_action(figure, row, of_policies)
        for axes, name in zip(rows[0], behaviours, strict=True):
            axes.set_title(style.literal(name))
        figure.suptitle(style.title(title))
        figure.supxlabel(
            "Each dot is a visited state in which the action matters. Larger ones are more common.",
            fontsize=9,
            color=style.GREY,
        )
    return figure


def _in_drawing_order(behaviour: Behaviour) -> list[Quantity]:
    """Return what the two axes show, and then what the colour does, if anything."""
    first, *second = behaviour.variables
    if behaviour.action.is_counted:
        return [first, *second, behaviour.action]
    return [first, behaviour.action, *second]


def _draw_action(figure: Figure, row: Sequence[Any], of_policies: Sequence[Behaviour]) -> None:
    by_policy = [_in_drawing_order(each) for each in of_policies]
    last = by_policy[0][-1]
    values = np.hstack([quantities[-1].values for quantities in by_policy])
    norm = Normalize(values.min(), values.max())
    colours = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))  # no pale yellow
    if last.is_counted and np.ptp(values) < _MOST_STEPS_OF_COLOUR:
        norm = Normalize(values.min() - 0.5, values.max() + 0.5)
        colours = colours.resampled(int(np.ptp(values)) + 1)

    for axes, (x, y, *colour) in zip(row, by_policy, strict=True):
        steps = np.column_stack([each.values for each in (x, y, *colour)])
        dots, counts = np.unique(steps, axis=0, return_counts=True)
        order = np.random.default_rng(0).permutation(len(dots))  # so that no value hides the rest
        order = order[np.argsort(-counts[order], kind="stable")]
        sizes = _SMALLEST_DOT + _LARGEST_DOT * np.sqrt((counts[order] - 1) / len(steps))
        look: dict[str, Any] = {"color": style.BLUE}
        if colour:
            look = {"c": dots[order, 2], "norm": norm, "cmap": colours}
        drawn = axes.scatter(*dots[order, :2].T, sizes, linewidths=0, **look)
        axes.set_xlabel(style.literal(x.name))
        for axis, quantity in ((axes.xaxis, x), (axes.yaxis, y)):
            if quantity.is_counted:
                axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        if x.labels:
            axes.set_xticks(range(len(x.labels)), x.labels, rotation=90, fontsize=7)
        axes.margins(0.08)
    row[0].set_ylabel(style.literal(y.name))
    if colour:
        ticks = MaxNLocator(6, integer=last.is_counted, min_n_ticks=1)
        figure.colorbar(drawn, ax=row, label=style.literal(last.name), ticks=ticks)
