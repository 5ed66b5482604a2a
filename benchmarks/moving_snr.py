"""One trained agent for every mean SNR from 4 to 24 dB, beside `adaptive_policy`. Seed 0.

python benchmarks/moving_snr.py
"""

import os
import tempfile
from typing import Any

import gymnasium as gym
from fresh_process import UNCACHED

import harq_agents
import harq_gym
from harq_gym.envs import MULTI_BIT, ONE_BIT
from harq_gym.interop import task_of
from harq_gym.scoring import reference_for

LINKS = [(2, "ts"), (2, "sc"), (4, "ts"), (4, "sc")]
ONE_LINK = LINKS[:1]  # for the rows that cost the most
ROWS = [
    (MULTI_BIT, True, "hybrid-ppo", LINKS),
    (MULTI_BIT, False, "adaptive_policy", LINKS),
    (MULTI_BIT, False, "recurrent-ppo", ONE_LINK),
    (ONE_BIT, True, "hybrid-ppo", ONE_LINK),
    (ONE_BIT, False, "adaptive_policy", ONE_LINK),
    (ONE_BIT, False, "recurrent-ppo", ONE_LINK),
]


def gap_closed(env_id: str, name: str, link: dict[str, Any]) -> str:
    policy: Any
    if name == "adaptive_policy":
        env = gym.make(env_id, **link)
        policy = harq_gym.adaptive_policy(env)
    else:
        with tempfile.TemporaryDirectory() as out:
            policy = harq_agents.train(name, env_id, link, seed=0, out=out, curve_points=0)
        env = gym.make(env_id, **policy.env_kwargs)
    if link["show_snr"] and env_id == MULTI_BIT:
        score = harq_gym.evaluate(policy, env)
    else:
        score = harq_gym.simulate(policy, env, steps=500_000, seed=0)
    reference = reference_for(task_of(env))
    gap = reference.top.throughput - reference.conventional.throughput
    return f"{score.gap_closed:.1%} ± {100 * score.error / gap:.1f}"


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    print(f"| Feedback | SNR | Policy | {' | '.join(f'K={K}, {j.upper()}' for K, j in LINKS)} |")
    print("| --- " * (3 + len(LINKS)) + "|")
    for env_id, shown, name, links in ROWS:
        moving = {"snr_db": 14, "snr_spread_db": 10, "show_snr": shown}
        figures = [
            gap_closed(env_id, name, moving | {"max_rounds": K, "joint": joint})
            if (K, joint) in links
            else "-"
            for K, joint in LINKS
        ]
        seen = "one-bit" if env_id == ONE_BIT else "multi-bit", "shown" if shown else "hidden"
        print(f"| {' | '.join([*seen, f'`{name}`', *figures])} |", flush=True)
