"""`Trial`: what the benchmark hands to a learner, and `run_trial`."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import gymnasium as gym
import numpy as np

import harq_gym
from harq_gym import InputError
from harq_gym._runtime import checks
from harq_gym.envs import Task, reserving
from harq_gym.interop import Stack, home_of, stack_of
from harq_gym.registry import NAMED_TASKS, id_of, name_in, without_task_id
from harq_gym.scoring import has_values, reference_for
from harq_train.benchmark.defaults import FINAL_BUDGET, MOST_BLOCKS, MOST_BLOCKS_WITH_REGRET
from harq_train.benchmark.lookout import Lookout
from harq_train.benchmark.meter import Meter
from harq_train.benchmark.metered_envs import Metered, MeteredEnv, MeteredVectorEnv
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
        self.blocks = checks.integer("blocks", blocks, 0, MOST_BLOCKS)
        if regret and self.blocks > MOST_BLOCKS_WITH_REGRET:
            raise InputError(
                f"blocks must be at most {MOST_BLOCKS_WITH_REGRET:,}, as the regret needs a record "
                f"of each; got {self.blocks:,}. With regret=False the limit is {MOST_BLOCKS:,}"
            )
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
        keeps_states = regret and max_outage is None and has_values(Task(task.link))
        self._meter = Meter(self.blocks, type(task.encoding.first(1)) if keeps_states else None)
        self._lookout = Lookout()

    def __deepcopy__(self, memo: Any) -> Self:
        """Gymnasium copies each `spec`, which holds the trial. A copy would repeat its channels."""
        return self

    def make_env(self, lanes: int | None = None, **choices: Any) -> Any:
        """A Gymnasium environment as from `gym.make`, or with `lanes` as from `gym.make_vec`.

        `choices` are `actions`, `history`, `max_episode_steps` and, for a vector, `autoreset_mode`.
        The trial seeds the channel, so `reset` ignores a seed.
        """
        for name in choices.keys() - _CHOICES:
            raise InputError(f"make_env takes lanes, {', '.join(_CHOICES)}; not {name}")
        spec = replace(
            gym.spec(self._scored_on.env_id),
            entry_point=partial(self._made, MeteredEnv),
            vector_entry_point=partial(self._made, MeteredVectorEnv),
        )
        arguments = self._env_kwargs | choices
        if lanes is None:
            return gym.make(spec, **arguments)
        return gym.make_vec(spec, lanes, **arguments)

    def _made(self, kind: type[Metered], /, **arguments: Any) -> Any:
        """The entry point of the trial's environments, which `env.spec.make()` calls too."""
        env = kind(self._scored_on.env_id, self._meter, self._lookout, **arguments)
        if _as_seen_by(env.task, self._scored_on) != env.task:
            raise InputError(f"a learner may choose only {', '.join(_CHOICES)}")
        env.start(seed=int(self._channels.spawn(1)[0].generate_state(1)[0]))
        self._scored_on = env.task
        return env

    def _scored_through(self, policy: Any, env: Any) -> Stack:
        """The trial's link and episodes, with the spaces and the wrappers that the policy has.

        Those are `env`'s if the learner returned one, or else those that an SB3 model was trained
        in, or else the bare spaces of the last environment made.
        """
        standard = Stack(self._scored_on, may_set_snr=False)
        own = home_of(policy) if env is None else stack_of(env)
        if own is None:
            self._refuse_wrappers_left_out()
            return standard
        task = _as_seen_by(own.task, standard.task)
        return replace(standard, task=task, lanes=own.lanes, outer=own.outer, vector=own.vector)

    def _refuse_wrappers_left_out(self) -> None:
        """The policy may need them, or may do their work itself. Only the learner knows which."""
        self._lookout.search()
        if name := self._lookout.wrapper:
            raise InputError(
                f"the learner trained through {name}, so it must say which env its policy acts "
                "in: return (policy, env), or (policy, env.unwrapped) if it needs no wrapper"
            )

    def _regret(self, mean_reward: float, reference: dict[str, Any] | None) -> float | None:
        """Return what learning lost. Unused blocks count as sent by a policy with `mean_reward`.

        Without that last rule, the way to no regret would be to send nothing.
        """
        meter = self._meter
        task = self._scored_on
        unused = meter.blocks - meter.used
        if meter.keeps_states:
            for env in self._lookout.stepped.values():
                env.finish()
            lost = meter.regret(task)
            best = harq_gym.solve(task.link).reward if unused else 0.0
        elif reference or not reference_for(task).lacks_best:
            best = reference["best"] if reference else harq_gym.solve(task).reward
            lost = meter.used * best - meter.earned
        else:
            return None
        return lost + unused * max(best - mean_reward, 0)


def _as_seen_by(own: Task, standard: Task) -> Task:
    """Return the standard task with all that a learner may choose taken from its own."""
    return replace(standard, actions=own.actions, history=own.history)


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
            that it was trained in. Any other learner that uses wrappers must return the pair.
        env_id: A task's id, such as "harq/k2-ts-10db-v0", or the id of an environment.
        env_kwargs: With the id of an environment, its arguments.
        blocks: The budget: at most 25 million, or with `regret=False` at most 10^12.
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
    wall = time.perf_counter()
    cpu = time.process_time()
    with reserving(trial._scored_on.link):
        learned = learner(trial)
    wall_seconds = time.perf_counter() - wall - trial._lookout.seconds
    cpu_seconds = time.process_time() - cpu - trial._lookout.seconds

    policy, env = learned if isinstance(learned, tuple) and len(learned) == 2 else (learned, None)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(f"the learner must return a policy, but it returned {policy!r}")
    score = harq_gym.evaluate(policy, trial._scored_through(policy, env))
    name = name_in(env_id)
    reference = Published().references()[name] if name else None
    result = {
        "blocks": trial._meter.blocks,
        "blocks_used": trial._meter.used,
        **{
            key: getattr(score, key) for key in ("throughput", "outage", "error", "exact", "method")
        },
        "regret": trial._regret(score.reward, reference) if regret else None,
        "cpu_seconds": cpu_seconds,
        "wall_seconds": wall_seconds,
    }
    return result | {"gap_closed": gap_closed(result, reference)} if reference else result
