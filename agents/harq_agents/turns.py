"""Advantages on a link where N HARQ processes take turns.

An action changes only its own process, which acts again N blocks later. The usual advantage looks
at the very next block, and so sees nothing of what the action did. Here each block looks N ahead:

    delta(t) = r(t) + gamma V(t + N) - V(t),        A(t) = delta(t) + gamma lambda A(t + N).

So `gamma` discounts a turn of the process, and the other processes' rewards add no noise.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer

_RECORDED = ("observations", "actions", "rewards", "values", "log_probs")


class TurnBuffer(RolloutBuffer):
    """The last N blocks of a rollout lack their next turn, so they wait for the next rollout.

    Episodes must begin on all lanes at once, at the start of a rollout.
    """

    def __init__(self, *arguments: Any, processes: int, **options: Any) -> None:
        self._processes = processes
        self._waiting: dict[str, np.ndarray] = {}
        super().__init__(*arguments, **options)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        N = self._processes
        blocks = {name: getattr(self, name) for name in _RECORDED}
        if not self.episode_starts[0].any():
            blocks = {name: np.concatenate([self._waiting[name], blocks[name]]) for name in blocks}
        self._waiting = {name: rows[-N:].copy() for name, rows in blocks.items()}

        rewards, values = blocks["rewards"], blocks["values"]
        advantages = np.zeros_like(values)  # it stays 0 for a block that is still waiting
        for t in reversed(range(len(values) - N)):
            delta = rewards[t] + self.gamma * values[t + N] - values[t]
            advantages[t] = delta + self.gamma * self.gae_lambda * advantages[t + N]

        blocks |= {"advantages": advantages, "returns": values + advantages}
        for name, rows in blocks.items():
            setattr(self, name, rows[: self.buffer_size])
