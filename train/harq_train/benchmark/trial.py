"""`Trial`: what the benchmark hands to a learner, and `run_trial`."""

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
from harq_gym._runtime import checks
from harq_gym.envs import Task
from harq_gym.interop import Stack, home_of, stack_of, task_of
from harq_gym.registry import NAMED_TASKS, id_of, name_in, without_task_id
from harq_gym.scoring import has_values, reference_for
from harq_train.benchmark.defaults import FINAL_BUDGET
from harq_train.benchmark.meter import Meter
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.runs import gap_closed

_RULES = (
    "rate", "max_rounds", "joint", "modulation", "decoding_spread", "show_snr", "rates",
    "harq_processes", "csi_delay", "csi_period", "cqi_table",
)  # fmt: skip
_CHOICES = ("actions", "history", "max_episode_steps", "autoreset_mode")


class Trial:
    """A learner is a function from a trial to a policy, or to a policy and its environment.

    Attributes:
        blocks: The budget, over all lanes of all environments. A step past it raises.
        seed: For the learner's own random numbers.
        rules: What a transmitter knows of its link: `env_id`, `rate`, `max_rounds` and the like,
            and `max_outage`, which is the task's limit on packet loss or None.
    """

    def __init__(
        self,
        env_id: str,
        env_kwargs: Mapping[str, Any],
        blocks: int,
        seed: int,
        regret: bool = True,
    ) -> None:
        self.blocks = checks.integer("blocks", blocks, 0, 10**12)
        self.seed = checks.integer("seed", seed, 0, 2**128)
        name = name_in(env_id)
        if name and env_kwargs:
            raise InputError(f"{env_id} fixes its arguments, so env_kwargs must be left out")
        env_id, self._env_kwargs = without_task_id(env_id, env_kwargs)
        self._scored_on = task = Task.from_arguments(env_id, **self._env_kwargs)
        max_outage = NAMED_TASKS[name].max_outage if name else None
        self.rules = task.describe("env_id", *_RULES) | {"max_outage": max_outage}
        # Apart from `seed`'s own stream, which a learner is likely to draw from.
        self._channels = np.random.SeedSequence(seed, spawn_key=(blocks, 0))
        self._keeps_states = regret and max_outage is None and has_values(Task(task.link))
        self._meter = Meter(
            self.blocks, type(task.encoding.first(1)) if self._keeps_states else None
        )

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

    def _regret(self, mean_reward: float, reference: dict[str, Any] | None) -> float | None:
        """Return what learning lost. Unused blocks count as sent by a policy with `mean_reward`.

        Without that last rule, the way to no regret would be to send nothing.
        """
        meter, task = self._meter, self._scored_on
        unused = self.blocks - meter.used
        if self._keeps_states:
            lost = meter.regret(task)
            best = harq_gym.solve(task.link).reward if unused else 0.0
        elif reference or not reference_for(task).lacks_best:
            best = reference["best"] if reference else harq_gym.solve(task).reward
            lost = meter.used * best - meter.earned
        else:
            return None
        return lost + unused * max(best - mean_reward, 0)


def run_trial(
    learner: Callable[[Trial], Any],
    env_id: str,
    env_kwargs: Mapping[str, Any] | None = None,
    blocks: int = FINAL_BUDGET,
    seed: int = 0,
    *,
    regret: bool = True,
) -> dict[str, Any]:
    """Let a learner spend a budget of blocks, then score its policy and what it lost on the way.

    Args:
        learner: A function of a `Trial`. It returns a policy, or `(policy, env)` if the policy acts
            through the wrappers of `env`. A Stable-Baselines3 model is scored through the wrappers
            that it was trained in.
        env_id: A task's id, such as "harq/k2-ts-10db-v0", or the id of an environment.
        env_kwargs: With the id of an environment, its arguments.
        blocks: The budget.
        seed: Of the channel. The learner gets it too, as `trial.seed`.
        regret: Whether to find the regret. That can take 100 bytes and microseconds for each block.

    Returns:
        A dictionary. `throughput`, `outage`, `error`, `exact` and `method` are those of
        `harq_gym.evaluate`. It also has `blocks`, `blocks_used`, `regret`, and the `cpu_seconds`
        and `wall_seconds` of learning. For a task it has `gap_closed`, on the scale of the
        published results. That is None if the policy loses more packets than the task allows.

    Example:
        >>> from harq_train.benchmark import run_trial
        >>> def always_1p(trial):  # it learns nothing
        ...     return lambda obs: [1.0]
        >>> result = run_trial(always_1p, "harq/k2-ts-10db-v0", blocks=100)
        >>> print(f"{result['throughput']:.3f} {result['gap_closed']:z.0%}")
        1.863 0%
    """
    if env_id in NAMED_TASKS:
        raise InputError(f"env_id must be an id: that of this task is {id_of(env_id)!r}")
    trial = Trial(env_id, env_kwargs or {}, blocks, seed, checks.flag("regret", regret))
    wall, cpu = time.perf_counter(), time.process_time()
    learned = learner(trial)
    wall_seconds = time.perf_counter() - wall
    cpu_seconds = time.process_time() - cpu

    policy, env = learned if isinstance(learned, tuple) and len(learned) == 2 else (learned, None)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(f"the learner must return a policy, but it returned {policy!r}")
    score = harq_gym.evaluate(policy, trial._scored_through(policy, env))
    name = name_in(env_id)
    reference = Published().references()[name] if name else None
    result = {
        "blocks": trial.blocks,
        "blocks_used": trial._meter.used,
        **{
            key: getattr(score, key) for key in ("throughput", "outage", "error", "exact", "method")
        },
        "regret": trial._regret(score.reward, reference) if regret else None,
        "cpu_seconds": cpu_seconds,
        "wall_seconds": wall_seconds,
    }
    return result | {"gap_closed": gap_closed(result, reference)} if reference else result
