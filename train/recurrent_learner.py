"""A recurrent learner: deep Q-learning, with a gated recurrent unit (GRU) as its memory.

cd train && harq-gym benchmark --out ../out/gru --agents recurrent_learner:learn --steps 1e6
"""

from typing import Any

import numpy as np
import torch
from torch import nn

WIDTH = 32
UNROLL = 8  # blocks between updates. Gradients reach back no further.


class RecurrentPolicy(nn.Module):
    """Its memory travels in `state`, so the benchmark can score it on many lanes at once."""

    def __init__(self, entries: int, actions: int) -> None:
        super().__init__()
        self.gru = nn.GRUCell(entries, WIDTH)
        self.head = nn.Sequential(nn.Linear(entries + WIDTH, 64), nn.ReLU(), nn.Linear(64, actions))

    def forward(self, obs: np.ndarray, memory: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the actions' values and the new memory, each with a row for each lane."""
        inputs = torch.tensor(obs)
        memory = self.gru(inputs, memory)
        return self.head(torch.cat([inputs, memory], dim=1)), memory

    @torch.no_grad()
    def predict(
        self, obs: np.ndarray, state: Any, episode_start: np.ndarray, deterministic: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        memory = torch.zeros(len(obs), WIDTH) if state is None else torch.tensor(state)
        memory[episode_start] = 0
        values, memory = self(obs, memory)
        return values.argmax(dim=1).numpy(), memory.numpy()


def learn(trial: Any, gamma: float = 0.8, epsilon: float = 0.3) -> RecurrentPolicy:
    torch.manual_seed(trial.seed)
    lanes = max(int(trial.blocks**0.5 / 10), 1)
    envs = trial.make_env(lanes, actions="discrete", autoreset_mode="SameStep")
    actions = envs.single_action_space.n
    policy = RecurrentPolicy(envs.single_observation_space.shape[0], actions)
    optimizer = torch.optim.Adam(policy.parameters(), 0.01)
    updates = trial.blocks // (lanes * UNROLL)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, updates)

    obs, _ = envs.reset()
    memory = torch.zeros(lanes, WIDTH)  # of the blocks before `obs`
    for _ in range(updates):
        taken = []
        targets = []
        values, next_memory = policy(obs, memory.detach())
        for _ in range(UNROLL):
            explores = torch.rand(lanes) < epsilon
            action = torch.where(explores, torch.randint(actions, (lanes,)), values.argmax(dim=1))
            taken.append(values[range(lanes), action])
            obs, reward, _, truncated, _ = envs.step(action.numpy())
            memory = next_memory * torch.tensor(~truncated)[:, None]  # a new episode forgets
            values, next_memory = policy(obs, memory)
            targets.append(torch.tensor(reward) + gamma * values.detach().amax(dim=1))

        target = torch.cat(targets)
        target -= target.mean()  # a shift changes no action's rank, and keeps the values small
        optimizer.zero_grad()
        ((torch.cat(taken) - target) ** 2).mean().backward()
        optimizer.step()
        schedule.step()
    return policy
