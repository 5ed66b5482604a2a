"""Export each shipped agent to ONNX, and score the file beside the agent in torch.

Both meet the same channel. Times are CPU seconds on one thread, the least of a few turns.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch

import harq_agents
import harq_gym
from harq_agents import shipped

TURNS = 2


def timed_score(policy: Any, env: Any) -> tuple[float, float]:
    start = time.process_time()
    score = harq_gym.evaluate(policy, env)
    return score.reward, time.process_time() - start


def measure(task: str, folder: Path) -> str:
    agent = harq_agents.load(f"shipped:{task}")
    env = gym.make(agent.env_id, **agent.env_kwargs)
    written = harq_agents.export(agent, folder / f"{task}.onnx")

    torch_times = []
    onnx_times = []
    for _ in range(TURNS):
        in_torch, seconds = timed_score(agent, env)
        torch_times.append(seconds)
        in_onnx, seconds = timed_score(written.path, env)
        onnx_times.append(seconds)
    return (
        f"| {task} | {written.path.stat().st_size / 1000:.0f} | {written.unlike_steps} "
        f"| {in_torch:.5f} | {in_onnx / in_torch - 1:+.0e} "
        f"| {min(torch_times):.2f} | {min(onnx_times) / min(torch_times):.2f} |"
    )


def main() -> None:
    torch.set_num_threads(1)
    print("| Agent | kB | Unlike steps | Reward | Change in ONNX | Seconds | ONNX / torch |")
    print("| --- " * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for task in sys.argv[1:] or shipped.tasks():
            print(measure(task, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
