"""The axes on which learning curves are drawn, by `compare` and by the benchmark."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from harq_gym.plots import style


def frame_curves(axes: Axes, levels: Mapping[str, float], lowest_end: float) -> None:
    """Draw the named reference `levels`, and zoom in on them and on where the curves end.

    An untrained policy can be far below, and would squeeze all that matters into a sliver.
    A learner can pass a planner, so the frame also reaches the top of what is already drawn.
    """
    highest_drawn = axes.dataLim.y1
    for name, level in levels.items():
        axes.axhline(level, color=style.GREY, linewidth=0.9, zorder=1)
        axes.annotate(
            name,
            (1, level),
            (4, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
            size=8.5,
        )
    low, high = min(*levels.values(), lowest_end), max(*levels.values(), highest_drawn)
    if high - low > 1e-3:
        axes.set_ylim(low - 0.25 * (high - low), high + 0.1 * (high - low))
    axes.set_xlabel("blocks trained on")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
