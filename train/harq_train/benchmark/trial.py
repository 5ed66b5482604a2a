"""`Trial`: what a learner is handed on the learning-speed track, and the meter behind it."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorWrapper

import harq_gym
from harq_gym import InputError
from harq_gym.envs import Hidden, Task
from harq_gym.interop import task_of
from harq_gym.link import Action
from harq_gym.link.records import State
from harq_gym.scoring import pending_value, regret

_RULES = ("rate", "max_rounds", "joint", "modulation", "decoding_spread", "show_snr", "rates")
_CHOICES = ("actions", "history", "max_episode_steps")


class Trial:
    """A learner is a function from a trial to a policy.

    Attributes:
        blocks: The budget, over all lanes of all environments. A step past it raises.
        seed: For the learner's own random numbers.
        rules: What a transmitter knows of its link: `env_id`, `rate`, `max_rounds` and the like.
    """

    def __init__(self, env_id: str, env_kwargs: Mapping[str, Any], blocks: int, seed: int) -> None:
        self.blocks, self.seed = blocks, seed
        self._scored_on = Task.from_arguments(env_id, **env_kwargs)
        self.rules = self._scored_on.describe("env_id", *_RULES)
        self._env_kwargs = dict(env_kwargs)
        # Apart from `seed`'s own stream, which a learner is likely to draw from.
        self._channels = np.random.SeedSequence(seed, spawn_key=(blocks, 0))
        self._meter = Meter(blocks, type(self._scored_on.encoding.first(1)))

    def make_env(self, lanes: int | None = None, **choices: Any) -> Any:
        """A Gymnasium environment, or with `lanes` a vector of them that resets in the same step.

        `choices` are `actions`, `history` and `max_episode_steps`. The policy is scored in the
        spaces of the last environment made. The trial seeds the channel, so `reset` ignores a seed.
        """
        for name in choices.keys() - _CHOICES:
            raise InputError(f"make_env takes lanes, {', '.join(_CHOICES)}; not {name}")
        env_id, arguments = self._scored_on.env_id, self._env_kwargs | choices
        env: Any
        if lanes is None:
            env = _Metered(gym.make(env_id, **arguments), self._meter)
        else:
            vector = gym.make_vec(
                env_id, lanes, autoreset_mode=AutoresetMode.SAME_STEP, **arguments
            )
            env = _MeteredVector(vector, self._meter)
        env.unwrapped.reset(seed=int(self._channels.spawn(1)[0].generate_state(1)[0]))
        self._meter.envs.append(env)
        self._scored_on = task_of(env)
        return env


class Meter:
    """Counts blocks, and keeps each one's true state and action until learning is over.

    Against the optimum a learner loses the regret of its actions, and what its pending packets were
    worth whenever a reset, a time limit or the end of learning throws them away.
    """

    def __init__(self, blocks: int, kind: type[Action]) -> None:
        self.blocks, self.used, self._kind = blocks, 0, kind
        self.envs: list[Any] = []
        self._sent = np.empty((len(State._fields) + 2 + len(kind._fields), blocks))
        self._discarded: list[Hidden] = []

    def step(self, env: Any, action: Any) -> tuple[Any, ...]:
        hidden: Hidden = env.unwrapped.hidden()
        if (after := self.used + len(hidden.last_snr)) > self.blocks:
            raise InputError(
                f"the learner stepped past its budget: {self.used:,} of {self.blocks:,} blocks "
                f"were used, and this step takes {len(hidden.last_snr):,}"
            )
        *result, info = env.step(action)
        columns = *hidden.state, *hidden[1:], *Action.of(info).repeated(1)
        self._sent[:, self.used : after], self.used = columns, after
        if "final_obs" in info:
            self._discard(env.unwrapped.hidden_at_truncation())
        return *result, _without_snr(info)

    def reset(self, env: Any, options: dict[str, Any] | None) -> tuple[Any, dict[str, Any]]:
        if options and "snr_db" in options:
            raise InputError("a learner cannot set snr_db: the channel is the benchmark's")
        hidden, emptied = env.unwrapped.hidden(), slice(None)
        if isinstance(env, gym.vector.VectorEnv):
            emptied = (options or {}).get("reset_mask", emptied)
        obs, info = env.reset(options=options)
        self._discard(hidden.take(emptied))
        return obs, _without_snr(info)

    def regret(self, task: Task) -> float:
        """Against the best continuous share, whichever encoding the learner chose."""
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
        if hidden.state.k1.any():
            self._discarded.append(hidden)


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
        return self._meter.step(self.env, action)


class _MeteredVector(VectorWrapper):
    def __init__(self, env: Any, meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        return self._meter.reset(self.env, options)

    def step(self, actions: Any) -> Any:
        return self._meter.step(self.env, actions)


def run_trial(
    learner: Callable[[Trial], Any],
    env_id: str,
    env_kwargs: Mapping[str, Any],
    blocks: int,
    seed: int,
) -> dict[str, Any]:
    """Let `learner` spend `blocks`, then score its policy and all that it did on the way."""
    trial, started = Trial(env_id, env_kwargs, blocks, seed), time.process_time()
    policy = learner(trial)
    cpu_seconds, task, meter = time.process_time() - started, trial._scored_on, trial._meter
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(f"the learner must return a policy, but it returned {policy!r}")
    score, lost = harq_gym.evaluate(policy, task), meter.regret(task)
    if unused := blocks - meter.used:  # or the way to no regret would be to send nothing
        lost += unused * max(harq_gym.solve(task.link).reward - score.reward, 0)
    return {
        "blocks": blocks,
        "blocks_used": meter.used,
        **{name: getattr(score, name) for name in ("throughput", "error", "exact", "method")},
        "regret": lost,
        "cpu_seconds": cpu_seconds,
    }
