"""`Definition`: a problem as it stood at one moment, checked and compiled."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np
from scipy import special

from harq_gym._runtime import Array, InputError, checks
from harq_gym.protocol.compiled_step import CompiledStep
from harq_gym.protocol.freezing import FrozenStep
from harq_gym.protocol.noise import Noise
from harq_gym.protocol.variables import Field, Variables, entry_names

_TRIAL_STEPS = 400
_TRIAL_LOG_ODDS = 12  # of the noise's CDF, which reach to a probability of 6e-6


@dataclass(frozen=True, eq=False)
class Definition:
    """Two definitions are equal if they have the same code, values, variables, noise and limit.

    Attributes:
        problem: A copy of the problem, which later changes to the original do not reach.
        observed: The places in the state of the entries that the agent sees.
        outcomes: The names of what `step` returns.
        max_cost: The limit on the mean cost, or None.
    """

    problem: Any
    state: Variables
    actions: Variables
    noise: Noise
    observed: Array
    outcomes: tuple[str, ...]
    max_cost: float | None
    step: CompiledStep
    _key: tuple[Any, ...]

    @classmethod
    def of(cls, problem: Any) -> "Definition":
        problem = copy.deepcopy(problem)
        state = Variables.of("state", _declared(problem, "state"))
        actions = Variables.of("actions", _declared(problem, "actions"))
        if not len(state) or not len(actions):
            raise InputError("a problem needs at least one state variable and one action")
        noise = Noise.of(problem.noise)
        observed = _observed_places(problem, state)
        outcomes = tuple(problem.outcomes)

        frozen = FrozenStep(problem)
        layout = state.fields, actions.fields, noise.fields, outcomes
        code = cloudpickle.dumps((frozen.step, layout, state.ranges))
        step = CompiledStep(frozen, state, actions.fields, noise.fields, outcomes)
        quantiles = [law.ppf(np.linspace(0, 1, 1001)) for law in noise.laws]
        values = [np.hstack(each) for each in noise.values if each is not None]
        numbers = np.hstack([state.start, actions.ranges.ravel(), *quantiles, *values])
        key = type(problem), code, numbers.tobytes()
        unready = cls(problem, state, actions, noise, observed, outcomes, None, step, key)
        ready = replace(unready, step=_compiled_once(unready.seeing(np.arange(0))))
        return ready.limited_to(problem.max_cost)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Definition):
            return NotImplemented
        is_same_task = self._key == other._key and self.max_cost == other.max_cost
        return is_same_task and np.array_equal(self.observed, other.observed)

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> Any:
        """Machine code cannot be pickled, so the problem is compiled anew."""
        return _restored, (self.problem, self.observed, self.max_cost)

    def __deepcopy__(self, memo: Any) -> "Definition":
        return self

    @property
    def shows_state(self) -> bool:
        return len(self.observed) == len(self.state)

    @property
    def is_finite(self) -> bool:
        """Whether nothing is continuous, so that one grid gives exact answers."""
        is_discrete = all(values is not None for values in self.noise.values)
        return bool(is_discrete and self.state.is_counted.all() and self.actions.is_counted.all())

    @property
    def observation_names(self) -> tuple[str, ...]:
        return tuple(self.state.names[place] for place in self.observed)

    @cached_property
    def observed_ranges(self) -> tuple[Array, Array, Array, Array]:
        """By observed entry: its low, its high, what scales it to 1, and if it is counted."""
        low, high, is_counted = self.state.ranges[self.observed].T
        return low, high, np.where(high > low, high - low, 1.0), is_counted > 0

    @cached_property
    def observed_fields(self) -> list[Field]:
        """The observed variables, in the order of an observation."""
        owners = [field for field in self.state.fields for _ in entry_names(field)]
        return list(dict.fromkeys(owners[place] for place in self.observed))

    @property
    def env_id(self) -> str:
        """The problem's id for `gym.make` if it has one, and else the name of its class."""
        return str(self.problem._registered_as()[0])

    @property
    def env_kwargs(self) -> dict[str, Any]:
        return dict(self.problem._registered_as()[1])

    @property
    def interface(self) -> dict[str, Any]:
        """What gives the spaces their meaning, which a trained agent depends on."""
        return {"env_id": self.env_id, "observation_names": self.observation_names}

    def __str__(self) -> str:
        return repr(self.problem)

    def limited_to(self, max_cost: float | None) -> "Definition":
        """Return the same problem with this limit. With None it keeps the one that it has."""
        if max_cost is None:
            return self
        return replace(self, max_cost=checks.real("max_cost", max_cost, -1e300, 1e300))

    def fixing(self, values: Mapping[str, float]) -> "Definition":
        """Return the same problem with these actions held at one value each."""
        if not values:  # it stays equal to itself, and so is not solved again
            return self
        actions = self.actions.fixing(values)
        return replace(self, actions=actions, _key=(*self._key, actions.ranges.tobytes()))

    def seeing(self, observed: Array) -> "Definition":
        """Return the same problem for an agent that sees these entries of the state."""
        return replace(self, observed=observed)

    @property
    def can_be_remembered(self) -> Array:
        """By entry of an observation. A continuous entry would multiply the states too much."""
        return self.state.is_counted[self.observed]

    @cached_property
    def with_memory(self) -> "Definition":
        """The same problem for an agent that also sees the counted entries of its last observation.

        They follow the others, both in the state and in an observation.
        """
        places = self.observed[self.can_be_remembered]
        state = self.state.with_last_values(places)
        observed = np.append(self.observed, np.arange(len(self.state), len(state)))
        step = self.step.remembering(state, places)
        key = (*self._key, "with memory")
        return replace(self, state=state, observed=observed, step=step, _key=key)


def _restored(problem: Any, observed: Array, max_cost: float | None) -> Definition:
    return Definition.of(problem).seeing(observed).limited_to(max_cost)


def _declared(problem: Any, name: str) -> Any:
    if not hasattr(problem, name):
        raise InputError(f"{type(problem).__name__} must set self.{name} in its __init__")
    return getattr(problem, name)


def _observed_places(problem: Any, state: Variables) -> Array:
    known = [field.name for field in state.fields]
    names = known if problem.observed is None else problem.observed
    is_valid = isinstance(names, list | tuple) and all(name in known for name in names)
    if not is_valid or not names or len(set(names)) < len(names):
        raise InputError(
            f"observed must be a list of one or more of the state's names {known}, each once, "
            f"got {names!r}"
        )
    return state.places_of(names)


@lru_cache(maxsize=64)
def _compiled_once(definition: Definition) -> CompiledStep:
    """Compile the step, and hold it against plain Python: on a walk, and all over its ranges.

    The walk comes first, since Python words a mistake better than the compiler does.
    """
    step = definition.step
    walk = list(random_walk(definition))
    step.compile()
    inputs, expected = map(np.array, zip(*walk, *_scattered_steps(definition), strict=True))
    differs = ~np.isclose(step.results(inputs), expected, rtol=1e-6, atol=1e-9)
    if differs.any():
        row, place = np.argwhere(differs)[0]
        names = [f"state.{name}" for name in definition.state.names] + list(definition.outcomes)
        raise step.differs(names[place], inputs[row])
    return step


def _scattered_steps(definition: Definition) -> Iterator[tuple[Array, Array]]:
    """Yield steps in plain Python from any state, and with rare noise, which a walk seldom meets.

    Some of those states never occur. So a step may fail there, if the machine code notices it too.
    """
    rng = np.random.default_rng(0)
    step = definition.step
    chances = special.expit(_TRIAL_LOG_ODDS * rng.uniform(-1, 1, _TRIAL_STEPS) ** 3)
    noise = [law.ppf(rng.permutation(chances)) for law in definition.noise.laws]
    for drawn in np.reshape(noise, (len(noise), _TRIAL_STEPS)).T:
        inputs = np.hstack([definition.state.drawn(rng), definition.actions.drawn(rng), drawn])
        try:
            yield inputs, step.in_python(inputs)
        except InputError as fault:
            try:
                step.results(inputs[None])
            except InputError:
                continue
            raise fault


def random_walk(definition: Definition) -> Iterator[tuple[Array, Array]]:
    """Yield the inputs and the results of steps in plain Python."""
    rng = np.random.default_rng(0)
    _, memory = definition.noise.start(rng, 1)
    noise, _ = definition.noise.draw(rng, _TRIAL_STEPS, memory)
    state = definition.state.start
    for drawn in noise[..., 0]:
        inputs = np.hstack([state, definition.actions.drawn(rng), drawn])
        results = definition.step.in_python(inputs)
        yield inputs, results
        state = results[: len(state)]
