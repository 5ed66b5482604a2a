"""Step 3: running an adapted policy on many lanes, and adding up what each lane brings.

`Player` is the loop that asks the policy and steps the environments. `Rollout` adds a *tap* to each
bare environment, which sees the steps as they really are, whatever the wrappers make of them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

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
    """

    def __init__(
        self, actor: Adapted, envs: Any, keys: Sequence[str] = (), seed: int | None = None
    ) -> None:
        rng = np.random.default_rng(seed)
        self._names = ("steps", "reward", *keys)
        self._taps: list[Any]
        if isinstance(envs, VectorEnv):
            folded = actor.folded()
            if folded is None:
                raise ValueError("these wrappers are no mere maps, and need single environments")
            self._taps = [_VectorTap(envs, keys, int(rng.integers(2**63)))]
            self._player = Player(folded, self._taps)
        else:
            self._taps = [_Tap(env, keys, int(rng.integers(2**63))) for env in envs]
            self._player = Player(actor, actor.wrapping.around(self._taps, rng))

    def count(self, steps: int) -> dict[str, Array]:
        """Go on for so many steps. Return each lane's totals of "steps", "reward" and the keys.

        A step that only resets a lane is not counted, and one that a wrapper repeats counts twice.
        """
        for tap in self._taps:
            tap.totals[:] = 0
        for _ in range(steps):
            self._player.step()
        return dict(zip(self._names, np.hstack([tap.totals for tap in self._taps]), strict=True))

    def record(self, steps: int) -> tuple[Array, Array]:
        """Return the bare observations and actions by step and lane, until a lane starts anew."""
        for tap in self._taps:
            tap.seen = []
        for _ in range(steps):
            self._player.step()
            if self._player.starts.any():
                break
        whole_steps = zip(*(tap.seen for tap in self._taps), strict=False)
        return stacked([stacked(lanes, np.concatenate) for lanes in whole_steps])


class _Tap(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], keys: Sequence[str], seed: int) -> None:
        super().__init__(env)
        self.totals = np.zeros((2 + len(keys), 1))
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
        self.totals[:, 0] += [1, float(reward), *(info[key] for key in self._keys)]
        return obs, reward, terminated, truncated, info


class _VectorTap(VectorWrapper):
    def __init__(self, envs: VectorEnv[Any, Any, Any], keys: Sequence[str], seed: int) -> None:
        super().__init__(envs)
        self.totals = np.zeros((2 + len(keys), envs.num_envs))
        self.seen: list[tuple[Array, Array]] | None = None
        self._keys = keys
        self._first_seed: int | None = seed
        self._resets_late = autoreset_mode(envs) is AutoresetMode.NEXT_STEP
        self._resting = np.zeros(envs.num_envs, bool)  # the lanes that the next step only resets

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        obs, info = self.env.reset(seed=self._first_seed, options=options)
        self._first_seed = None
        self._obs = np.array(obs)
        return obs, info

    def step(self, actions: Any) -> Any:
        if self.seen is not None:
            self.seen.append((self._obs, np.array(actions)))
        obs, reward, terminated, truncated, info = self.env.step(actions)
        self._obs = np.array(obs)
        ended = terminated | truncated
        if "final_info" in info:  # these lanes were reset in the same step
            self._add(ended, reward, info["final_info"])
            self._add(~ended, reward, info)
        else:
            self._add(~self._resting, reward, info)
        self._resting = ended & self._resets_late
        return obs, reward, terminated, truncated, info

    def _add(self, lanes: Array, reward: Array, info: dict[str, Any]) -> None:
        if lanes.any():
            self.totals += np.where(lanes, [lanes, reward, *(info[key] for key in self._keys)], 0)


class Player:
    """Resets `envs`, and steps them by a policy's actions. A lane whose episode ends starts anew.

    Args:
        envs: Single environments, or vectors of one width from Gymnasium or Stable-Baselines3.

    Attributes:
        starts: Whether each lane's present observation is the first of an episode.
    """

    def __init__(self, actor: Adapted, envs: list[Any]) -> None:
        self._actor = actor
        if isinstance(envs[0], gym.Env):
            self._vectors: list[Any] = [_Singles(envs)]
        elif isinstance(envs[0], VectorEnv):
            self._vectors = [_GymnasiumVector(vector) for vector in envs]
        else:
            self._vectors = envs
        self._mask_makers = _mask_makers(envs) if actor.needs_masks else []
        self._obs = stacked([vector.reset() for vector in self._vectors], np.concatenate)
        self._memory = None
        self.starts = np.ones(len(rows_of(self._obs)), bool)

    def step(self) -> None:
        allowed = [make() for make in self._mask_makers]
        masks = {"action_masks": np.vstack(allowed)} if allowed else {}
        actions, self._memory = self._actor(self._obs, self._memory, self.starts, **masks)
        width = len(self.starts) // len(self._vectors)
        results = []
        for index, vector in enumerate(self._vectors):
            lanes = slice(index * width, (index + 1) * width)
            obs, _, starts, _ = vector.step(take(actions, lanes))
            results.append((obs, starts))
        self._obs, self.starts = stacked(results, np.concatenate) if results[1:] else results[0]


def _mask_makers(envs: Sequence[Any]) -> list[Callable[[], Any]]:
    """Return the outermost `action_masks` of each vector, or else those of its lanes."""
    makers: list[Callable[[], Any]] = []
    for env in envs:
        wrappers, core = layers_of(env)
        masking = list(filter(offers_masks, wrappers))
        makers += [masking[-1].action_masks] if masking else _mask_makers(core.envs)
    return makers


class _Singles:
    """Single environments side by side.

    This class and the next have the `reset` and `step` of a vector of Stable-Baselines3. In place
    of the lanes that are done, `step` gives those that start, and it gives no reward or `info`.
    """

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
        return stacked(observations), None, np.array(starts), None


class _GymnasiumVector:
    def __init__(self, vector: Any) -> None:
        self._vector = vector
        self._mode = autoreset_mode(vector)
        self._ended = np.zeros(vector.num_envs, bool)

    def reset(self) -> Any:
        return self._vector.reset()[0]

    def step(self, actions: Any) -> tuple[Any, None, Array, None]:
        obs, _, terminated, truncated, _ = self._vector.step(actions)
        ended_before = self._ended
        self._ended = terminated | truncated
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            obs, _ = self._vector.reset(options={"reset_mask": self._ended})
        starts = ended_before if self._mode is AutoresetMode.NEXT_STEP else self._ended
        return obs, None, starts, None
