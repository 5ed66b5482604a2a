"""An SB3 algorithm that keeps its blocks and, after each round of them, fits them all."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.vec_env import VecEnv


class LearnsInRounds(BaseAlgorithm):
    """Rounds end at step counts that the recipe fixes, however `learn` is called.

    So a resumed run repeats an unbroken one, and no run passes its budget by a whole rollout.
    """

    def __init__(
        self,
        policy: type[BasePolicy],
        env: VecEnv,
        recipe: Any = None,
        policy_kwargs: dict[str, Any] | None = None,
        device: Any = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(policy, env, 0.0, policy_kwargs, device=device, support_multi_env=True)
        self.recipe = recipe
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        spaces = self.observation_space, self.action_space
        self.policy = self.policy_class(*spaces, **self.policy_kwargs)
        size = min(self.recipe["buffer_size"], self.recipe["steps"] + self.n_envs)
        self.replay_buffer = ReplayBuffer(size, *spaces, "cpu", self.n_envs, False, False)

    @abstractmethod
    def _round(self, steps: int) -> int:
        """The number of the round that is under way after so many steps."""

    @abstractmethod
    def _explore(self, obs: np.ndarray) -> np.ndarray:
        """An action for each lane."""

    @abstractmethod
    def _fit(
        self, obs: np.ndarray, actions: np.ndarray, rewards: np.ndarray, next_obs: np.ndarray
    ) -> None:
        """Learn from the blocks that are kept, one to a row."""

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str = "run",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        until, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        callback.on_training_start(locals(), globals())
        callback.on_rollout_start()
        while self.num_timesteps < until:
            before = self.num_timesteps
            self._send_block()
            ends_run = before < self.recipe["steps"] <= self.num_timesteps
            if ends_run or self._round(self.num_timesteps) != self._round(before):
                callback.on_rollout_end()
                self._fit(*self._kept_blocks())
                self._n_updates += 1
                callback.on_rollout_start()
            if not callback.on_step():
                break
        callback.on_training_end()
        return self

    def _send_block(self) -> None:
        assert self.env is not None
        obs: Any = self._last_obs
        actions = self._explore(obs)
        after: Any
        after, rewards, dones, _ = self.env.step(actions)
        self.replay_buffer.add(obs, after, actions, rewards, dones, [])
        self._last_obs, self.num_timesteps = after, self.num_timesteps + self.n_envs

    def _kept_blocks(self) -> list[np.ndarray]:
        kept = self.replay_buffer
        columns = kept.observations, kept.actions, kept.rewards, kept.next_observations
        return [column[: kept.size()].reshape(-1, *column.shape[2:]) for column in columns]
