"""A solved table, or a mixture of two, as a policy for the problem's environments."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, Record, Stored
from harq_gym.interop.remembering import Remembering
from harq_gym.mdp.general.grid import StateGrid
from harq_gym.mdp.general.lookup import Choices, Lookup, Rule
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.spaces import Encoding, observation_space, observations_of, values_in

# No plain seed gives this stream. An environment with the same one would tell the policy its luck.
_OWN_STREAM = np.random.SeedSequence(0, spawn_key=(3,))


class LookupPolicy(Stored, Remembering):
    """It has Stable-Baselines3's `predict`.

    A mixture draws one of its tables anew in each step, even if `predict` is asked to be
    deterministic: either table alone would break the limit on cost, or earn less.

    Args:
        tables: Each with its probability. They read some or all of the observed variables.
    """

    def __init__(self, definition: Definition, tables: Sequence[tuple[float, Lookup]]) -> None:
        self._definition = definition
        self._tables = [(float(chance), table) for chance, table in tables]
        self._encoding = Encoding(definition.actions)
        self._rng = np.random.default_rng(_OWN_STREAM)
        self.observation_space = observation_space(definition)
        self.action_space = self._encoding.space()

    @property
    def probabilities(self) -> list[float]:
        """Of each table: [1.0], unless it is a mixture."""
        return [chance for chance, _ in self._tables]

    def choices(self, obs: Array) -> Choices:
        """Return each table's probability, and its members of the action space for these rows."""
        definition = self._definition
        _check_observations(obs, definition)
        states = np.zeros((len(obs), len(definition.state)))
        states[:, definition.observed] = values_in(definition, obs)
        return [
            (chance, self._encoding.encode(table.at(states[:, table.observed])))
            for chance, table in self._tables
        ]

    def _predict(
        self, obs: Array, state: Any, starts: Array, deterministic: bool
    ) -> tuple[Any, Any]:
        members = np.array([members for _, members in self.choices(obs)])
        if len(members) == 1:
            return members[0], None
        drawn = self._rng.choice(len(members), len(obs), p=self.probabilities)
        return members[drawn, np.arange(len(obs))], None

    def _record(self) -> Record:
        tables = [
            (chance, *table._replace(grid=tuple(table.grid)))  # type: ignore[arg-type]
            for chance, table in self._tables
        ]
        return {"definition": self._definition, "tables": tables, "rng": self._rng}

    def _restore(self, record: Record) -> None:
        tables = [
            (chance, Lookup(observed, StateGrid(*grid), *rest))
            for chance, observed, grid, *rest in record["tables"]
        ]
        LookupPolicy.__init__(self, record["definition"], tables)
        self._rng = record["rng"]


class LookupWithMemory(Stored, Remembering):
    """A `LookupPolicy` that also reads the last observation, which it keeps as its `state`.

    Args:
        tables: They read the observed variables of `definition.with_memory`.
    """

    def __init__(self, definition: Definition, tables: Sequence[tuple[float, Lookup]]) -> None:
        self._definition = definition
        self._lookup = LookupPolicy(definition.with_memory, tables)
        self.observation_space = observation_space(definition)
        self.action_space = self._lookup.action_space

    def choices(self, obs: Array) -> Choices:
        """As `LookupPolicy.choices`, for observations that have the memory appended."""
        return self._lookup.choices(obs)

    def _predict(
        self, obs: Array, state: Any, starts: Array, deterministic: bool
    ) -> tuple[Any, Any]:
        _check_observations(obs, self._definition)
        memory = obs[:, self._definition.can_be_remembered]
        last = memory if state is None else np.where(starts[:, None], memory, state)
        actions, _ = self._lookup._predict(np.hstack([obs, last]), None, starts, deterministic)
        return actions, memory

    def _record(self) -> Record:
        return self._lookup._record() | {"definition": self._definition}

    def _restore(self, record: Record) -> None:
        LookupWithMemory.__init__(self, record["definition"], [])
        self._lookup._restore(record | {"definition": self._definition.with_memory})


def _check_observations(obs: Array, definition: Definition) -> None:
    if obs.shape[1] != len(definition.observed) or np.isnan(obs).any():
        raise InputError(
            f"observation must be {len(definition.observed)} numbers, as the env gives them"
        )


def rule_of(definition: Definition, choices: Callable[[Array], Choices]) -> Rule:
    """Return a policy as a model asks it. It meets the very observations that an agent would."""
    encoding = Encoding(definition.actions)

    def rule(states: Array) -> Choices:
        chosen = choices(observations_of(definition, states))
        return [(chance, encoding.decode(members, (len(states),))) for chance, members in chosen]

    return rule
