"""The Gymnasium environments of any problem."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from harq_gym._runtime import Array, InputError, Stored, checks
from harq_gym.envs.episodes import VectorOfEpisodes
from harq_gym.envs.reservation import refuse_if_reserved
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.lanes import ProblemLanes
from harq_gym.protocol.rendering import RENDER_METADATA, rendered
from harq_gym.protocol.spaces import Encoding, encoding_of, observation_space, values_in
from harq_gym.protocol.variables import values_by_name

__all__ = ["ProblemEnv", "ProblemVectorEnv"]

_ONE_LANE = np.ones(1, bool)


class ActsOnProblem(Stored):
    """What the single and the vector environment share."""

    definition: Definition
    render_mode: str | None
    _lanes: Any = None
    _may_run_a_reserved_link = False

    def _define(self, problem: Any, render_mode: str | None) -> None:
        if render_mode is not None:
            checks.choice("render_mode", render_mode, RENDER_METADATA["render_modes"])
        self.render_mode = render_mode
        self.definition = problem if isinstance(problem, Definition) else Definition.of(problem)
        if not self._may_run_a_reserved_link:
            refuse_if_reserved(self.definition)

    @property
    def observation_names(self) -> tuple[str, ...]:
        """One name for each entry of an observation, in order."""
        return self.definition.observation_names

    def read(self, observation: Any) -> dict[str, Any]:
        """Return the state variables that one observation shows, by name and in their own units."""
        shape = (len(self.definition.observed),)
        if np.shape(observation) != shape:
            raise InputError(f"observation must have shape {shape}, got {np.shape(observation)}")
        values = values_in(self.definition, np.asarray(observation))
        return values_by_name(self.definition.observed_fields, values)

    def _frames(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        variables = self.definition.state
        states = self._lanes.states if self._lanes else [variables.start]
        return tuple(rendered(self.render_mode, variables, state) for state in states)

    def run_here(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For a vector's worker to call: `function` of this environment, in the worker."""
        return function(self, *arguments)

    def encode(self, **actions: Any) -> Any:
        """Return the member of the action space for these actions, given by name."""
        encoding = encoding_of(self.definition.actions)
        return encoding.encode(encoding.row_of(actions)[None])[0]

    def decode(self, action: Any) -> dict[str, Any]:
        """Return the arguments of `encode` for one member of the action space."""
        actions = self.definition.actions
        return values_by_name(actions.fields, encoding_of(actions).decode(action, ())[0])


class ProblemEnv(ActsOnProblem, gym.Env[Array, Any]):
    """One copy of a problem. `info` holds the step's "cost"."""

    metadata = dict(RENDER_METADATA)  # noqa: RUF012

    def __init__(self, problem: Any, render_mode: str | None = None) -> None:
        self._define(problem, render_mode)
        self.observation_space = observation_space(self.definition)
        self.action_space = Encoding(self.definition.actions).space()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        if self._lanes is None or self._lanes.stream.rngs[0] is not self.np_random:
            self._lanes = ProblemLanes(self.definition, [self.np_random], 1)
        return self._lanes.restart(_ONE_LANE)[0], dict.fromkeys(self.definition.outcomes[1:], 0.0)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._lanes is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        obs, outcomes = self._lanes.step_rows(self._lanes.encoding.as_rows(action, ()))
        info = dict(zip(self.definition.outcomes, outcomes[:, 0].tolist(), strict=True))
        return obs[0], info.pop("reward"), False, False, info

    def render(self) -> Any:
        frames = self._frames()
        return frames and frames[0]


class ProblemVectorEnv(ActsOnProblem, VectorOfEpisodes):
    """`num_envs` copies of `ProblemEnv`. The other arguments are those of `VectorOfEpisodes`."""

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        problem: Any,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        self._set_up_episodes(num_envs, max_episode_steps, autoreset_mode)
        self._define(problem, render_mode)
        action_space = Encoding(self.definition.actions).space()
        self._set_up_spaces(observation_space(self.definition), action_space)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        return self._reset(seed, options, dict.fromkeys(self.definition.outcomes[1:], 0.0))

    def render(self) -> Any:
        return self._frames()

    def _new_lanes(self, rngs: Sequence[np.random.Generator]) -> ProblemLanes:
        return ProblemLanes(self.definition, rngs, self.num_envs)
