"""Step 3: running an adapted policy on many lanes, and adding up what each lane brings.

A *tap* lies on each bare environment. It sees the steps as they really are, whatever the wrappers
above it make of them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from harq_gym._runtime import Array
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.interop.steps.batches import rows_of, stacked, take
from harq_gym.interop.steps.unwrap import autoreset_mode
from harq_gym.interop.steps.wrappers import layers_of, offers_masks


class Rollout:
    """A policy that plays episode after episode on `envs`.

    Args:
        envs: A Gymnasium vector environment, for which the policy's wrappers must be folded in.
            Or a list of single environments, which are put inside copies of those wrappers.
        keys: The entries to add up, which the `info` of every step must have.
        seed: An integer or a generator, for the first reset and for the copies of the wrappers.
    """

    def __init__(
        self, actor: Adapted, envs: Any, keys: Sequence[str] = (), seed: Any = None
    ) -> None:
        rng = np.random.default_rng(seed)
        self._actor = actor
        self._names = ("steps", "reward", *keys)
        self._taps: list[Any]
        self._mask_makers: list[Callable[[], Any]] = []
        if isinstance(envs, VectorEnv):
            if (folded := actor.folded()) is None:
                raise ValueError("these wrappers are no mere maps, and need single environments")
            self._actor = folded
            self._taps = [_VectorTap(envs, keys, int(rng.integers(2**63)))]
            self._vectors = self._taps
        else:
            self._taps = [_Tap(env, keys, int(rng.integers(2**63))) for env in envs]
            wrapped = actor.wrapping.around(self._taps, rng)
            self._vectors = _as_vectors(wrapped)
            self._mask_makers = _mask_makers(wrapped) if actor.needs_masks else []
        self._clear_totals()
        self._obs = stacked([vector.reset() for vector in self._vectors], np.concatenate)
        self._starts = np.ones(len(rows_of(self._obs)), bool)
        self._memory = None

    def count(self, steps: int) -> dict[str, Array]:
        """Go on for so many steps. Return each lane's totals of "steps", "reward" and the keys.

        A step that only resets a lane is not counted, and one that a wrapper repeats counts twice.
        """
        self._clear_totals()
        for _ in range(steps):
            self._step()
        return {name: np.hstack([tap.totals[name] for tap in self._taps]) for name in self._names}

    def record(self, steps: int) -> tuple[Array, Array]:
        """Return the bare observations and actions by step and lane, until a lane starts anew."""
        for tap in self._taps:
            tap.seen = []
        for _ in range(steps):
            self._step()
            if self._starts.any():
                break
        whole_steps = list(zip(*(tap.seen for tap in self._taps), strict=False))
        observations = [np.concatenate([obs for obs, _ in step]) for step in whole_steps]
        actions = [np.concatenate([action for _, action in step]) for step in whole_steps]
        return np.array(observations), np.array(actions)

    def _clear_totals(self) -> None:
        for tap in self._taps:
            tap.totals = dict.fromkeys(self._names, tap.zero)

    def _step(self) -> None:
        allowed = [make() for make in self._mask_makers]
        masks = {"action_masks": np.vstack(allowed)} if allowed else {}
        actions, self._memory = self._actor(self._obs, self._memory, self._starts, **masks)
        if len(self._vectors) == 1:
            self._obs, _, self._starts, _ = self._vectors[0].step(actions)
            return
        width = len(self._starts) // len(self._vectors)
        results = []
        for index, vector in enumerate(self._vectors):
            lanes = slice(index * width, (index + 1) * width)
            obs, _, starts, _ = vector.step(take(actions, lanes))
            results.append((obs, starts))
        self._obs, self._starts = stacked(results, np.concatenate)


def _mask_makers(envs: Sequence[Any]) -> list[Callable[[], Any]]:
    """Return the outermost `action_masks` of each vector, or else those of its lanes."""
    makers: list[Callable[[], Any]] = []
    for env in envs:
        wrappers, core = layers_of(env)
        masking = list(filter(offers_masks, wrappers))
        makers += [masking[-1].action_masks] if masking else _mask_makers(core.envs)
    return makers


def _as_vectors(envs: list[Any]) -> list[Any]:
    """Return `envs` as vectors that reset and step as those of Stable-Baselines3 do.

    Their `step` gives the observations, the rewards, the lanes that start an episode, and `info`.
    """
    if isinstance(envs[0], gym.Env):
        return [_Singles(envs)]
    return [_GymnasiumVector(env) if isinstance(env, VectorEnv) else env for env in envs]


class _Singles:
    def __init__(self, envs: list[gym.Env[Any, Any]]) -> None:
        self._envs = envs

    def reset(self) -> Any:
        return stacked([env.reset()[0] for env in self._envs])

    def step(self, actions: Any) -> tuple[Any, None, Array, None]:
        observations = []
        starts = []
        for env, action in zip(self._envs, rows_of(actions), strict=True):
            obs, _, terminated, truncated, _ = env.step(action)
            starts.append(terminated or truncated)
            observations.append(env.reset()[0] if starts[-1] else obs)
        return stacked(observations), None, np.array(starts), None  # the taps have the rest


class _GymnasiumVector:
    def __init__(self, vector: Any) -> None:
        self._vector = vector
        self._mode = autoreset_mode(vector)
        self._ended = np.zeros(vector.num_envs, bool)

    def reset(self) -> Any:
        return self._vector.reset()[0]

    def step(self, actions: Any) -> tuple[Any, Array, Array, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self._vector.step(actions)
        ended_before = self._ended
        self._ended = terminated | truncated
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            obs, _ = self._vector.reset(options={"reset_mask": self._ended})
        starts = ended_before if self._mode is AutoresetMode.NEXT_STEP else self._ended
        return obs, reward, starts, info


class _VectorTap(_GymnasiumVector):
    def __init__(self, vector: Any, keys: Sequence[str], seed: int) -> None:
        super().__init__(vector)
        self.zero = np.zeros(vector.num_envs)
        self.totals: dict[str, Array] = {}
        self.seen: list[tuple[Array, Array]] | None = None
        self._keys = keys
        self._seed = seed

    def reset(self) -> Any:
        obs, _ = self._vector.reset(seed=self._seed)
        self._obs = np.array(obs)
        return obs

    def step(self, actions: Any) -> Any:
        if self.seen is not None:
            self.seen.append((self._obs, np.array(actions)))
        obs, reward, starts, info = super().step(actions)
        self._obs = np.array(obs)
        self._add(~starts, reward, info)
        if self._mode is not AutoresetMode.NEXT_STEP:  # the lanes that start have also just stepped
            self._add(starts, reward, info.get("final_info", info))
        return obs, reward, starts, info

    def _add(self, lanes: Array, reward: Array, info: dict[str, Any]) -> None:
        if lanes.any():
            figures = {"steps": lanes, "reward": reward} | {key: info[key] for key in self._keys}
            for name, figure in figures.items():
                self.totals[name] = self.totals[name] + np.where(lanes, figure, 0)


class _Tap(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], keys: Sequence[str], seed: int) -> None:
        super().__init__(env)
        self.zero = 0.0
        self.totals: dict[str, float] = {}
        self.seen: list[tuple[Array, Array]] | None = None
        self._keys = keys
        self._first_seed: int | None = seed

    def __getattr__(self, name: str) -> Any:
        """A user's wrapper may expect the bare environment right beneath it."""
        return getattr(self.env, name)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        # Only the first reset is seeded, whatever a wrapper asks for.
        obs, info = self.env.reset(seed=self._first_seed, options=options)
        self._first_seed = None
        self._obs = np.array([obs])
        return obs, info

    def step(self, action: Any) -> Any:
        if self.seen is not None:
            self.seen.append((self._obs, np.array([action])))
        obs, reward, terminated, truncated, info = self.env.step(action)
        self._obs = np.array([obs])
        self.totals["steps"] += 1
        self.totals["reward"] += float(reward)
        for key in self._keys:
            self.totals[key] += float(info[key])
        return obs, reward, terminated, truncated, info
