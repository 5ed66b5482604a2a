"""The deadline link's results as a table, a sentence and a picture."""

import json
from pathlib import Path
from typing import Any

from result_tables import Results, table

from harq_gym.plots import style

SAVINGS = Path(__file__).parents[1] / "benchmarks" / "deadline.jsonl"
#: By argument: its value on the default link, its label, and the scale of its axis.
AXES = {
    "arrival_rate": (0.8, "arrival rate", "linear"),
    "deadline": (4, "deadline (blocks)", "linear"),
    "fading_shape": (1, "Nakagami m (1 is Rayleigh fading)", "log"),
}
ROWS = {
    "constant power": "One packet a block, always at the same power",
    "conventional": "One packet a block, at the best power for each state",
    "constant": "Always the same share and power",
    "by ages": "A share and a power for each set of ages in the queue, so ACK/NACK is enough",
    "need-sized": "Each packet asks for its missing AMI times a weight. The shares follow the "
    "asks, and the power their sum.",
    "optimal": "The optimum",
}


def by_name(results: Results) -> dict[str, str]:
    loose, tight = (_energies(results, f"deadline-1e-{digits}") for digits in (3, 5))
    lines = [
        [name, words, f"{loose[name]:.2f}", f"{tight[name]:.2f}"] for name, words in ROWS.items()
    ]
    saving = tight["conventional"] - tight["optimal"]
    return {
        "deadline rows": table(["Row", "Policy", "Outage 1e-3", "Outage 1e-5"], *lines),
        "deadline claim": (
            f"When each may lose one packet in 100,000, sharing blocks takes **{saving:.1f} dB** "
            "less energy than the best one-packet policy.\nA tuned simple rule that also shares "
            f"comes within {tight['need-sized'] - tight['optimal']:.2f} dB of that optimum."
        ),
    }


def _energies(results: Results, task: str) -> dict[str, float]:
    references = results["tasks"][task]["references"]
    simple = {name: each["energy_db"] for name, each in references["simple_policies"].items()}
    return simple | {"conventional": references["conventional"], "optimal": references["best"]}


def _saving(rows: dict[str, Any], name: str) -> float:
    return float(rows["conventional"]["energy_db"] - rows[name]["energy_db"])


def draw(images: Path) -> None:
    links = [json.loads(line) for line in SAVINGS.read_text("utf-8").splitlines()]
    links = [link for link in links if all(link["rows"].values())]  # that keep the limit
    with style.styled():
        figure = style.new_figure(10, 3.6)
        panels = figure.subplots(1, len(AXES), sharey=True)
        for axes, (argument, (usual, label, scale)) in zip(panels, AXES.items(), strict=True):
            varied = [link for link in links if argument in link["change"] or not link["change"]]
            by_value = {link["change"].get(argument, usual): link["rows"] for link in varied}
            values = sorted(by_value)
            for index, name in enumerate(("optimal", "need-sized")):
                savings = [_saving(by_value[value], name) for value in values]
                axes.plot(values, savings, label=name, **style.series(index, markers=True))
            axes.set(xlabel=label, xscale=scale)
            axes.set_xticks(values, [f"{value:g}" for value in values])
            axes.minorticks_off()
        panels[0].set_ylabel("energy saved over conventional (dB)")
        panels[0].legend()
        figure.suptitle("Outage at most 1e-5, with the AMI fed back, R=2 and 30 dB at full power")
        style.save(figure, images / "deadline-saving.png")
