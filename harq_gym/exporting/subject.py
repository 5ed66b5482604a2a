"""`Subject`: a policy that is to be exported, with the environment that it acts in."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.envs.task import ARGUMENTS
from harq_gym.exporting.axes import link_axes, problem_axes
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.problems import adapted, is_problem, wrapping_of
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.interop.steps.classify import Classified, classify
from harq_gym.link.action import NO_RATE, RateAction
from harq_gym.link.modes import MODE_NAMES
from harq_gym.protocol.spaces import Encoding, observation_space, values_in
from harq_gym.scoring.evaluation import USUAL_SAMPLING
from harq_gym.scoring.general.estimating import estimated
from harq_gym.scoring.general.score import ProblemScore
from harq_gym.scoring.score import evaluate


def subject_of(policy: Any, env: Any) -> "Subject":
    """Adapt the policy to `env`. With None, take the environment that the policy itself knows."""
    if env is None:
        env = _home_of(policy)
    return _OnProblem(policy, env) if is_problem(env) else _OnLink(policy, env)


def _home_of(policy: Any) -> Any:
    homes = [getattr(policy, "_task", None), getattr(policy, "_definition", None)]
    if hasattr(policy, "get_env"):
        homes.append(policy.get_env())
    for home in homes:
        if home is not None:
            return home
    raise InputError("policy does not know its environment, so pass that as env")


class Subject(ABC):
    """A policy on a link or on a problem.

    Attributes:
        actor: The adapted policy, whose `wrapping` has the wrappers through which it acts.
        observation_space: That of the bare environment, as is `action_space`.
    """

    actor: Adapted
    observation_space: Any
    action_space: Any

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self.actor.wrapping.task.observation_names

    def classified(self) -> Classified:
        return classify(self.actor)

    def scores_beside(self, table: Any) -> tuple[Any, Any]:
        """Return the scores of a table, which needs no wrappers, and of the policy itself."""
        wrapping = self.actor.wrapping
        return self._score(table, wrapping.bare()), self._score(self.actor.policy, wrapping)

    @abstractmethod
    def _score(self, policy: Any, wrapping: Any) -> Any:
        """Do as `evaluate` does, on an environment that has been taken apart."""

    @abstractmethod
    def environment(self) -> dict[str, Any]:
        """Return the environment's id and arguments, for a file's metadata."""

    @abstractmethod
    def axes(self, points: int) -> list[Array]:
        """Return the values that a lookup table has for each entry of an observation."""

    @abstractmethod
    def in_words(self, obs: Array, actions: Array) -> dict[str, Array]:
        """Return, by name, columns that say what these rows mean in the environment's own units."""


class _OnLink(Subject):
    def __init__(self, policy: Any, env: Any) -> None:
        self._adapter = PolicyAdapter(policy, env)
        self._task = self._adapter.task
        self.actor = self._adapter.actor
        self.observation_space = self._task.observation_space()
        self.action_space = self._task.encoding.space()

    def classified(self) -> Classified:
        adapter = self._adapter.classified()
        return Classified(adapter.actor, adapter.kind)

    def _score(self, policy: Any, wrapping: Any) -> Any:
        return evaluate(policy, wrapping)

    def environment(self) -> dict[str, Any]:
        given = self._task.describe(*ARGUMENTS)
        arguments = {name: value for name, value in given.items() if value is not None}
        for name in arguments.keys() & {"snr_file", "snr_trace"}:
            # Neither the measurements nor the folders of this machine belong in a policy's file.
            is_file = isinstance(arguments[name], str | Path)
            arguments[name] = Path(arguments[name]).name if is_file else "an array"
        own_parts = [name for name, _ in self._task.link._handed_in]
        return {"env_id": self._task.env_id, "env_kwargs": arguments, "own_parts": own_parts}

    def axes(self, points: int) -> list[Array]:
        return link_axes(self._task, points)

    def in_words(self, obs: Array, actions: Array) -> dict[str, Array]:
        task = self._task
        k1, k2 = task.feedback.counters(obs).T
        sent = task.encoding.decode(actions, len(obs)).as_sent(k1, k2)
        columns = {"action.mode": np.take(MODE_NAMES, sent.mode), "action.p": sent.p}
        if isinstance(sent, RateAction):
            rates = np.take(task.link.packet_rates, sent.rate_index)
            columns["action.rate"] = np.where(sent.rate_index == NO_RATE, 0.0, rates)
        return columns


class _OnProblem(Subject):
    def __init__(self, policy: Any, env: Any) -> None:
        wrapping = wrapping_of(env)
        self._definition = wrapping.task
        self._encoding = Encoding(self._definition.actions)
        self.actor = adapted(policy, wrapping, deterministic=True)
        self.observation_space = observation_space(self._definition)
        self.action_space = self._encoding.space()

    def _score(self, policy: Any, wrapping: Any) -> Any:
        actor = adapted(policy, wrapping, deterministic=True)
        return ProblemScore(**vars(estimated(actor, USUAL_SAMPLING)))

    def environment(self) -> dict[str, Any]:
        return {"env_id": self._definition.env_id, "env_kwargs": self._definition.env_kwargs}

    def axes(self, points: int) -> list[Array]:
        return problem_axes(self._definition, points)

    def in_words(self, obs: Array, actions: Array) -> dict[str, Array]:
        definition = self._definition
        names = [f"state.{name}" for name in definition.observation_names]
        names += [f"action.{name}" for name in definition.actions.names]
        values = [*values_in(definition, obs).T, *self._encoding.decode(actions, (len(obs),)).T]
        return dict(zip(names, values, strict=True))
