"""A plain torch learner for any task: deep Q-learning on many lanes, with no replay buffer.

cd train && harq-gym benchmark --out ../out/torch --agents torch_learner:learn --track both
"""

from typing import Any

import numpy as np
import torch
from torch import nn


class GreedyPolicy:
    """A plain function would do too, but `predict` gets many lanes at once, which is quicker."""

    def __init__(self, Q: nn.Module) -> None:
        self.Q = Q

    def predict(self, obs: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        return self.Q(torch.tensor(obs)).argmax(dim=-1).numpy(), None


def learn(
    trial: Any, gamma: float = 0.8, learning_rate: float = 0.01, epsilon: float = 0.5
) -> GreedyPolicy:
    """Send at most `trial.blocks` blocks, and return the policy. `--set` changes the settings."""
    torch.manual_seed(trial.seed)
    lanes = max(int(trial.blocks**0.5 / 2), 1)  # parallel copies of the link
    envs = trial.make_env(lanes, actions="discrete", max_episode_steps=-1)
    entries, actions = envs.single_observation_space.shape[0], envs.single_action_space.n
    Q = nn.Sequential(nn.Linear(entries, 64), nn.ReLU(), nn.Linear(64, actions))
    optimizer = torch.optim.Adam(Q.parameters(), learning_rate)
    updates = trial.blocks // lanes
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, updates)

    obs = torch.tensor(envs.reset()[0])
    for _ in range(updates):
        values = Q(obs)
        explores = torch.rand(lanes) < epsilon
        action = torch.where(explores, torch.randint(actions, (lanes,)), values.argmax(dim=1))
        next_obs, reward, *_ = envs.step(action.numpy())
        obs = torch.tensor(next_obs)

        target = torch.tensor(reward) + gamma * Q(obs).detach().amax(dim=1)
        target -= target.mean()  # a shift changes no action's rank, and keeps the values small
        loss = ((values[range(lanes), action] - target) ** 2).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

    return GreedyPolicy(Q)
