"""Draws the links beyond the paper, and the throughput-outage frontier with an agent near it.

python benchmarks/other_links.py docs/images/other-links.png
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from fresh_process import UNCACHED
from matplotlib.axes import Axes

import harq_agents
import harq_gym
from harq_gym import Link
from harq_gym.plots.style import BLUE, INK, VERMILION, new_figure, save, series, styled

PENALTY = 4.0
LINKS: dict[str, dict[str, Any]] = {
    "Rayleigh": {},
    "Nakagami, $m=2$": {"fading": "nakagami", "fading_shape": 2},
    "Rician, K-factor 5": {"fading": "rician", "fading_shape": 5},
    "Rayleigh, 64-QAM": {"modulation": "64qam"},
    r"Rayleigh, $\rho=0.9$": {"correlation": 0.9},
}


def draw_links(axes: Axes) -> None:
    snrs, grid = np.arange(6.0, 25), harq_gym.Grid(48, 32, graded=True)
    for index, (name, arguments) in enumerate(LINKS.items()):
        links = [Link(max_rounds=2, snr_db=snr, **arguments) for snr in snrs]
        optima = [harq_gym.solve(link, grid).throughput for link in links]
        axes.plot(snrs, optima, label=name, markevery=3, **series(index, markers=True))
    axes.set(xlabel="Mean SNR (dB)", ylabel="Throughput (bits per channel use)")
    axes.set(title="The optimum on five links", xticks=snrs[::3])
    axes.legend()


def draw_frontier(axes: Axes) -> None:
    link = Link(max_rounds=2)
    frontier = [
        harq_gym.solve(link.replace(loss_penalty=x)) for x in [0, *np.geomspace(0.2, 240, 22)]
    ]
    outages, throughputs = np.transpose([(best.outage, best.throughput) for best in frontier])
    axes.plot(outages, throughputs, color=BLUE, label="Best throughput for the outage")

    arguments: dict[str, Any] = {"max_rounds": 2, "loss_penalty": PENALTY}
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        agent = harq_agents.train("hybrid-ppo", "MultiPacketHARQ-v0", arguments, seed=0, out=out)
    learned = harq_gym.evaluate(agent, gym.make(agent.env_id, **agent.env_kwargs))
    conventional = harq_gym.evaluate(harq_gym.conventional_policy(link), link)
    points: list[tuple[str, Any, str, str]] = [
        ("Conventional HARQ", conventional, "s", INK),
        (f"Optimum for penalty {PENALTY:g}", harq_gym.solve(Link(**arguments)), "o", BLUE),
        (f"hybrid-ppo trained with penalty {PENALTY:g}", learned, "x", VERMILION),
    ]
    for name, score, marker, colour in points:
        look: dict[str, Any] = {
            "color": colour,
            "markersize": 8,
            "markerfacecolor": "none",
            "markeredgewidth": 1.5,
        }
        axes.plot(score.outage, score.throughput, marker, label=name, **look)
        print(f"{name}: throughput {score.throughput:.4f}, outage {score.outage:.4f}")
    print(f"The agent closes {learned.gap_closed:.1%} of the gap in mean reward.")
    axes.set(xlabel="Outage", ylabel="Throughput (bits per channel use)", xlim=(0, None))
    axes.set(title="Throughput against outage, Rayleigh at 16 dB")
    axes.legend(loc="lower right")


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    with styled():
        figure = new_figure(10, 4.2)
        left, right = figure.subplots(1, 2)
        draw_links(left)
        draw_frontier(right)
        figure.suptitle("$R=4$, $K=2$, time sharing")
        save(figure, Path(sys.argv[1]))
