"""Throughput or outage against the SNR."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from harq_gym._runtime import checks
from harq_gym.plots import style

_LABELS = {
    "throughput": "throughput (bits per channel use)",
    "outage": "outage (lost packets over finished packets)",
}
_BASELINES: dict[str, dict[str, Any]] = {
    "conventional": {"color": style.INK, "linestyle": style.DASHES[2], "marker": "x"},
    "optimal": {
        "color": "#A9A9A9",
        "linewidth": 4.5,
        "marker": "o",
        "markersize": 6,
        "zorder": 1.5,
    },
}
_LOWEST_OUTAGE = 1e-7


def draw_sweep(rows: list[dict[str, Any]], kind: str, title: str, best_rate: bool) -> Figure:
    """From the rows of a sweep."""
    checks.choice("kind", kind, _LABELS)
    rows = sorted(rows, key=lambda row: row["snr_db"])
    with style.styled():
        axes = (figure := style.new_figure(7, 4.8)).subplots()
        for index, name in enumerate(dict.fromkeys(row["policy"] for row in rows), -1):
            own = [row for row in rows if row["policy"] == name]
            snr_db, values, errors = (
                np.array([row[key] for row in own]) for key in ("snr_db", kind, "error")
            )
            look = _BASELINES.get(name) or style.series(index, markers=True)
            label = own[0].get("kind", "conventional HARQ" if name == "conventional" else name)
            label += ", best R" * (best_rate and name in _BASELINES)
            axes.plot(snr_db, values, label=style.literal(label), **look)
            if kind == "throughput" and not all(row["exact"] for row in own):
                axes.errorbar(snr_db, values, errors, fmt="none", color=look["color"], capsize=2)

        if kind == "throughput":
            capacity = [row["ergodic_capacity"] for row in own]
            axes.plot(snr_db, capacity, color=style.GREY, linewidth=1, label="ergodic capacity")
            # At a fixed R capacity soon leaves the rest behind, and would squeeze them flat.
            highest = max(row[kind] for row in rows) or max(capacity)
            axes.set_ylim(0, min(1.05 * max(capacity), 1.3 * highest))
        elif any(row[kind] > 0 for row in rows):
            axes.set_yscale("log", nonpositive="mask")
            axes.set_ylim(max(axes.get_ylim()[0], _LOWEST_OUTAGE), 1.5)
        axes.set(xlabel="mean SNR (dB)", ylabel=_LABELS[kind], title=style.title(title))
        axes.legend(loc="lower right" if kind == "throughput" else "lower left")
    return figure
