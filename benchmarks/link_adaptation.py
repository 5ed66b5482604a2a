"""Link adaptation on the ideal link: the manual's table by K, and its frontier.

python benchmarks/link_adaptation.py                # the table, on an idle machine
python benchmarks/link_adaptation.py frontier.png   # the picture, in five minutes
"""

import os
import resource
import sys
import time
from pathlib import Path

import gymnasium as gym
from fresh_process import UNCACHED

import harq_agents
import harq_gym
from harq_gym.plots import style

MULTI_BIT = "MultiPacketHARQRate-v0"
ONE_BIT = "MultiPacketHARQRateOneBit-v0"


def draw(path: Path) -> None:
    """With the shipped agent, which was trained with no penalty for a lost packet."""
    agent = harq_agents.load("shipped:rate-k2-ts-16db")
    comparison = harq_gym.compare({"a trained agent": agent}, gym.make(MULTI_BIT))
    style.save(comparison.plot("frontier"), path)


def table() -> None:
    names = "Conventional", "ACK/NACK alone", "Optimum", "`error`", "Counted", "Seconds", "GB"
    print(f"| K | {' | '.join(names)} |\n" + "| --- " * 8 + "|")
    harq_gym.solve(gym.make(MULTI_BIT, rates=[1.0]))  # so that compiling is not timed
    for K in (2, 3, 4):
        env = gym.make(MULTI_BIT, max_rounds=K)
        start = time.process_time()
        best = harq_gym.solve(env)
        seconds = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF)
        plain = harq_gym.evaluate(harq_gym.conventional_policy(env), env).throughput
        blind = harq_gym.solve(gym.make(ONE_BIT, max_rounds=K)).throughput
        run = harq_gym.simulate(best.policy, env, 8_000_000)
        cells = [f"{value:.3f}" for value in (plain, blind, best.throughput, best.error)]
        cells += [f"{run.throughput:.3f} +/- {run.error:.3f}", f"{seconds:.1f}"]
        print(f"| {K} | {' | '.join(cells)} | {peak.ru_maxrss / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    if sys.argv[1:]:
        draw(Path(sys.argv[1]))
    else:
        table()
