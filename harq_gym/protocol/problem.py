"""`Problem`: a protocol of your own."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from harq_gym._runtime import InputError, Stored, checks
from harq_gym.envs.episodes import MAX_LANES
from harq_gym.protocol.baselines import CONSTANT, Restricted, Tuned
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.variables import Variable


class Problem(Stored, ABC):
    """Write a protocol's rules once, and get its environments, its optimum and exact scores.

    A subclass sets the attributes below in its `__init__`, with any others that `step` needs.

    Attributes:
        state: By name, each state variable as a `Counted` or a `Continuous`.
        actions: The same for what the agent chooses in each step.
        noise: By name, the `scipy.stats` distribution of each random input of a step. They are
            independent of each other and from step to step.
        observed: The names of the state variables that the agent sees. By default it sees all.
        max_cost: A limit on the mean cost that is part of the problem. By default there is none.
        trade_off: The figure that is limited, and the one that pays for that, as tables show them.
        outcomes: The names of what `step` returns. Any after the first two are averaged too.

    Example:
        >>> from scipy import stats
        >>> class Retry(harq_gym.Problem):
        ...     def __init__(self):
        ...         self.state = {"age": harq_gym.Counted(1, 50)}
        ...         self.actions = {"send": harq_gym.Counted(0, 1)}
        ...         self.noise = {"decodes": stats.bernoulli(0.5)}
        ...
        ...     def step(self, state, action, noise):
        ...         is_fresh = action.send and noise.decodes
        ...         state.age = 1 if is_fresh else min(state.age + 1, 50)
        ...         return -state.age, action.send
        >>> print(f"{harq_gym.solve(Retry(), max_cost=0.4).reward:.3f}")
        -3.200
    """

    state: Mapping[str, Variable]
    actions: Mapping[str, Variable]
    noise: Mapping[str, Any] = MappingProxyType({})
    observed: Sequence[str] | None = None
    max_cost: float | None = None
    outcomes: Sequence[str] = ("reward", "cost")

    trade_off: tuple[str, str] = ("cost", "reward")

    _arguments: dict[str, Any]
    _why_no_grid_fits: str | None = None  # if set, `solve` refuses and `evaluate` simulates

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        """Keep the arguments, by which tables and pictures name the problem."""
        problem = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        # Through `vars`, so that a frozen dataclass can be a problem too.
        vars(problem)["_arguments"] = dict(zip(names, arguments, strict=False)) | named
        return problem

    @abstractmethod
    def step(self, state: Any, action: Any, noise: Any) -> tuple[float, ...]:
        """Change `state` into the next state, and return the step's reward and its cost.

        Each argument has its variables as attributes, such as `state.age`. Write plain Python for
        one link, with numbers, `if`, loops, `math`, NumPy, and your own functions and methods.
        It must take all chance from `noise`, and remember nothing outside `state`.
        """

    def make_env(
        self,
        lanes: int | None = None,
        *,
        max_episode_steps: int | None = 1000,
        **options: Any,
    ) -> Any:
        """Return a Gymnasium environment of the problem as it is now.

        Args:
            lanes: Makes it a vector environment of so many copies.
            max_episode_steps: The steps until an episode is truncated, or None for no limit.
            **options: The `render_mode`, and with `lanes` the `autoreset_mode`.
        """
        spec = EnvSpec(
            f"{type(self).__name__}-v0",
            entry_point="harq_gym.protocol.envs:ProblemEnv",
            vector_entry_point="harq_gym.protocol.envs:ProblemVectorEnv",
            kwargs={"problem": Definition.of(self)},
            max_episode_steps=max_episode_steps,
            order_enforce=False,
            disable_env_checker=True,
        )
        if lanes is None:
            return gym.make(spec, **options)
        lanes = checks.integer("lanes", lanes, 1, MAX_LANES)
        return gym.make_vec(spec, lanes, "vector_entry_point", **options)

    def with_arguments(self, **changes: Any) -> Self:
        """Return a problem of this class, made with these arguments in place of its own."""
        kind = type(self)
        for name in changes.keys() - inspect.signature(kind.__init__).parameters.keys():
            raise InputError(f"{kind.__name__} has no argument {name!r} to change")
        if Definition.of(kind(**self._arguments)) != Definition.of(self):
            raise InputError(
                f"this {kind.__name__} was changed after it was made, so it cannot be made anew"
            )
        return kind(**self._arguments | changes)

    # A subclass may override the following, as `problems/deadline.py` does.

    def baselines(self) -> Mapping[str, Restricted | Tuned]:
        """Return its tables' simple rows. Gap closed starts at "conventional", or the first."""
        return {CONSTANT: Restricted()}

    def figures(self, means: dict[str, float]) -> dict[str, float]:
        """Return further figures for a score, from the long-run mean of each outcome."""
        return {}

    def merit(self, reward: float) -> float:
        """Return a mean reward on the scale that gap closed is measured on."""
        return reward

    def limited_to(self, max_outage: float) -> "Problem":
        """Return the problem that `max_outage` stands for, if it has a figure "outage"."""
        raise InputError(f"{type(self).__name__} has no outage, so limit it by max_cost")

    def distributions(self, mean_state: dict[str, Any], figures: Any) -> dict[str, Any]:
        """Return further pictures by name, each as the probabilities of some values by label."""
        return {}

    def _registered_as(self) -> tuple[str, dict[str, Any]]:
        """Return the name and the arguments by which files name this problem."""
        return type(self).__name__, self._arguments

    def __repr__(self) -> str:
        given = {name: value for name, value in self._arguments.items() if value is not None}
        arguments = ", ".join(f"{name}={value!r}" for name, value in given.items())
        return f"{type(self).__name__}({arguments})"
