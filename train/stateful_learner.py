"""A policy with state in its attributes: a table that also reads a running mean.

On `hidden-snr-k2-ts`, how often a packet is pending tells of the hidden mean SNR.

cd train && harq-gym benchmark --out ../out/table --agents stateful_learner:learn --steps 1e6 \
    --tasks hidden-snr-k2-ts
"""

from typing import Any

import numpy as np

CELLS = 6  # for the head's accumulated mutual information, and for the running mean
ACTIONS = np.array([-1, -0.6, -0.3, 0, 0.3, 0.6, 1], np.float32)  # a drop, five shares, 1P


class RunningMeanTable:
    """The benchmark calls `reset` before each episode, and then shows it every observation."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.rounds, self.ami = names.index("rounds_head"), names.index("ami_head")
        self.Q = np.zeros((2, CELLS, CELLS, len(ACTIONS)))
        self.reset()

    def reset(self) -> None:
        self.blocks = 0
        self.mean_pending = 0.0

    def observe(self, obs: np.ndarray) -> tuple[int, int, int]:
        """Take in one observation, and return its place in the table."""
        is_pending = int(obs[self.rounds] > 0)
        self.blocks += 1
        self.mean_pending += (is_pending - self.mean_pending) / self.blocks
        return is_pending, cell(obs[self.ami]), cell(self.mean_pending)

    def __call__(self, obs: np.ndarray) -> np.ndarray:
        return ACTIONS[[self.Q[self.observe(obs)].argmax()]]


def cell(fraction: float) -> int:
    return min(int(fraction * CELLS), CELLS - 1)


def learn(trial: Any, gamma: float = 0.7, epsilon: float = 0.2) -> RunningMeanTable:
    """Q-learning, with steps that shrink as each entry's visits grow."""
    env, rng = trial.make_env(actions="share"), np.random.default_rng(trial.seed)
    policy = RunningMeanTable(env.unwrapped.observation_names)
    Q, visits = policy.Q, np.zeros_like(policy.Q)

    state = policy.observe(env.reset()[0])
    for _ in range(trial.blocks):
        action = rng.integers(len(ACTIONS)) if rng.random() < epsilon else Q[state].argmax()
        obs, reward, _, truncated, _ = env.step(ACTIONS[[action]])
        next_state = policy.observe(obs)
        visits[state][action] += 1
        error = reward + gamma * Q[next_state].max() - Q[state][action]
        Q[state][action] += error / visits[state][action] ** 0.75
        state = next_state
        if truncated:
            policy.reset()
            state = policy.observe(env.reset()[0])
    return policy
