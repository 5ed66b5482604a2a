"""Learning curves, between conventional HARQ and the optimum."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from harq_gym.plots import style
from harq_gym.plots.curve_frame import frame_curves


def learning_curves(
    rows: Sequence[Mapping[str, Any]],
    curves: Mapping[str, Sequence[Any]],
    title: str,
    is_penalised: bool,
) -> Figure:
    """`rows` are a comparison's, and `curves` the points of `ExactScoreCallback` by name."""
    conventional, *_, best = rows
    levels = {"conventional": conventional["reward"]}
    if conventional["gap_closed"] is not None:
        levels[best["kind"]] = best["reward"]
    with style.styled():
        axes = (figure := style.new_figure(7.4, 4.4)).subplots()
        for index, (name, curve) in enumerate(curves.items()):
            if curve:
                steps, rewards = zip(*((p["steps"], p["reward"]) for p in curve), strict=True)
                label = style.literal(name) + ", simulated" * (not curve[-1]["exact"])
                axes.plot(steps, rewards, label=label, **style.series(index, markers=True))
        frame_curves(axes, levels, min(curve[-1]["reward"] for curve in curves.values() if curve))
        axes.set_xlim(left=0)
        earned = "mean reward" if is_penalised else "throughput"
        axes.set_ylabel(f"{earned} (bits per channel use)")
        figure.legend(loc="outside lower center", ncols=2)
        figure.suptitle(f"The policy's long-run score during training\n{style.title(title)}")
    return figure
