"""Throughput against packet loss, on a logarithmic axis."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from harq_gym.plots import style

#: A share of packets lost, and a throughput.
Point = Sequence[float]

_LEAST_SHOWN = 1e-6
_POINT_MARKERS = ("*", "X", "P", "h", "<", ">")


def draw_frontiers(
    curves: Mapping[str, Sequence[Point]], points: Mapping[str, Point], title: str
) -> Figure:
    """Draw each scheduler's frontier as a line, and each single policy as a point."""
    with style.styled():
        figure = style.new_figure(7.4, 5.2)
        axes = figure.subplots()
        every_point = [*points.values(), *(point for curve in curves.values() for point in curve)]
        # A policy that lost nothing has no place on this axis, so it stands at the left edge.
        losses = [loss for loss, _ in every_point if loss > 0]
        left_edge = max(min(losses, default=0.0) / 1.5, _LEAST_SHOWN)

        for index, (name, curve) in enumerate(curves.items()):
            axes.plot(
                [max(loss, left_edge) for loss, _ in curve],
                [throughput for _, throughput in curve],
                label=style.literal(name, longest=60),
                **style.series(index, markers=True),
            )
        for index, (name, (loss, throughput)) in enumerate(points.items()):
            axes.plot(
                max(loss, left_edge),
                throughput,
                label=style.literal(name) + " (loses less than shown)" * (loss < left_edge),
                marker=_POINT_MARKERS[index % len(_POINT_MARKERS)],
                markersize=9,
                color=style.INK,
                linestyle="none",
            )
        _label_losses(axes)
        axes.set(ylabel="throughput (bits per channel use)", title=style.title(title))
        figure.legend(loc="outside lower center", ncols=2)
    return figure


def _label_losses(axes: Axes) -> None:
    axes.set(xscale="log", xlabel="packets lost")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.xaxis.set_minor_formatter(NullFormatter())
