"""One policy for every mean SNR from 4 to 24 dB, with one-bit feedback. K=2, TS, seed 0.

python benchmarks/moving_snr.py
"""

import os
import tempfile
from typing import Any

import gymnasium as gym
from fresh_process import UNCACHED

import harq_agents
import harq_gym
from harq_gym.envs import ONE_BIT
from harq_gym.interop import task_of
from harq_gym.scoring import reference_for

LINK = {"snr_db": 14, "snr_spread_db": 10, "max_rounds": 2}
ROWS = [
    ("shown", "hybrid-ppo"),
    ("hidden", "adaptive_policy"),
    ("hidden", "recurrent-ppo"),
    ("hidden", "memory-ppo"),
]


def gap_closed(name: str, link: dict[str, Any]) -> str:
    policy: Any
    if name == "adaptive_policy":
        env = gym.make(ONE_BIT, **link)
        policy = harq_gym.adaptive_policy(env)
    else:
        with tempfile.TemporaryDirectory() as out:
            policy = harq_agents.train(name, ONE_BIT, link, seed=0, out=out, curve_points=0)
        env = gym.make(ONE_BIT, **policy.env_kwargs)
    score = harq_gym.simulate(policy, env, steps=500_000, seed=0)
    reference = reference_for(task_of(env))
    gap = reference.top.throughput - reference.conventional.throughput
    return f"{score.gap_closed:.1%} ± {100 * score.error / gap:.1f}"


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    print("| SNR | Policy | Gap closed |\n| --- | --- | --- |")
    for snr, name in ROWS:
        figure = gap_closed(name, LINK | {"show_snr": snr == "shown"})
        print(f"| {snr} | `{name}` | {figure} |", flush=True)
