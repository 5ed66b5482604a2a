"""Learn offline from conventional HARQ's noisy data, and hold the critic against the true values.

The learner is relative Q-learning, which discounts nothing. So its critic estimates the very
numbers that `Solution.q_values` gives, once the value of the start is taken off. A discounted
critic would estimate others. It needs the extra `datasets`.
"""

import argparse
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
import torch
from torch import nn

import harq_gym
from harq_gym.plots import style

BATCH = 1024


@dataclass
class Args:
    steps: int = field(default=200_000, metadata={"help": "blocks in the dataset"})
    epsilon: float = field(default=0.5, metadata={"help": "the chance of a random action"})
    updates: int = field(default=6000, metadata={"help": "gradient steps"})
    seed: int = field(default=0, metadata={"help": "of the data and of the learner"})
    picture: str = field(default="critic.png", metadata={"help": "where to draw the critic"})


class Critic(nn.Module):
    """Q for each discrete action. Called on observations, it is the greedy policy."""

    def __init__(self, entries: int, actions: int) -> None:
        super().__init__()
        hidden = [nn.Linear(entries, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU()]
        self.Q = nn.Sequential(*hidden, nn.Linear(64, actions))
        self.start = torch.zeros(entries)  # nothing is pending

    def forward(self, obs: torch.Tensor) -> torch.Tensor:
        return self.Q(obs).argmax(dim=-1)

    def start_value(self) -> torch.Tensor:
        """All actions are the same at the start, so their mean is the surest estimate."""
        return self.Q(self.start).mean()


def learn(dataset: Any, updates: int) -> Critic:
    episodes = list(dataset)
    obs = torch.tensor(np.concatenate([each.observations[:-1] for each in episodes]))
    next_obs = torch.tensor(np.concatenate([each.observations[1:] for each in episodes]))
    actions = torch.tensor(np.concatenate([each.actions for each in episodes]))
    rewards = torch.tensor(np.concatenate([each.rewards for each in episodes])).float()

    critic = Critic(obs.shape[1], dataset.action_space.n)
    optimizer = torch.optim.Adam(critic.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, updates)
    for _ in range(updates):
        rows = torch.randint(len(obs), (BATCH,))
        with torch.no_grad():
            # The value of the start settles on the mean reward, and so takes the discount's place.
            ahead = critic.Q(next_obs[rows]).amax(dim=1) - critic.start_value()
            is_start = torch.all(next_obs[rows] == critic.start, dim=1)
            target = rewards[rows] + torch.where(is_start, 0.0, ahead)
        values = critic.Q(obs[rows])[torch.arange(BATCH), actions[rows]]
        optimizer.zero_grad()
        nn.functional.mse_loss(values, target).backward()
        optimizer.step()
        schedule.step()
    return critic


def draw(critic: Critic, env: Any, path: Path) -> None:
    """Draw Q against the head's share, for three heads that have failed once."""
    best = harq_gym.solve(env)
    actions = [1, *range(2, env.action_space.n), 0]  # from a drop to the whole block
    shares = [env.unwrapped.decode(action)[1] for action in actions]
    with style.styled():
        figure = style.new_figure(9, 3.6)
        panels = figure.subplots(1, 3, sharey=True)
        for panel, ami in zip(panels, (0.3, 0.6, 0.9), strict=True):
            obs = torch.tensor([0.5, 0.0, ami, 0.0])
            true = best.q_values([obs.tolist()] * len(actions), actions)
            learned = (critic.Q(obs) - critic.start_value())[actions].detach()
            panel.plot(shares, true, color=style.INK, label="true")
            panel.plot(shares, learned, "o", color=style.VERMILION, label="critic")
            panel.set(title=f"head's AMI: {ami:.0%} of R", xlabel="head's share p")
        panels[0].set_ylabel("relative Q (bits per channel use)")
        panels[0].legend()
        figure.suptitle("An offline critic against the true Q-values, both undiscounted")
        style.save(figure, path)


def main(args: Args) -> None:
    env = gym.make("MultiPacketHARQ-v0", max_rounds=2, actions="discrete")
    name = f"{args.steps}-steps-{args.epsilon:g}-noise-seed-{args.seed}".replace(".", "_")
    dataset_id = f"harq/conventional-{name}-v0"
    if dataset_id not in minari.list_local_datasets():
        teacher = harq_gym.conventional_policy(env)
        options: dict[str, Any] = {"steps": args.steps, "epsilon": args.epsilon, "seed": args.seed}
        harq_gym.collect(teacher, env, dataset_id=dataset_id, **options)
    dataset = minari.load_dataset(dataset_id)

    torch.manual_seed(args.seed)
    critic = learn(dataset, args.updates)
    in_data = np.concatenate([episode.rewards for episode in dataset]).mean()
    print(f"the data   throughput {in_data:.4f}")
    print("learned   ", harq_gym.evaluate(critic, dataset.recover_environment()))
    draw(critic, env, Path(args.picture))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for item in fields(Args):
        text = f"{item.metadata['help']} (default: {item.default})"
        flag = "--" + item.name.replace("_", "-")
        parser.add_argument(flag, type=type(item.default), default=item.default, help=text)
    try:
        main(Args(**vars(parser.parse_args())))
    except ValueError as error:
        parser.error(str(error))
