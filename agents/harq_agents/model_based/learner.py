"""Acting on the optimum of an estimated link.

The agent is handed the rules as plain values and builds its own link from them, so the true fading
and mean SNR are out of its reach.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from scipy.special import expit
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor

import harq_gym
from harq_agents.model_based.estimate import Histogram, estimate_snrs
from harq_agents.model_based.readings import read_blocks
from harq_agents.rounds import LearnsInRounds
from harq_gym import InputError, Link
from harq_gym.envs import ARGUMENTS, MULTI_BIT, Task
from harq_gym.link import SNR_DB_LIMITS, Action, Measured

_RULES = ("rate", "max_rounds", "joint", "modulation", "decoding_spread", "loss_penalty", "actions")
_ESTIMATED = ("snr_db", "fading", "fading_shape", "snr_file", "snr_column", "snr_unit")
_GRID_WHILE_LEARNING = harq_gym.Grid(24, 24, graded=True)
# Of logit p. The next packet then gets too little to decode, so its AMI shows even a high SNR.
_PROBES = (-1.0, 3.0)


def rules_of(task: Task) -> dict[str, Any]:
    """What the agent may know of `task`. An argument that its model has no place for is refused."""
    others = [name for name in ARGUMENTS if name not in _RULES + _ESTIMATED]
    plain = Task(Link()).describe(*others)
    for name, value in task.describe(*others).items():
        if value != plain[name]:
            raise InputError(
                f"model-based cannot take {name}: it models SNRs that are independent, of one "
                "law, and read from exact AMIs. Leave it out, or use fitted-q"
            )
    return task.describe(*_RULES)


class EstimatePolicy(BasePolicy):
    """The optimum for `estimate`, or conventional HARQ until there is one. Only that is stored."""

    def __init__(
        self, observation_space: spaces.Box, action_space: spaces.Space[Any], rules: dict[str, Any]
    ) -> None:
        super().__init__(observation_space, action_space)
        self.rules = Task.from_arguments(MULTI_BIT, **rules)
        self.believe(None)

    def believe(self, estimate: Histogram | None) -> None:
        self.estimate = estimate
        self._solved: dict[harq_gym.Grid | None, Any] = {}

    def act(self, obs: np.ndarray, grid: harq_gym.Grid | None = None) -> np.ndarray:
        if grid not in self._solved:
            self._solved[grid] = self._solve(grid)
        return self._solved[grid].predict(obs)[0]

    def _solve(self, grid: harq_gym.Grid | None) -> Any:
        if self.estimate is None:
            return harq_gym.conventional_policy(self.rules)
        law = self.estimate.law()
        snr_db = np.clip(10 * math.log10(law.mean()), *SNR_DB_LIMITS)
        link = self.rules.link.replace(snr_db=snr_db).with_parts(fading=law)
        # A smooth estimate gains nothing from a finer grid. One of few values has steps to find.
        tolerance = None if grid or isinstance(law, Measured) else math.inf
        return harq_gym.solve(replace(self.rules, link=link), grid, tolerance=tolerance).policy

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return torch.from_numpy(self.act(observation.numpy()))

    def get_extra_state(self) -> Tensor:
        return torch.tensor(np.array(self.estimate or []))

    def set_extra_state(self, state: Tensor) -> None:
        self.believe(Histogram(*state.numpy()) if len(state) else None)


class ModelBased(LearnsInRounds):
    """It probes for `learning_starts` blocks, and estimates anew each time the blocks double."""

    policy: EstimatePolicy

    def _round(self, steps: int) -> int:
        return (steps // max(self.recipe["learning_starts"], 1)).bit_length()

    def _explore(self, obs: np.ndarray) -> np.ndarray:
        encoding = self.policy.rules.encoding
        where, which, whether = torch.rand(3, len(obs), dtype=torch.float64).numpy()
        modes = np.take(encoding.joint_modes, (which * len(encoding.joint_modes)).astype(int))
        actions = encoding.encode(Action(modes, expit(np.interp(where, (0, 1), _PROBES))))
        if self.policy.estimate is not None:
            waning = math.sqrt(self.recipe["learning_starts"] / self.num_timesteps)
            greedy = whether >= self.recipe["epsilon"] * waning
            actions[greedy] = self.policy.act(obs, _GRID_WHILE_LEARNING)[greedy]
        return actions

    def _fit(
        self, obs: np.ndarray, actions: np.ndarray, rewards: np.ndarray, next_obs: np.ndarray
    ) -> None:
        rules = self.policy.rules
        actions = actions.reshape(len(obs), *rules.encoding.shape)
        self.policy.believe(estimate_snrs(read_blocks(rules, obs, actions, rewards, next_obs)))
        if self.num_timesteps >= self.recipe["steps"]:
            self.policy.act(obs[:1])  # the last solve is part of what learning costs
