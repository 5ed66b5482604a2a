"""The paper's results figures. Lines differ by dashes and markers, so they read in grey."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from harq_gym.plots.style import (
    BLUE,
    DASHES,
    GREEN,
    GREY,
    INK,
    MARKERS,
    VERMILION,
    new_figure,
    series,
)
from harq_train.paper.measurements import TARGET
from harq_train.paper.plan import JOINTS, RATES, ROUNDS, SHARE_COUNTS
from harq_train.paper.table import Table

_SNR, _THROUGHPUT = "Mean SNR (dB)", "Throughput (bits per channel use)"
_SCHEMES: dict[str, dict[str, Any]] = {
    "sc": {"color": VERMILION, "linestyle": DASHES[0]},
    "ts": {"color": BLUE, "linestyle": DASHES[1]},
    "1p": {"color": INK, "linestyle": DASHES[2]},
}
_CAPACITY: dict[str, Any] = {
    "color": GREY,
    "linewidth": 2.6,
    "alpha": 0.6,
    "label": "Ergodic capacity",
}


def _curve(axes: Axes, rows: Table, y: str = "throughput", **look: Any) -> None:
    hollow: dict[str, Any] = {"markerfacecolor": "white", "markevery": max(len(rows) // 14, 1)}
    axes.plot(rows.column("snr_db"), rows.column(y), **hollow | look)


def _by_scheme_and_rounds(axes: Axes, rows: Table, y: str) -> list[Line2D]:
    """Draws every curve, and returns a key: a line for each scheme, a marker for each K."""
    markers = dict(zip(ROUNDS, MARKERS, strict=False))
    for (name, look), K in product(_SCHEMES.items(), ROUNDS):
        _curve(axes, rows.where(scheme=name, max_rounds=K), y, marker=markers[K], lw=1.3, **look)
    key = [Line2D([], [], label=name.upper(), **look) for name, look in _SCHEMES.items()]
    plain: dict[str, Any] = {"color": INK, "markerfacecolor": "white", "linestyle": ""}
    return key + [Line2D([], [], marker=markers[K], label=f"$K={K}$", **plain) for K in ROUNDS]


def _mark_target(axes: Axes) -> None:
    axes.axhline(TARGET, color=GREY, linewidth=0.8)
    axes.text(0.01, TARGET, r"$0.9R$", transform=axes.get_yaxis_transform(), va="bottom")


def throughput(rows: Table) -> Figure:
    axes = (figure := new_figure(6.4, 4.6)).subplots()
    _curve(axes, rows.where(scheme="ergodic"), **_CAPACITY)
    capacity = axes.lines[0]
    axes.legend(
        handles=[capacity, *_by_scheme_and_rounds(axes, rows, "throughput")], loc="lower right"
    )
    _mark_target(axes)
    axes.set(xlabel=_SNR, ylabel=_THROUGHPUT, xlim=(0, 30), ylim=(0, 4.1), title="$R=4$")
    return figure


def modes(rows: Table) -> Figure:
    axes = (figure := new_figure(6.4, 4.2)).subplots()
    for index, name in enumerate(("1P", "SC", "Drop", "TS")):
        _curve(
            axes, rows, f"{name.lower()}_given_pending", label=name, **series(index, markers=True)
        )
    _curve(
        axes, rows, "nothing_pending", **_CAPACITY | {"label": "Nothing pending (of all blocks)"}
    )
    figure.legend(loc="outside lower center", ncols=5, columnspacing=1.0)
    title = "Mode chosen, given that a packet is pending ($R=4$, $K=2$)"
    axes.set(xlabel=_SNR, ylabel="Probability", xlim=(0, 30), title=title)
    return figure


def outage(rows: Table) -> Figure:
    axes = (figure := new_figure(6.4, 4.6)).subplots()
    axes.legend(handles=_by_scheme_and_rounds(axes, rows, "outage"), loc="lower left")
    axes.set(xlabel=_SNR, ylabel="Outage (lost packets over finished packets)", title="$R=4$")
    axes.set(yscale="log", xlim=(0, 30), ylim=(1e-7, 1.5))
    return figure


def policy(rows: Table) -> Figure:
    axes = (figure := new_figure(6.4, 4.2)).subplots()
    for joint, marker in zip(JOINTS, MARKERS, strict=False):
        smooth, coarse = (rows.where(scheme=joint, grid=grid) for grid in ("continuous", "paper"))
        look, name = _SCHEMES[joint], joint.upper()
        axes.plot(smooth.column("ami"), smooth.column("p"), label=f"{name}, continuous", **look)
        dots = {"color": look["color"], "markerfacecolor": "white", "label": f"{name}, paper grid"}
        axes.plot(coarse.column("ami"), coarse.column("p"), marker, **dots)
    axes.legend(loc="lower left")
    axes.set(xlabel="AMI after the first block, $I_1$ (bits per channel use)", xlim=(0, 4))
    axes.set(ylabel="Optimal share of the head packet, $p$", ylim=(0, 1.03))
    axes.set(title="$R=4$, $K=4$, 16 dB")
    return figure


def rates(rows: Table) -> Figure:
    axes = (figure := new_figure(6.4, 4.6)).subplots()
    _curve(axes, rows.where(scheme="ergodic"), **_CAPACITY)
    for rate in RATES:
        for name, K in (("sc", 2), ("ts", 2), ("1p", 2), ("1p", 4)):
            look = _SCHEMES[name] if K == 2 else {"color": GREEN, "linestyle": DASHES[3]}
            label = f"{name.upper()}, $K={K}$" if rate == RATES[0] else None
            _curve(
                axes, rows.where(scheme=name, max_rounds=K, rate=rate), label=label, lw=1.3, **look
            )
            # As in the paper, a curve shows only above R/2, where it is clear of the next rate's.
            band = Rectangle((-10, rate / 2), 40, rate, transform=axes.transData)
            axes.lines[-1].set_clip_path(band)
        axes.text(29.5, rate, f"$R={rate:g}$", ha="right", va="bottom")
    axes.legend(loc="upper left")
    axes.set(xlabel=_SNR, ylabel=_THROUGHPUT, xlim=(-10, 30), ylim=(0, 4.25))
    return figure


def shares(rows: Table) -> Figure:
    figure = new_figure(9, 4.2)
    for axes, joint in zip(figure.subplots(1, 2, sharey=True), JOINTS, strict=True):
        _curve(axes, rows.where(scheme="ergodic"), **_CAPACITY)
        for index, count in enumerate(reversed(SHARE_COUNTS)):
            label = f"$T_p={count + 2}$ ({count} shares)"
            _curve(axes, rows.where(scheme=joint, shares=count), label=label, **series(index, True))
        _curve(axes, rows.where(scheme="1p", max_rounds=4), label="1P, $K=4$", **_SCHEMES["1p"])
        eight: dict[str, Any] = {"label": "1P, $K=8$", "color": INK, "marker": "x", "linestyle": ""}
        _curve(axes, rows.where(scheme="1p", max_rounds=8), **eight)
        axes.set(xlabel=_SNR, xlim=(8, 26), ylim=(1.8, 4.05), xticks=range(8, 27, 3))
        axes.set(title=f"{joint.upper()}, $R=4$, $K=4$")
        axes.legend(loc="lower right")
    figure.axes[0].set(ylabel=_THROUGHPUT)
    return figure


_ONE_BIT_CURVES: dict[str, dict[str, Any]] = {
    "multi-bit": {"label": "Multi-bit", **_SCHEMES["sc"]},
    "unique-action": {"label": "One-bit, unique action", **_SCHEMES["ts"]},
    "beliefs-model": {
        "label": "Closed-form beliefs, in their model",
        "color": GREEN,
        "ls": DASHES[3],
    },
    "beliefs-true": {"label": "Closed-form beliefs, true link", "color": GREEN, "lw": 0.8},
    "1p": {"label": "1P", **_SCHEMES["1p"]},
    "controller": {"label": "One-bit, our controller", "color": INK, "ls": "", "marker": "o"},
    "bound": {"label": "One-bit, upper bound", "color": INK, "ls": "", "marker": "_", "ms": 13},
}


def one_bit(rows: Table) -> Figure:
    figure = new_figure(10.5, 7.4)
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, (joint, K) in zip(panels.flat, product(JOINTS, ROUNDS), strict=True):
        for name, look in _ONE_BIT_CURVES.items():
            _curve(axes, rows.where(scheme=name, joint=joint, max_rounds=K), **look)
        _mark_target(axes)
        axes.set(title=f"{joint.upper()}, $R=4$, $K={K}$", xlim=(7, 27), ylim=(1.4, 4.05))
        axes.set(xlabel=_SNR, ylabel=_THROUGHPUT, xticks=range(8, 27, 3))
        axes.label_outer()
    figure.legend(
        handles=panels[0, 0].get_legend_handles_labels()[0], loc="outside lower center", ncols=4
    )
    return figure


def feedback_bits(rows: Table) -> Figure:
    axes = (figure := new_figure(6.4, 4.2)).subplots()
    axes.axhspan(1, 2, color=GREY, alpha=0.15, linewidth=0, label="The paper's 1 to 2 dB")
    most = int(rows.where(scheme="quantised").column("feedback_bits").max())
    for index, start in enumerate(rows.where(scheme="controller")):
        link = rows.where(joint=start["joint"], max_rounds=start["max_rounds"])
        quantised, look = link.where(scheme="quantised"), series(index, markers=True)
        label = f"{start['joint'].upper()}, $K={start['max_rounds']}$"
        gains = [0, *(start["snr_db"] - quantised.column("snr_db"))]
        axes.plot([0, *quantised.column("feedback_bits")], gains, label=label, **look)
        exact = start["snr_db"] - link.where(scheme="continuous").column("snr_db")
        axes.plot([most + 1], exact, **look)
    axes.set_xticks(range(most + 2), ["0\n(one-bit)", *map(str, range(1, most + 1)), "exact\nAMI"])
    axes.set(xlabel="Bits of AMI fed back per packet", ylabel="Gain over one-bit feedback (dB)")
    axes.set(title=f"$R=4$, at throughput {TARGET}")
    figure.legend(loc="outside right center")
    return figure


class Drawing(NamedTuple):
    table: str
    draw: Callable[[Table], Figure]


FIGURES = {
    "1-throughput": Drawing("throughput", throughput),
    "2-modes": Drawing("modes", modes),
    "3-outage": Drawing("throughput", outage),
    "4-policy": Drawing("policy", policy),
    "5-rates": Drawing("rates", rates),
    "6-shares": Drawing("shares", shares),
    "7-one-bit": Drawing("one_bit", one_bit),
    "8-feedback-bits": Drawing("snr_needed", feedback_bits),
}
