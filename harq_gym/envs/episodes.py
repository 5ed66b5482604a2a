"""Gymnasium's vector interface over lanes that never terminate: seeds, time limit and autoreset."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from harq_gym._runtime import Array, InputError, checks

MAX_LANES = 2**20
_NO_LIMIT = sys.maxsize // 2
_DISABLED = AutoresetMode.DISABLED  # looking it up in the enum takes a thirtieth of a step


class VectorOfEpisodes(VectorEnv[Array, Array, Array]):
    """A subclass supplies the lanes, which have a `stream`, a `restart` and a `step`.

    `reset(seed=s)` feeds all lanes from one generator, so runs with different seeds share no
    channel. With a list of seeds, lane i sees the SNRs of a single environment seeded `seed[i]`.

    Its subclasses take:
        max_episode_steps: Blocks until truncation; None or -1 for no limit.
        autoreset_mode: A `gymnasium.vector.AutoresetMode` or its value. The default, next-step,
            spends a step with reward 0 on each reset, which lowers a mean over steps.
    """

    _lanes: Any = None
    _recorder: Any = None

    def _new_lanes(self, rngs: Sequence[np.random.Generator]) -> Any:
        raise NotImplementedError

    def _before_autoreset(self, truncated: Array) -> None:
        """A subclass may look at the lanes that a same-step autoreset is about to restart."""

    def _set_up_episodes(
        self, num_envs: int, max_episode_steps: int | None, autoreset_mode: AutoresetMode | str
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_LANES)
        self._limit = _NO_LIMIT
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1, _NO_LIMIT)
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}

    def _set_up_spaces(self, observations: gym.spaces.Box, actions: gym.Space[Any]) -> None:
        self.single_observation_space = observations
        self.single_action_space = actions
        self.observation_space = batch_space(observations, self.num_envs)
        self.action_space = batch_space(actions, self.num_envs)

        self._obs = np.zeros((self.num_envs, *observations.shape), np.float32)
        self._no_lane = np.zeros(self.num_envs, bool)
        # One clock and a deadline per lane, so that an ordinary step touches no counter array.
        self._clock = 0
        self._deadlines = np.full(self.num_envs, self._limit)
        self._first_deadline = self._limit

    @property
    def max_episode_steps(self) -> int | None:
        return None if self._limit == _NO_LIMIT else self._limit

    @property
    def has_ended(self) -> Array:
        """Whether each lane's episode is over. Under next-step autoreset it rests for a step."""
        return self._deadlines <= self._clock

    def _reset(
        self,
        seed: int | Sequence[int | None] | None,
        options: dict[str, Any] | None,
        empty_info: Mapping[str, Any],
        means: Array | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        if options and "reset_mask" in options:
            mask = self._checked_mask(options["reset_mask"], seed)
        else:
            mask = np.ones(self.num_envs, bool)
            self._seed(int(seed) if isinstance(seed, np.integer) else seed)
            if self._recorder:
                self._recorder.clear()
        obs = self._obs.copy()
        self._restart(mask, obs, means)
        self._obs = obs.copy()
        info: dict[str, Any] = {}
        for key, value in empty_info.items():
            info |= {key: np.full(self.num_envs, value), f"_{key}": self._no_lane.copy()}
        return obs, info

    def _seed(self, seed: int | Sequence[int | None] | None) -> None:
        if isinstance(seed, Sequence | np.ndarray):
            seeds = np.asarray(seed).tolist()
            if len(seeds) != self.num_envs:
                raise InputError(f"seed must be one integer or a list of {self.num_envs}")
            if any(lane_seed is not None for lane_seed in seeds):
                rngs = [np_random(lane_seed)[0] for lane_seed in seeds]
                self._lanes = self._new_lanes(rngs)
                self.np_random = rngs[0]
        else:
            super().reset(seed=seed)
        if self._lanes is None or self._lanes.stream.rngs[0] is not self.np_random:
            self._lanes = self._new_lanes([self.np_random])

    def _checked_mask(self, mask: Any, seed: Any) -> Array:
        if self._lanes is None:
            raise gym.error.ResetNeeded("call reset() without a reset_mask first")
        if not isinstance(mask, np.ndarray) or mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a bool array of shape ({self.num_envs},)")
        if seed is not None:
            raise InputError("seed cannot go with reset_mask: the other lanes' channels run on")
        return mask

    def _restart(self, mask: Array, obs: Array, means: Array | None = None) -> None:
        obs[mask] = self._lanes.restart(mask, means)
        self._deadlines[mask] = self._clock + self._limit
        self._first_deadline = int(self._deadlines.min())

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._lanes is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        resting = None
        if self._clock >= self._first_deadline:
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded(
                    "reset truncated lanes with options={'reset_mask': ...}"
                )
            resting = self.has_ended

        obs, reward, info = self._lanes.step(actions, resting)
        self._clock += 1
        terminated = self._no_lane.copy()
        truncated = self._no_lane.copy()
        if self._recorder:
            self._recorder.add(info)
        if self._clock >= self._first_deadline:
            truncated = self._deadlines == self._clock
            self._autoreset(obs, reward, truncated, info)
        # A partial reset returns the other lanes' observations, which the caller may have edited.
        self._obs = obs.copy() if self.autoreset_mode is _DISABLED else obs
        return obs, reward, terminated, truncated, info

    def _autoreset(self, obs: Array, reward: Array, truncated: Array, info: dict[str, Any]) -> None:
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            overdue = self._deadlines < self._clock
            self._restart(overdue, obs)
            reward[overdue] = 0.0
            for values in info.values():
                values[overdue] = 0
        elif self.autoreset_mode is AutoresetMode.SAME_STEP:
            final_obs = np.full(self.num_envs, None, object)
            for lane in np.flatnonzero(truncated):
                final_obs[lane] = obs[lane].copy()
            final_info = {key: values * truncated for key, values in info.items()}
            info.update(final_obs=final_obs, _final_obs=truncated.copy())
            info.update(final_info=final_info, _final_info=truncated.copy())
            self._before_autoreset(truncated)
            self._restart(truncated, obs)
