"""`Trial`: what the benchmark hands to a learner, on a link or on a problem."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np

import harq_gym
from harq_gym import InputError
from harq_gym._runtime import checks
from harq_gym.any_task import Definition, task_for
from harq_gym.envs import Task
from harq_gym.interop import ProblemWrapping, Stack, home_of, stack_of, wrapping_of
from harq_gym.registry import name_in, without_task_id
from harq_gym.scoring import has_values, reference_for
from harq_train.benchmark.defaults import MOST_BLOCKS, MOST_BLOCKS_WITH_REGRET
from harq_train.benchmark.lookout import Lookout
from harq_train.benchmark.meter import Meter
from harq_train.benchmark.metered_envs import (
    MeteredEnv,
    MeteredProblemEnv,
    MeteredProblemVectorEnv,
    MeteredVectorEnv,
)


class Trial(ABC):
    """A learner is a function from a trial to a policy, or to a policy and its environment.

    Attributes:
        blocks: The budget, over all lanes of all environments. A step past it raises.
        seed: For the learner's own random numbers.
        rules: What a transmitter knows of its link: `env_id`, `rate`, `max_rounds` and the like,
            and `max_outage`, which is the task's limit on packet loss or None.
    """

    rules: dict[str, Any]
    _choices: ClassVar[tuple[str, ...]] = ("max_episode_steps", "autoreset_mode")
    _reserved: object  # what the learner may step only through `make_env`

    def __init__(self, env_kwargs: dict[str, Any], meter: Meter, seed: int) -> None:
        self.blocks = meter.blocks
        self.seed = checks.integer("seed", seed, 0, 2**128)
        self._env_kwargs = env_kwargs
        # Apart from `seed`'s own stream, which a learner is likely to draw from.
        self._channels = np.random.SeedSequence(seed, spawn_key=(self.blocks, 0))
        self._meter = meter
        self._lookout = Lookout()

    def __deepcopy__(self, memo: Any) -> Self:
        """Gymnasium copies each `spec`, which holds the trial. A copy would repeat its channels."""
        return self

    def make_env(self, lanes: int | None = None, **choices: Any) -> Any:
        """A Gymnasium environment as from `gym.make`, or with `lanes` as from `gym.make_vec`.

        `choices` are `max_episode_steps`, for a vector `autoreset_mode`, and on any link but the
        deadline link `actions` and `history`. The trial seeds the channel, so `reset` ignores a
        seed.
        """
        for name in choices.keys() - self._choices:
            raise InputError(f"make_env takes lanes, {', '.join(self._choices)}; not {name}")
        spec = replace(
            gym.spec(self.rules["env_id"]),
            entry_point=partial(self._made, False),
            vector_entry_point=partial(self._made, True),
        )
        arguments = self._env_kwargs | choices
        if lanes is None:
            return gym.make(spec, **arguments)
        return gym.make_vec(spec, lanes, **arguments)

    def _made(self, is_vector: bool, /, **arguments: Any) -> Any:
        """The entry point of the trial's environments, which `env.spec.make()` calls too."""
        env = self._metered(is_vector, arguments)
        if env is None:
            raise InputError(f"a learner may choose only {', '.join(self._choices)}")
        env.start(seed=int(self._channels.spawn(1)[0].generate_state(1)[0]))
        return env

    @abstractmethod
    def _metered(self, is_vector: bool, arguments: dict[str, Any]) -> Any:
        """Return a new environment, or None if the arguments change more than a learner may."""

    @abstractmethod
    def _scored_through(self, policy: Any, env: Any) -> Any:
        """The trial's link and episodes, with the spaces and the wrappers that the policy has.

        Those are `env`'s if the learner returned one, or else those that an SB3 model was trained
        in, or else the bare spaces of the last environment made.
        """

    @abstractmethod
    def _regret(self, mean_reward: float, reference: dict[str, Any] | None) -> float | None:
        """Return what learning lost. Unused blocks count as sent by a policy with `mean_reward`.

        Without that last rule, the way to no regret would be to send nothing.
        """

    def _regret_of_rewards(self, mean_reward: float, best: float) -> float:
        meter = self._meter
        unused = meter.blocks - meter.used
        return meter.used * best - meter.earned + unused * max(best - mean_reward, 0)

    def _refuse_wrappers_left_out(self) -> None:
        """The policy may need them, or may do their work itself. Only the learner knows which."""
        self._lookout.search()
        if name := self._lookout.wrapper:
            raise InputError(
                f"the learner trained through {name}, so it must say which env its policy acts "
                "in: return (policy, env), or (policy, env.unwrapped) if it needs no wrapper"
            )


class _OnLink(Trial):
    _choices = ("actions", "history", *Trial._choices)
    _RULES = (
        "env_id", "rate", "max_rounds", "joint", "modulation", "decoding_spread", "show_snr",
        "rates", "harq_processes", "csi_delay", "csi_period", "cqi_table", "max_outage",
    )  # fmt: skip

    def __init__(
        self, task: Task, env_kwargs: dict[str, Any], blocks: int, seed: int, regret: bool
    ) -> None:
        keeps_states = regret and task.max_outage is None and has_values(Task(task.link))
        meter = Meter(blocks, type(task.encoding.first(1)) if keeps_states else None)
        super().__init__(env_kwargs, meter, seed)
        self.rules = task.describe(*self._RULES)
        self._reserved = task.link
        self._scored_on = task

    def _metered(self, is_vector: bool, arguments: dict[str, Any]) -> Any:
        kind = MeteredVectorEnv if is_vector else MeteredEnv
        env = kind(self._scored_on.env_id, self._meter, self._lookout, **arguments)
        if _as_seen_by(env.task, self._scored_on) != env.task:
            return None
        self._scored_on = env.task
        return env

    def _scored_through(self, policy: Any, env: Any) -> Stack:
        standard = Stack(self._scored_on, may_set_snr=False)
        own = home_of(policy) if env is None else stack_of(env)
        if own is None:
            self._refuse_wrappers_left_out()
            return standard
        task = _as_seen_by(own.task, standard.task)
        return replace(standard, task=task, lanes=own.lanes, outer=own.outer, vector=own.vector)

    def _regret(self, mean_reward: float, reference: dict[str, Any] | None) -> float | None:
        meter = self._meter
        task = self._scored_on
        if meter.keeps_states:
            for env in self._lookout.stepped.values():
                env.finish()
            unused = meter.blocks - meter.used
            best = harq_gym.solve(task.link).reward if unused else 0.0
            return meter.regret(task) + unused * max(best - mean_reward, 0)
        if not reference and reference_for(task).lacks_best:
            return None
        best = reference["best"] if reference else harq_gym.solve(task).reward
        return self._regret_of_rewards(mean_reward, best)


def _as_seen_by(own: Task, standard: Task) -> Task:
    """Return the standard task with all that a learner may choose taken from its own."""
    return replace(standard, actions=own.actions, history=own.history)


class _OnProblem(Trial):
    _RULES = ("rate", "deadline", "joint", "combining", "max_outage")

    def __init__(
        self, definition: Definition, env_kwargs: dict[str, Any], blocks: int, seed: int
    ) -> None:
        super().__init__(env_kwargs, Meter(blocks, None), seed)
        known = {name: definition.env_kwargs[name] for name in self._RULES}
        self.rules = {"env_id": definition.env_id, **known, "max_cost": definition.max_cost}
        self._reserved = self._definition = definition

    def _metered(self, is_vector: bool, arguments: dict[str, Any]) -> Any:
        of_problem = self._definition.env_kwargs.keys()
        given = {name: arguments.pop(name) for name in arguments.keys() & of_problem}
        if given != self._env_kwargs:
            return None
        kind = MeteredProblemVectorEnv if is_vector else MeteredProblemEnv
        return kind(self._meter, self._lookout, problem=self._definition, **arguments)

    def _scored_through(self, policy: Any, env: Any) -> ProblemWrapping:
        standard = wrapping_of(self._definition)
        own = ProblemWrapping.home_of(policy) if env is None else wrapping_of(env)
        if own is None:
            self._refuse_wrappers_left_out()
            return standard
        return replace(standard, lanes=own.lanes, outer=own.outer, vector=own.vector)

    def _regret(self, mean_reward: float, reference: dict[str, Any] | None) -> float:
        best = reference["best_reward"] if reference else harq_gym.solve(self._definition).reward
        return self._regret_of_rewards(mean_reward, best)


def new_trial(
    env_id: str, env_kwargs: Mapping[str, Any], blocks: int, seed: int, regret: bool = True
) -> Trial:
    blocks = checks.integer("blocks", blocks, 0, MOST_BLOCKS)
    if name_in(env_id) and env_kwargs:
        raise InputError(f"{env_id} fixes its arguments, so env_kwargs must be left out")
    env_id, arguments = without_task_id(env_id, env_kwargs)
    task = task_for(env_id, **arguments)
    if isinstance(task, Definition):
        return _OnProblem(task, arguments, blocks, seed)
    if regret and blocks > MOST_BLOCKS_WITH_REGRET:
        raise InputError(
            f"blocks must be at most {MOST_BLOCKS_WITH_REGRET:,}, as the regret needs a record "
            f"of each; got {blocks:,}. With regret=False the limit is {MOST_BLOCKS:,}"
        )
    return _OnLink(task, arguments, blocks, seed, regret)
