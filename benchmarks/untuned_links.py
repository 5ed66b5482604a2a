"""hybrid-ppo's recipe, unchanged, on links that played no part in choosing it."""

import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym

import harq_agents
import harq_gym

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

if __name__ == "__main__":
    print("| Link | Optimum | Agent | Gap closed |\n| --- | --- | --- | --- |")
    for link in LINKS:
        with tempfile.TemporaryDirectory() as scratch:
            agent = harq_agents.train(
                "hybrid-ppo", "MultiPacketHARQ-v0", link, seed=0, out=Path(scratch, "run")
            )
        env = gym.make(agent.env_id, **agent.env_kwargs)
        best, score = harq_gym.solve(env), harq_gym.evaluate(agent, env)
        name = ", ".join(f"{argument}={value}" for argument, value in link.items())
        figures = f"{best.throughput:.4f} | {score.throughput:.4f} | {score.gap_closed:.1%}"
        print(f"| `{name}` | {figures} |", flush=True)
