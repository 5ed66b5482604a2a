"""`Trial`: what a learner is handed on the learning-speed track, and `run_trial`."""

import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

import harq_gym
from harq_gym import InputError
from harq_gym.envs import Task
from harq_gym.interop import Stack, home_of, stack_of, task_of
from harq_train.benchmark.meter import Meter

_RULES = ("rate", "max_rounds", "joint", "modulation", "decoding_spread", "show_snr", "rates")
_CHOICES = ("actions", "history", "max_episode_steps", "autoreset_mode")


class Trial:
    """A learner is a function from a trial to a policy, or to a policy and its environment.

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

        `choices` are `actions`, `history`, `max_episode_steps` and, for a vector, `autoreset_mode`.
        Wrapping a vector in one of Gymnasium's observation wrappers changes that to next-step,
        which they need. The trial seeds the channel, so `reset` ignores a seed.
        """
        for name in choices.keys() - _CHOICES:
            raise InputError(f"make_env takes lanes, {', '.join(_CHOICES)}; not {name}")
        env_id, arguments = self._scored_on.env_id, self._env_kwargs | choices
        env: Any
        if lanes is None:
            env = gym.make(env_id, **arguments)
        else:
            arguments.setdefault("autoreset_mode", AutoresetMode.SAME_STEP)
            env = gym.make_vec(env_id, lanes, **arguments)
        env.unwrapped.reset(seed=int(self._channels.spawn(1)[0].generate_state(1)[0]))
        self._scored_on = task_of(env)
        return self._meter.around(env)

    def _scored_through(self, policy: Any, env: Any) -> Stack:
        """The trial's link and episodes, with the spaces and the wrappers that the policy has.

        Those are `env`'s if the learner returned one, or else those that an SB3 model was trained
        in, or else the bare spaces of the last environment made.
        """
        standard = Stack(self._scored_on)
        own = home_of(policy) if env is None else stack_of(env)
        if own is None:
            self._warn_of_wrappers_left_out()
            return standard
        task = replace(standard.task, actions=own.task.actions, history=own.task.history)
        return replace(standard, task=task, lanes=own.lanes, outer=own.outer, vector=own.vector)

    def _warn_of_wrappers_left_out(self) -> None:
        with suppress(InputError):  # nothing was reset, or not through a wrapper
            if wrappers := stack_of(self._meter.outermost).wrappers:
                warnings.warn(
                    f"the learner trained through {type(wrappers[-1]).__name__}, but its policy "
                    "is scored without that; return (policy, env) to be scored through env",
                    stacklevel=4,
                )


def run_trial(
    learner: Callable[[Trial], Any],
    env_id: str,
    env_kwargs: Mapping[str, Any],
    blocks: int,
    seed: int,
) -> dict[str, Any]:
    """Let `learner` spend `blocks`, then score its policy and all that it did on the way.

    The learner returns a policy, or `(policy, env)` if the policy acts through the wrappers of
    `env`. A Stable-Baselines3 model is scored through the wrappers that it was trained in.
    """
    trial, started = Trial(env_id, env_kwargs, blocks, seed), time.process_time()
    learned = learner(trial)
    cpu_seconds, task, meter = time.process_time() - started, trial._scored_on, trial._meter
    policy, env = learned if isinstance(learned, tuple) and len(learned) == 2 else (learned, None)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(f"the learner must return a policy, but it returned {policy!r}")
    score = harq_gym.evaluate(policy, trial._scored_through(policy, env))
    lost = meter.regret(task)
    if unused := blocks - meter.used:  # or the way to no regret would be to send nothing
        lost += unused * max(harq_gym.solve(task.link).reward - score.reward, 0)
    return {
        "blocks": blocks,
        "blocks_used": meter.used,
        **{name: getattr(score, name) for name in ("throughput", "error", "exact", "method")},
        "regret": lost,
        "cpu_seconds": cpu_seconds,
    }
