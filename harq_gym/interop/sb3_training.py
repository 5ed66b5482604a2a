"""What a Stable-Baselines3 (SB3) model knows about its own training.

A model keeps the environment in which it was trained, which is called its home here. If a wrapper
there normalised the observations, the model expects observations that are normalised by the same
statistics: the running mean and variance that such a wrapper keeps as `obs_rms`. This module finds
those statistics, hands them to the environment that scores the model, and notices if they are
missing.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import InputError
from harq_gym.interop.unwrapping import Stack, stack_of
from harq_gym.interop.wrappers import Layer, copy_around, is_normaliser

# Statistics are new if they rest on fewer than _FEW_OBSERVATIONS, and if the training saw over
# _TIMES_AS_MANY times as many.
_FEW_OBSERVATIONS = 100
_TIMES_AS_MANY = 10
_ROUNDING = 1e-3  # an observation may lie this far outside its space and still count as inside


def home_of(model: Any) -> Stack | None:
    """Return the environment in which a model was trained, taken apart, or None if unknown."""
    try:
        env = model.get_env() if hasattr(model, "get_env") else None
        return stack_of(env)
    except InputError:  # the model has no environment, or none that can be looked into
        return None


def normaliser_of(model: Any) -> Layer | None:
    """Return the `VecNormalize` that normalised the model's observations, if there is one."""
    if not hasattr(model, "get_vec_normalize_env"):
        return None
    normaliser = model.get_vec_normalize_env()
    return normaliser if normaliser and normaliser.norm_obs else None


def synchronised(env: Any, model: Any) -> Stack:
    """Return the stack of `env`, with the statistics of the model's training in place of its own.

    SB3's `EvalCallback` does the same before it scores a model. A `VecNormalize` always takes the
    training's statistics, and any other wrapper only if its own are new. `env` is not changed.
    """
    stack = stack_of(env)
    if not any(_statistics(wrapper) for wrapper in stack.wrappers):
        return stack
    trained_wrappers = _trained_wrappers(model, home_of(model))

    def updated(wrapper: Layer) -> Layer:
        trained = trained_wrappers.get(type(wrapper))
        if not trained or not _statistics(wrapper):
            return wrapper
        if not is_normaliser(wrapper) and not _is_new(wrapper, trained):
            return wrapper
        attributes = vars(wrapper)
        inner = attributes.get("venv", attributes.get("env"))  # SB3's name, or Gymnasium's
        copy = copy_around(wrapper, inner)
        copy.obs_rms = trained.obs_rms
        return copy

    lanes = tuple(tuple(map(updated, lane)) for lane in stack.lanes)
    outer = tuple(map(updated, stack.outer))
    return replace(stack, lanes=lanes, outer=outer)


def warning_about(model: Any, home: Stack | None, stack: Stack) -> str | None:
    """Return a warning if `stack` seems to feed the model other observations than `home` did.

    The score through `stack` is then still true, but may not be the one that the user is after.
    """
    trained_wrappers = _trained_wrappers(model, home)
    for wrapper in stack.wrappers:
        trained = trained_wrappers.get(type(wrapper))
        if _statistics(wrapper) and trained and _is_new(wrapper, trained):
            return (
                f"env's {type(wrapper).__name__} has seen next to no observations, so policy is "
                "not fed what it was trained on; give it the statistics of the training"
            )
    if stack.is_bare and not trained_wrappers and _last_obs_is_outside_its_space(model):
        return (
            "policy was trained on observations outside its space, as under VecNormalize, and "
            "now gets raw ones; pass the env from VecNormalize.load"
        )
    return None


def _trained_wrappers(model: Any, home: Stack | None) -> dict[type, Layer]:
    """Return the wrappers that gathered statistics during the model's training, by their class."""
    of_home = home.wrappers if home else ()
    wrappers = (*of_home, normaliser_of(model))
    return {type(wrapper): wrapper for wrapper in wrappers if wrapper and _statistics(wrapper)}


def _statistics(wrapper: Layer) -> Any:
    """Return the running statistics by which a wrapper normalises observations, or None."""
    attributes = vars(wrapper)
    if not attributes.get("norm_obs", True):
        return None
    statistics = attributes.get("obs_rms")
    if isinstance(statistics, dict):  # there is one for each key, and the first stands for all
        statistics = next(iter(statistics.values()), None)
    return statistics if hasattr(statistics, "count") else None


def _is_new(wrapper: Layer, trained: Layer) -> bool:
    """Return whether a wrapper has seen next to no observations, beside the one from training."""
    seen = _statistics(wrapper).count
    seen_in_training = _statistics(trained).count
    return seen < min(seen_in_training / _TIMES_AS_MANY, _FEW_OBSERVATIONS)


def _last_obs_is_outside_its_space(model: Any) -> bool:
    """Return whether the last observation of the training lay outside the observation space.

    That is a sign that it was normalised. A model keeps it even when it is saved and loaded.
    """
    obs = getattr(model, "_last_obs", None)
    space = getattr(model, "observation_space", None)
    if not isinstance(obs, np.ndarray) or not isinstance(space, spaces.Box):
        return False
    is_below = obs < space.low - _ROUNDING
    is_above = obs > space.high + _ROUNDING
    return bool(np.any(is_below | is_above))
