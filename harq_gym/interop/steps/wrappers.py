"""Telling what a wrapper does to observations and actions, and copying a wrapper.

A wrapper is judged by the classes whose code runs when it steps or resets:

    transparent   It passes observations and actions on as they are.
    informing     It changes rewards or `info`, which a user's wrapper further out may read.
    mapping       At most, it passes each observation or action through one method of its own.
    own stepping  The user wrote its `step` or `reset`, so it may do anything.

The classes are recognised by name, so that Stable-Baselines3 (SB3), and torch with it, need not be
imported.
"""

import gc
import math
import random
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper

from harq_gym._runtime import InputError
from harq_gym.interop.steps.batches import rows_of, stacked, take

Layer = Any  # a gymnasium.Wrapper, a VectorWrapper, or SB3's VecEnvWrapper
Map = Callable[[Any], Any]  # a function from a batch to a batch

_STEPPING_METHODS = ("reset", "step", "step_async", "step_wait")
_USERS_CODE = ""  # stands in for the name of a user's class, which could equal a library's
_LIBRARIES = (
    "gymnasium.", "stable_baselines3.", "rl_zoo3.gym_patches", "minari.",
    "harq_gym.", "harq_agents.", "harq_train.",
)  # fmt: skip
# The classes whose stepping changes only rewards or `info`.
_INFORMING = {
    "RewardWrapper", "VectorRewardWrapper", "NormalizeReward", "CentredReward", "LossPenalty",
    "RecordEpisodeStatistics", "DictInfoToList",
}  # fmt: skip
# The classes whose stepping passes observations and actions on as they are.
_TRANSPARENT = {
    "Wrapper", "VectorWrapper", "VecEnv", "VecEnvWrapper",
    "TimeLimit", "PatchedTimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset",
    "Monitor", "VecMonitor", "VecCheckNan", "DataCollector",
    "RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering",
    "RecordRegret", "_RecordVectorRegret", *_INFORMING,
    "DelayFeedback", "_DelayVectorFeedback",  # a rollout delays the feedback by itself
}  # fmt: skip
# The classes whose stepping only passes each observation or action through one method.
_MAPPING = {
    "ObservationWrapper", "VectorObservationWrapper", "ActionWrapper", "VectorActionWrapper",
    "NormalizeObservation", "VecNormalize",
}  # fmt: skip
_RANDOM_SOURCES = (np.random.Generator, np.random.RandomState, random.Random, gym.Space)


def layers_of(env: Any) -> tuple[list[Layer], Any]:
    """Return the wrappers of `env`, innermost first, and the environment or vector inside them."""
    wrappers = []
    while (attribute := _inner_attribute(env)) is not None:
        wrappers.append(env)
        env = vars(env)[attribute]
    return wrappers[::-1], env


def all_wrappers() -> list[Layer]:
    """Return every wrapper in this process. An environment has no other way to find its own."""
    objects = gc.get_objects()
    kinds = set(filter(_is_wrapper_class, set(map(type, objects))))
    found = (each for each in objects if type(each) in kinds)
    return [each for each in found if _inner_attribute(each) in vars(each)]  # or it is half built


def _is_wrapper_class(kind: type) -> bool:
    is_from_sb3 = any(base.__name__ == "VecEnvWrapper" for base in kind.__mro__)
    return is_from_sb3 or issubclass(kind, gym.Wrapper | gym.vector.VectorWrapper)


def acting_among(wrappers: list[Layer], is_read: bool) -> tuple[Layer, ...]:
    """Return those of the wrappers that can affect an action, innermost first.

    `is_read` says whether a wrapper further out may read the rewards and `info` that they give.
    """

    def can_affect_an_action(index: int, wrapper: Layer) -> bool:
        beneath = wrappers[:index]
        from_here_outwards = wrappers[index:]
        if not is_transparent(wrapper) or offers_masks(wrapper):
            return True
        is_the_users = not type(wrapper).__module__.startswith(_LIBRARIES)
        if is_the_users and any(map(offers_masks, from_here_outwards)):
            return True  # the masks may be worked out from its attributes
        if is_time_limit(wrapper):
            # A wrapper beneath it may take several steps for one, so it must keep its place.
            return not all(map(is_mapping, beneath))
        if is_normaliser(wrapper) or _INFORMING & _stepping_classes(wrapper):
            # It changes only rewards or `info`, which matters if a user's wrapper reads them.
            return is_read or any(map(has_own_stepping, from_here_outwards))
        return False

    return tuple(
        wrapper for index, wrapper in enumerate(wrappers) if can_affect_an_action(index, wrapper)
    )


def is_transparent(wrapper: Layer) -> bool:
    """Return whether a wrapper passes observations and actions on as they are."""
    if is_normaliser(wrapper) and not wrapper.norm_obs:
        return _stepping_classes(wrapper) <= _TRANSPARENT | {"VecNormalize"}
    return _stepping_classes(wrapper) <= _TRANSPARENT


def has_own_stepping(wrapper: Layer) -> bool:
    """Return whether a user's code steps a wrapper. It may read all that comes from beneath."""
    return _USERS_CODE in _stepping_classes(wrapper)


def is_mapping(wrapper: Layer) -> bool:
    """Return whether a wrapper seems to be a function of the present observation or action alone.

    Its method could still remember or sample, so a probe must confirm this.
    """
    return _stepping_classes(wrapper) <= _TRANSPARENT | _MAPPING


def offers_masks(wrapper: Layer) -> bool:
    """Return whether a wrapper has `action_masks()`, which tells sb3-contrib what is allowed."""
    return hasattr(type(wrapper), "action_masks") or "action_masks" in vars(wrapper)


def keeps_the_meaning(
    wrapper: Layer, observations: gym.Space[Any], actions: gym.Space[Any]
) -> bool:
    """Return whether a policy that was made for these two spaces can act through a wrapper.

    It can if the wrapper keeps both spaces and does not normalise the observations.
    """
    if "obs_rms" in vars(wrapper) and vars(wrapper).get("norm_obs", True):
        return False
    prefix = "single_" if isinstance(wrapper, gym.vector.VectorWrapper) else ""
    # A wrapper that came from a worker wraps nothing, so it lacks any space that it did not change.
    observes_alike = getattr(wrapper, f"{prefix}observation_space", observations) == observations
    acts_alike = getattr(wrapper, f"{prefix}action_space", actions) == actions
    passes_actions_on = isinstance(wrapper, gym.ObservationWrapper | VectorObservationWrapper)
    return observes_alike and (acts_alike or passes_actions_on)


def is_normaliser(wrapper: Layer) -> bool:
    """Return whether a wrapper is SB3's `VecNormalize`."""
    return _is_a(wrapper, "VecNormalize")


def is_time_limit(wrapper: Layer) -> bool:
    """Return whether a wrapper is Gymnasium's `TimeLimit`.

    `isinstance` would not do, since importing RL Zoo puts a subclass in that class's place.
    """
    return _is_a(wrapper, "TimeLimit") and "_max_episode_steps" in vars(wrapper)


def maps_of(wrapper: Layer) -> tuple[Map | None, Map | None]:
    """Return the functions that a mapping wrapper applies to batches of observations and actions.

    None stands in for a function that changes nothing.
    """
    if is_normaliser(wrapper):
        return wrapper.normalize_obs, None
    if isinstance(wrapper, gym.ObservationWrapper):
        return _row_by_row(wrapper.observation), None
    if isinstance(wrapper, gym.ActionWrapper):
        return None, _row_by_row(wrapper.action)
    if isinstance(wrapper, VectorObservationWrapper):
        return _in_vectors(wrapper.observations, wrapper.num_envs), None
    if isinstance(wrapper, gym.vector.VectorActionWrapper):
        return None, _in_vectors(wrapper.actions, wrapper.num_envs)
    return None, None  # the stack keeps this wrapper only for its masks


def copy_around(wrapper: Layer, inner: Any, rng: np.random.Generator | None = None) -> Layer:
    """Return a copy of `wrapper` that wraps `inner`, with its running statistics frozen.

    Args:
        inner: The environment or vector to wrap, or None for a copy that wraps nothing.
        rng: If given, it seeds each random generator in the copy. Without that, all copies of a
            wrapper would draw the same numbers.
    """
    copy: Any = object.__new__(type(wrapper))
    memo = _replacements(wrapper, copy, inner)
    for name, value in vars(wrapper).items():
        try:
            vars(copy)[name] = deepcopy(value, memo)
        except Exception as error:
            raise InputError(
                f"env's wrapper {type(wrapper).__name__} cannot be copied, since its {name} "
                f"cannot ({error}); score the env without that wrapper"
            ) from None
    vars(copy)[_inner_attribute(wrapper)] = inner
    if isinstance(wrapper, gym.Wrapper) and wrapper.env is not None:
        # Some wrappers, like RL Zoo's HistoryWrapper, write their spaces into the env beneath.
        copy.observation_space = deepcopy(wrapper.observation_space, memo)
        copy.action_space = deepcopy(wrapper.action_space, memo)
    if rng is not None:
        for part in list(memo.values()):  # `deepcopy` has entered every object that it made
            _seed(part, rng)
    _freeze_statistics(copy)
    return copy


def _replacements(wrapper: Layer, copy: Layer, inner: Any) -> dict[int, Any]:
    """Return a memo for `deepcopy`, which turns references to the old stack into the new stack."""
    (*beneath, _), old_core = layers_of(wrapper)
    _, new_core = layers_of(inner)
    index = vars(wrapper).get("class_attributes")  # SB3's index of the class cannot be copied
    memo = {id(wrapper): copy, id(old_core): new_core, id(index): index}
    for old in beneath or [old_core]:
        memo[id(old)] = inner
    memo.pop(id(None), None)  # a wrapper that came from a worker wraps None, which must stay None
    return memo


def _seed(part: Any, rng: np.random.Generator) -> None:
    """Seed `part` from `rng`, if it is a space or a random generator of Python, numpy or torch."""
    is_from_torch = _is_a(part, "Generator") and hasattr(part, "manual_seed")
    if not (isinstance(part, _RANDOM_SOURCES) or is_from_torch):
        return
    (child,) = rng.spawn(1)
    seed = int(child.integers(2**32))
    if isinstance(part, np.random.Generator):
        # It has no method for seeding, so it takes the state of a new generator of its kind.
        seeded = type(part.bit_generator)(seed)
        part.bit_generator.state = seeded.state
    else:
        set_seed = getattr(part, "manual_seed", None) or part.seed
        set_seed(seed)


def _freeze_statistics(wrapper: Layer) -> None:
    """Stop a normalising wrapper of Gymnasium or SB3 from updating its mean and variance."""
    if "_update_running_mean" in vars(wrapper):
        wrapper._update_running_mean = False
    if is_normaliser(wrapper):
        wrapper.training = False


def _is_a(thing: Any, class_name: str) -> bool:
    """Return whether the class of `thing`, or one of its bases, has this name."""
    return any(kind.__name__ == class_name for kind in type(thing).__mro__)


def _inner_attribute(env: Any) -> str | None:
    """Return the name of the attribute that holds what `env` wraps, or None if it is no wrapper."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return "env"
    return "venv" if "venv" in getattr(env, "__dict__", ()) else None


def _stepping_classes(wrapper: Layer) -> set[str]:
    """Return the names of the classes whose code runs when a wrapper steps or resets.

    A user's class appears as `_USERS_CODE`, and so does a method that was set on the instance.
    """
    names = set()
    for method in _STEPPING_METHODS:
        if method in vars(wrapper):
            names.add(_USERS_CODE)
        owner = _class_that_defines(method, wrapper)
        if owner is not None:
            is_known = owner.__module__.startswith(_LIBRARIES)
            names.add(owner.__name__ if is_known else _USERS_CODE)
    return names


def _class_that_defines(method: str, wrapper: Layer) -> type | None:
    """Return the class from which a wrapper gets a method, or None if it has no such method."""
    for kind in type(wrapper).__mro__:
        if method in vars(kind):
            return kind
    return None


def _row_by_row(function: Callable[[Any], Any]) -> Map:
    """Turn a function of one observation or action into a function of a batch."""

    def apply(batch: Any) -> Any:
        # Each result is copied, since the function may hand out the same buffer again.
        return stacked([deepcopy(function(row)) for row in rows_of(batch)])

    return apply


def _in_vectors(function: Map, lanes: int) -> Map:
    """Turn a function that may need exactly `lanes` rows into a function of any number of rows.

    The batch is cut into vectors of that many rows. The last vector is filled up with rows from the
    start of the batch, whose results are thrown away.
    """

    def apply(batch: Any) -> Any:
        count = len(rows_of(batch))
        vectors = math.ceil(count / lanes)
        rows_by_vector = np.arange(vectors * lanes).reshape(-1, lanes) % count
        results = [deepcopy(function(take(batch, rows))) for rows in rows_by_vector]
        return take(stacked(results, np.concatenate), slice(count))

    return apply
