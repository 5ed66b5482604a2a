"""Learning curves, between conventional HARQ and the optimum."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from harq_train import style
from harq_train.contenders import Contender
from harq_train.figures.curve_frame import frame_curves
from harq_train.yardstick import Yardstick


def learning_curves(yardstick: Yardstick, contenders: Sequence[Contender], title: str) -> Figure:
    figure = style.new_figure(7.4, 4.4)
    axes = figure.subplots()
    for index, each in enumerate(contenders):
        if each.curve:
            steps, rewards = zip(*((p["steps"], p["reward"]) for p in each.curve), strict=True)
            label = style.literal(each.name) + ", simulated" * (not each.curve[-1]["exact"])
            axes.plot(steps, rewards, label=label, **style.series(index, markers=True))
    levels = {"conventional": yardstick.conventional.reward}
    if yardstick.gap_closed(yardstick.conventional) is not None:
        levels[yardstick.best_name] = yardstick.best.reward
    frame_curves(axes, levels, min(each.curve[-1]["reward"] for each in contenders if each.curve))
    axes.set_xlim(left=0)
    earned = "mean reward" if yardstick.task.link.loss_penalty else "throughput"
    axes.set_ylabel(f"{earned} (bits per channel use)")
    figure.legend(loc="outside lower center", ncols=2)
    figure.suptitle(f"The policy's long-run score during training\n{title}")
    return figure
