"""Stable-Baselines3's `VecEnv` over the native vector environment."""

import time
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from harq_agents.recipes import checked_env_id
from harq_gym import InputError
from harq_gym._runtime import checks
from harq_gym.envs import MAX_LANES
from harq_gym.link import Array
from harq_gym.registry import without_task_id


def make_vec_env(env_id: str, lanes: int, seed: int | None = None, **env_kwargs: Any) -> VecEnv:
    """Many copies of an environment for Stable-Baselines3, stepped by one compiled call.

    Args:
        env_id: The id of an environment, or of a benchmark task.
        lanes: The number of copies.
        seed: Different seeds share no channel.
        **env_kwargs: Arguments of `gym.make`.

    Returns:
        A `VecEnv`. So that a step costs no Python work per lane, `infos` are empty until
        truncation, when they hold `terminal_observation`, `TimeLimit.truncated` and Monitor's
        `episode`. Its `last_info` holds the last step's `info` as arrays.

    Example:
        >>> harq_agents.make_vec_env("MultiPacketHARQ-v0", 256, seed=0, snr_db=12).reset().shape
        (256, 4)
    """
    env_id, env_kwargs = without_task_id(env_id, env_kwargs)
    native = gym.make_vec(
        checked_env_id(env_id),
        checks.integer("lanes", lanes, 1, MAX_LANES),
        vectorization_mode="vector_entry_point",
        autoreset_mode=AutoresetMode.SAME_STEP,
        **env_kwargs,
    )
    adapter = NativeVecEnv(native)
    adapter.seed(seed)
    return adapter


def _fresh_infos(lanes: int) -> list[dict[str, Any]]:
    """Wrappers write into these, so no two are one. `map` keeps the loop out of Python."""
    return list(map(dict.copy, repeat({}, lanes)))


def _for_all_lanes(by_lane: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """SB3's `set_options` gives each lane a dictionary, and the native reset takes one."""
    if any(options.keys() != by_lane[0].keys() for options in by_lane):
        raise InputError("options must name the same things for every lane")
    return {name: [options[name] for options in by_lane] for name in by_lane[0]}


class NativeVecEnv(VecEnv):
    def __init__(self, native: gym.vector.VectorEnv) -> None:
        self.native = native
        lanes = native.num_envs
        super().__init__(lanes, native.single_observation_space, native.single_action_space)
        self.metadata["render_fps"] = native.metadata["render_fps"]
        self.last_info: dict[str, Any] = {}
        self._next_seed: int | None = None
        self._returns = np.zeros(lanes)
        self._length = 0
        self._created = time.time()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_native" in stored:  # its name in the pickles of 0.1.0
            stored["native"] = stored.pop("_native")
        vars(self).update(stored)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """One generator feeds all lanes: SB3's seed + lane would give runs 0 and 1 one channel."""
        self._next_seed = None if seed is None else checks.integer("seed", seed, 0, 2**128)
        return [self._next_seed] * self.num_envs

    def reset(self) -> Array:
        options = _for_all_lanes(self._options)
        self._options = [{} for _ in range(self.num_envs)]
        obs, _ = self.native.reset(seed=self._next_seed, options=options)
        self._next_seed = None
        self._returns = np.zeros(self.num_envs)
        self._length = 0
        return obs

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, _, truncated, info = self.native.step(self._actions)
        self._returns += rewards
        self._length += 1
        self.last_info = info.get("final_info", info)
        # The lanes start together and never terminate, so they are all truncated together.
        infos = (
            self._end_episodes(info["final_obs"]) if truncated[0] else _fresh_infos(self.num_envs)
        )
        return obs, rewards.astype(np.float32), truncated, infos

    def _end_episodes(self, final_obs: Array) -> list[dict[str, Any]]:
        seconds = round(time.time() - self._created, 6)
        infos = [
            {
                "terminal_observation": obs,
                "TimeLimit.truncated": True,
                "episode": {"r": total, "l": self._length, "t": seconds},
            }
            for obs, total in zip(final_obs, self._returns.tolist(), strict=True)
        ]
        self._returns = np.zeros(self.num_envs)
        self._length = 0
        return infos

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self.native.render()
        return frames or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.native, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(
            f"{attr_name} cannot be set: pass it to make_vec_env, or use set_options for snr_db"
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        checks.choice("method_name", method_name, ("encode", "decode"))  # the rest act on all lanes
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        # `evaluate_policy` asks this to learn whether `info["episode"]` will be there.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]
