"""Recipes, unchanged, on links that played no part in choosing them. Seed 0.

python benchmarks/untuned_links.py [AGENT ...]
"""

import os
import sys
import tempfile
from typing import Any

import gymnasium as gym
from fresh_process import UNCACHED

import harq_agents
import harq_gym
from harq_gym._runtime import checks
from harq_gym.envs import MULTI_BIT

AGENTS = ["hybrid-ppo", "fitted-q", "model-based"]
LINKS: list[dict[str, Any]] = [
    {"max_rounds": 3, "snr_db": 12},
    {"max_rounds": 2, "snr_db": 19},
    {"max_rounds": 3, "snr_db": 9, "rate": 2, "joint": "sc"},
    {"max_rounds": 2, "snr_db": 22, "rate": 6, "joint": "sc"},
    {"max_rounds": 6, "snr_db": 14, "joint": "both"},
    {"max_rounds": 2, "snr_db": 14, "fading": "nakagami", "fading_shape": 2},
    {"max_rounds": 3, "modulation": "64qam"},
    {"max_rounds": 2, "correlation": 0.9},
]


def gap_closed(agent: str, link: dict[str, Any]) -> str:
    with tempfile.TemporaryDirectory() as out:
        try:
            trained = harq_agents.train(agent, MULTI_BIT, link, seed=0, out=out, curve_points=0)
        except harq_gym.InputError:
            return "refused"
    return f"{harq_gym.evaluate(trained, gym.make(MULTI_BIT, **trained.env_kwargs)).gap_closed:.1%}"


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    agents = [checks.choice("AGENT", name, harq_agents.AGENTS) for name in sys.argv[1:]] or AGENTS
    print(f"| Link | Optimum | {' | '.join(agents)} |\n" + "| --- " * (2 + len(agents)) + "|")
    for link in LINKS:
        name = ", ".join(f"{argument}={value}" for argument, value in link.items())
        figures = " | ".join(gap_closed(agent, link) for agent in agents)
        best = harq_gym.solve(harq_gym.Link(**link))
        print(f"| `{name}` | {best.throughput:.4f} | {figures} |", flush=True)
