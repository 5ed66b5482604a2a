"""A problem's figures: against each other, against the SNR, and as distributions."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harq_gym.plots import style

Pair = Sequence[float]

_WIDE_RANGE = 30  # times. Positive values that span more get a logarithmic axis.


def draw_trade_off(
    name: str, curve: Sequence[Pair], points: Mapping[str, Pair], labels: Sequence[str], title: str
) -> Figure:
    """Draw the optimum at each cost as a line, and each policy as a point."""
    with style.styled():
        figure, axes = _frame(title, *labels)
        axes.plot(*np.reshape(curve, (-1, 2)).T, color=style.GREY, label=name)
        costs = [cost for cost, _ in (*curve, *points.values())]
        left_edge = _logarithmic_if_wide(axes, "x", costs)
        for index, (policy, (cost, paid)) in enumerate(points.items()):
            look = style.series(index, markers=True)
            look |= {"linestyle": "none", "markersize": 7}
            label = style.literal(policy) + " (off the axis, at 0)" * (cost < left_edge)
            axes.plot(max(cost, left_edge), paid, label=label, **look)
        figure.legend(loc="outside right center")
    return figure


def draw_against_snr(curves: Mapping[str, Sequence[Pair]], label: str, title: str) -> Figure:
    with style.styled():
        figure, axes = _frame(title, "mean SNR (dB)", label)
        for index, (name, curve) in enumerate(curves.items()):
            look = style.series(index, markers=True)
            axes.plot(*np.transpose(curve), label=style.literal(name), **look)
        _logarithmic_if_wide(axes, "y", [value for each in curves.values() for _, value in each])
        figure.legend(loc="outside right center")
    return figure


def draw_distributions(
    by_policy: Mapping[str, Mapping[str, float]], name: str, title: str
) -> Figure:
    """Draw a bar for each policy at each value."""
    values = list(next(iter(by_policy.values())))
    width = 0.8 / len(by_policy)
    with style.styled():
        figure, axes = _frame(title, name, "probability")
        for index, (policy, chances) in enumerate(by_policy.items()):
            places = np.arange(len(values)) - 0.4 + (index + 0.5) * width
            colour = style.series(index)["color"]
            axes.bar(
                places, list(chances.values()), width, color=colour, label=style.literal(policy)
            )
        axes.set_xticks(range(len(values)), values)
        _logarithmic_if_wide(axes, "y", [p for each in by_policy.values() for p in each.values()])
        figure.legend(loc="outside right center")
    return figure


def _frame(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = style.new_figure(8.4, 4.6)
    axes = figure.subplots()
    axes.set(xlabel=style.literal(x_label), ylabel=style.literal(y_label))
    figure.suptitle(style.title(title))
    return figure, axes


def _logarithmic_if_wide(axes: Axes, which: str, values: Sequence[float]) -> float:
    """Return the least value that the axis can show."""
    positive = [value for value in values if value > 0]
    if not positive or min(values) < 0 or max(positive) < _WIDE_RANGE * min(positive):
        return -np.inf
    axes.set(**{f"{which}scale": "log"})
    return min(positive) / 2
