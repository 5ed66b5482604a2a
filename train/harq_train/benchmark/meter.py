"""The meter behind a trial, which counts a learner's blocks and what they cost it."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorObservationWrapper, VectorWrapper

from harq_gym import InputError
from harq_gym.envs import Hidden, Task
from harq_gym.link import Action, Array
from harq_gym.link.records import State
from harq_gym.scoring import pending_value, regret


class Meter:
    """Counts blocks, and keeps each one's true state and action until learning is over.

    Against the optimum a learner loses the regret of its actions, and what its pending packets were
    worth whenever a reset, a time limit or the end of learning throws them away.

    Args:
        kind: That of the link's actions, or None to keep no states and count only the rewards.
    """

    def __init__(self, blocks: int, kind: type[Action] | None) -> None:
        self.blocks, self.used, self._kind = blocks, 0, kind
        self.earned = 0.0
        self.envs: list[Any] = []
        self._sent = np.empty((len(State._fields) + 2 + len(kind._fields), blocks) if kind else 0)
        self._discarded: list[Hidden] = []
        #: The outermost wrapper through which the learner last reset an environment.
        self.outermost: Any = None

    def around(self, env: Any) -> Any:
        """A single or vector environment whose blocks are counted here."""
        is_vector = isinstance(env, gym.vector.VectorEnv)
        self.envs.append(_MeteredVector(env, self) if is_vector else _Metered(env, self))
        return self.envs[-1]

    def step(self, env: Any, action: Any, resting: Array) -> tuple[Any, ...]:
        """Lanes that are `resting` spend this step on a reset, and send no block."""
        sent = int(np.sum(~resting))
        if self.used + sent > self.blocks:
            raise InputError(
                f"the learner stepped past its budget: {self.used:,} of {self.blocks:,} blocks "
                f"were used, and this step takes {sent:,}"
            )
        before: Hidden | None = env.unwrapped.hidden() if self._kind else None
        obs, reward, terminated, truncated, info = env.step(action)
        if before:
            self._keep(env, before, info, resting)
        self.used += sent
        self.earned += float(np.sum(reward))
        return obs, reward, terminated, truncated, _without_snr(info)

    def _keep(self, env: Any, before: Hidden, info: dict[str, Any], resting: Array) -> None:
        hidden = before.take(~resting)
        action = Action.of(info).repeated(1).take(~resting)
        blocks = slice(self.used, self.used + action.size)
        self._sent[:, blocks] = *hidden.state, *hidden[1:], *action
        if resting.any():
            self._discard(before.take(resting))
        if "final_obs" in info:
            self._discard(env.unwrapped.hidden_at_truncation())

    def reset(self, env: Any, options: dict[str, Any] | None) -> tuple[Any, dict[str, Any]]:
        if options and "snr_db" in options:
            raise InputError("a learner cannot set snr_db: the channel is the benchmark's")
        hidden, emptied = env.unwrapped.hidden(), slice(None)
        if isinstance(env, gym.vector.VectorEnv):
            emptied = (options or {}).get("reset_mask", emptied)
        obs, info = env.reset(options=options)
        self.outermost = _outermost_resetting()
        self._discard(hidden.take(emptied))
        return obs, _without_snr(info)

    def regret(self, task: Task) -> float:
        """Against the best continuous share, whichever encoding the learner chose."""
        assert self._kind
        if not self.used:
            return 0.0
        state, (last_snr, mean), (mode, p, *rate) = np.split(
            self._sent[:, : self.used].copy(), [len(State._fields), -len(self._kind._fields)]
        )
        sent = self._kind._make([mode.astype(np.int64), p, *np.array(rate, np.int64)])
        task = Task(task.link)
        of_actions = regret(task, Hidden(State(*state), last_snr, mean), sent)
        left = Hidden.joined([*self._discarded, *(env.unwrapped.hidden() for env in self.envs)])
        return float(of_actions.sum() + pending_value(task, left).sum())

    def _discard(self, hidden: Hidden) -> None:
        if self._kind and hidden.state.k1.any():
            self._discarded.append(hidden)


def _outermost_resetting() -> Any:
    """An environment has no hold on its wrappers, but they are on the stack as it resets."""
    frame: Any = sys._getframe(1)
    while frame.f_back and frame.f_back.f_code.co_name == "reset":
        frame = frame.f_back
    return frame.f_locals.get("self")


def _without_snr(info: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_snr(value) if isinstance(value, dict) else value
        for key, value in info.items()
        if key not in ("snr", "_snr")
    }


class _Metered(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        return self._meter.reset(self.env, options)

    def step(self, action: Any) -> Any:
        return self._meter.step(self.env, action, resting=np.zeros(1, bool))


class _MeteredVector(VectorWrapper):
    def __init__(self, env: Any, meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter
        self._resting = np.zeros(env.num_envs, bool)

    @property
    def metadata(self) -> dict[str, Any]:
        """Gymnasium's observation wrappers read this as they wrap, and refuse a same-step reset.

        So for such a wrapper the lanes change over to next-step resets.
        """
        caller = sys._getframe(1)
        is_wrapping = caller.f_code.co_name == "__init__"
        if is_wrapping and isinstance(caller.f_locals.get("self"), VectorObservationWrapper):
            lanes: Any = self.unwrapped
            lanes.autoreset_mode = lanes.metadata["autoreset_mode"] = AutoresetMode.NEXT_STEP
        return self.env.metadata

    @metadata.setter
    def metadata(self, metadata: dict[str, Any]) -> None:
        self.env.metadata = metadata

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        obs, info = self._meter.reset(self.env, options)
        self._resting = self._resting & ~np.asarray((options or {}).get("reset_mask", True))
        return obs, info

    def step(self, actions: Any) -> Any:
        obs, reward, terminated, truncated, info = self._meter.step(
            self.env, actions, self._resting
        )
        if self.env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP:
            self._resting = truncated.copy()
        return obs, reward, terminated, truncated, info
