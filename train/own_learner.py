"""A learner of your own, without SB3: average-reward Q-learning on a table.

cd train && harq-gym benchmark --out ../out/speed --agents own_learner:learn model-based
"""

from collections.abc import Callable
from typing import Any

import numpy as np

CELLS = 8  # to each entry of the observation
ACTIONS = np.array([-1, -0.6, -0.3, 0, 0.3, 0.6, 0.75, 1], np.float32)  # a drop, six shares, 1P


def cell(obs: np.ndarray) -> tuple[int, ...]:
    """Round the first four entries: both packets' rounds, and their AMIs or ACKs."""
    return tuple(min(int(entry * CELLS), CELLS - 1) for entry in obs[:4].tolist())


def learn(trial: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Send at most `trial.blocks` blocks, and return the policy that is to be scored."""
    env, rng = trial.make_env(actions="share"), np.random.default_rng(trial.seed)
    Q = np.zeros((CELLS,) * 4 + (len(ACTIONS),))
    Q[..., -1] = 0.1  # 1P wherever nothing is known
    visits, idle = np.zeros_like(Q), (0, 0, 0, 0)

    obs, _ = env.reset()
    for block in range(trial.blocks):
        state = cell(obs)
        explores = state != idle and rng.random() < 0.5 * (1 - block / trial.blocks)
        action = rng.integers(len(ACTIONS)) if explores else Q[state].argmax()
        obs, reward, _, truncated, _ = env.step(ACTIONS[[action]])
        target = reward + Q[cell(obs)].max() - Q[idle].max()
        visits[state][action] += 1
        Q[state][action] += (target - Q[state][action]) * 2 / (1 + visits[state][action])
        if truncated:
            obs, _ = env.reset()

    best = ACTIONS[Q.argmax(axis=-1)]
    return lambda obs: np.array([best[cell(obs)]])
