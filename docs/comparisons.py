"""The rows of `benchmarks/fair_baseline.jsonl` as sentences, tables and pictures."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from result_tables import table

from harq_gym.plots import style

RESULTS = Path(__file__).parents[1] / "benchmarks" / "fair_baseline.jsonl"
LIMIT = 0.02  # on the share of packets that are lost
OURS = "ours"
Row = dict[str, Any]

#: By the name of a link in those results, how the manual describes it.
INDEPENDENT = {
    "NR": "NR slot, ACK/NACK",
    "AMI": "Real bits, AMI",
    "ideal, ACK/NACK": "Ideal, ACK/NACK",
    "ideal, AMI": "Ideal, AMI",
}
JAKES = {
    "Jakes, NR": "NR slot, ACK/NACK, CQI table 1, period 4",
    "Jakes, ideal, ACK/NACK": "Ideal, ACK/NACK",
    "Jakes, ideal, AMI": "Ideal, AMI",
    "Jakes, ideal, period 20": "Ideal, ACK/NACK, Doppler 0.01, period 20",
}


class Contest(NamedTuple):
    """Our policy, and the simple scheduler that earns most on the same link and limit."""

    ours: Row
    baseline: Row

    @property
    def gain(self) -> float:
        return float(self.ours["throughput"] / self.baseline["throughput"] - 1)

    @property
    def error(self) -> float:
        """Half the gain's 95% interval. Both met the same channel, so this is on the safe side."""
        return math.hypot(self.ours["error"], self.baseline["error"]) / self.baseline["throughput"]


def rows_of(link: str, limit: float | None) -> list[Row]:
    rows = map(json.loads, RESULTS.read_text("utf-8").splitlines())
    return [row for row in rows if row["link"] == link and row["max_outage"] == limit]


def contest(link: str, limit: float | None = LIMIT) -> Contest:
    rows = rows_of(link, limit)
    (ours,) = (row for row in rows if row["scheduler"] == OURS)
    simple = [row for row in rows if row is not ours and row["outage"] <= (limit or 1)]
    return Contest(ours, max(simple, key=lambda row: row["throughput"]))


def by_name() -> dict[str, str]:
    return {
        "claim": claim(),
        "gains": gains(INDEPENDENT),
        "gains under Jakes": gains(JAKES),
        "schedulers under Jakes": weaker_schedulers("Jakes, NR"),
    }


def _earned(row: Row) -> str:
    return f"{row['throughput']:.3f} ({row['outage']:.1%})"


def claim() -> str:
    """The README's sentence."""
    each = contest("Jakes, NR")
    return (
        f"When each may lose {LIMIT:.0%} of its packets, our planner earns "
        f"{each.ours['throughput']:.3f} bits per channel use and loses {each.ours['outage']:.1%}.\n"
        f"The strongest simple scheduler earns {each.baseline['throughput']:.3f} and loses "
        f"{each.baseline['outage']:.1%}, so the gain is {_gain(each)}."
    )


def _gain(each: Contest) -> str:
    return f"**{each.gain:.1%}** ± {math.ceil(1000 * each.error) / 10}"


def _cells(each: Contest) -> list[str]:
    return [
        f"{each.baseline['scheduler']} {_earned(each.baseline)}",
        _earned(each.ours),
        _gain(each),
    ]


def gains(links: dict[str, str]) -> str:
    lines = [
        [words, "none" if limit is None else f"{limit:.0%}", *_cells(contest(link, limit))]
        for link, words in links.items()
        for limit in (LIMIT, None)
        if rows_of(link, limit)
    ]
    header = "Link and feedback", "Limit on loss", "Strongest simple scheduler", "Ours", "Gain"
    return table(header, *lines)


def weaker_schedulers(link: str) -> str:
    """The schedulers that `gains` leaves out on one link, under the limit."""
    weaker = [row for row in rows_of(link, LIMIT) if row not in contest(link)]
    weaker.sort(key=lambda row: row["throughput"])
    return "".join(f"- {row['scheduler']}: {_earned(row)}\n" for row in weaker)


class Axis(NamedTuple):
    argument: str
    usual: float  # its value on the link that the others vary
    label: str
    is_logarithmic: bool = False


def draw(images: Path) -> None:
    by_snr = Axis("snr_db", 16, "mean SNR (dB)")
    by_correlation = Axis("csi_correlation", 0.9, "correlation of the report with the channel")
    _draw("ideal, ACK/NACK", (by_snr, by_correlation), images / "link-adaptation.png")
    by_doppler = Axis("doppler", 0.02, "Doppler shift (cycles a block), at a delay of 4", True)
    by_delay = Axis("csi_delay", 4, "report's delay (blocks), at a Doppler shift of 0.02", True)
    _draw("Jakes, ideal, ACK/NACK", (by_doppler, by_delay), images / "real-channels.png")


def _throughputs(link: str) -> dict[str, float]:
    return {row["scheduler"]: row["throughput"] for row in rows_of(link, LIMIT)}


def _draw(usual_link: str, axes: Sequence[Axis], path: Path) -> None:
    """Above, the throughputs against each argument. Below, our gain over the strongest rival."""
    links = {json.loads(line)["link"] for line in RESULTS.read_text("utf-8").splitlines()}
    with style.styled():
        figure = style.new_figure(10, 6)
        panels = figure.subplots(2, len(axes), sharex="col", sharey="row")
        for axis, (top, bottom) in zip(axes, panels.T, strict=True):
            varied = [link for link in links if link.startswith(f"{axis.argument}=")]
            by_value = {float(link.partition("=")[2]): link for link in varied}
            by_value[axis.usual] = usual_link
            values = sorted(by_value)
            contests = [contest(by_value[value]) for value in values]
            earned = [_throughputs(by_value[value]) for value in values]
            on_every_link = [name for name in earned[0] if all(name in each for each in earned)]
            for index, name in enumerate(sorted(on_every_link, key=lambda name: name != OURS)):
                curve = [each[name] for each in earned]
                top.plot(values, curve, label=name, **style.series(index, markers=True))
            percent = [100 * each.gain for each in contests]
            errors = [100 * each.error for each in contests]
            bottom.errorbar(values, percent, errors, capsize=3, **style.series(0, markers=True))
            bottom.axhline(0, color=style.GREY, lw=0.8)
            bottom.set(xlabel=axis.label, xscale="log" if axis.is_logarithmic else "linear")
            if axis.is_logarithmic:
                bottom.set_xticks(values, [f"{value:g}" for value in values])
                bottom.minorticks_off()
        panels[0, 0].set_ylabel("throughput (bits per channel use)")
        handles, labels = panels[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=4)
        panels[1, 0].set_ylabel("our gain over the strongest (%)")
        figure.suptitle(f"Ideal link, ACK/NACK alone, K=2, at most {LIMIT:.0%} of packets lost")
        style.save(figure, path)
