"""What a Stable-Baselines3 model knows of its training: the environment, and its statistics."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import InputError
from harq_gym.interop.unwrapping import Stack, stack_of
from harq_gym.interop.wrappers import Layer, copy_around, is_normaliser

_FEW_OBSERVATIONS = 100


def home_of(model: Any) -> Stack | None:
    try:
        return stack_of(getattr(model, "get_env", lambda: None)())
    except InputError:  # none, or not one that can be looked into
        return None


def normaliser_of(model: Any) -> Layer | None:
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    return normaliser if normaliser and normaliser.norm_obs else None


def synchronised(env: Any, model: Any) -> Stack:
    """`env` with the model's statistics in place of its own, as SB3's `EvalCallback` has it."""
    stack = stack_of(env)
    if not any(map(_statistics, stack.wrappers)):
        return stack
    learned = _learned(model, home_of(model))

    def updated(wrapper: Layer) -> Layer:
        own = learned.get(type(wrapper))
        if not (own and _statistics(wrapper) and (is_normaliser(wrapper) or _is_new(wrapper, own))):
            return wrapper
        copy = copy_around(wrapper, vars(wrapper).get("venv", vars(wrapper).get("env")))
        copy.obs_rms = own.obs_rms
        return copy

    lanes = tuple(tuple(map(updated, lane)) for lane in stack.lanes)
    return replace(stack, lanes=lanes, outer=tuple(map(updated, stack.outer)))


def warning_about(model: Any, home: Stack | None, stack: Stack) -> str | None:
    """Why the score through `stack`, though true, may not be the one that the user is after."""
    learned = _learned(model, home)
    for wrapper in filter(_statistics, stack.wrappers):
        if (own := learned.get(type(wrapper))) and _is_new(wrapper, own):
            return (
                f"env's {type(wrapper).__name__} has seen next to no observations, so policy is "
                "not fed what it was trained on; give it the statistics of the training"
            )
    if stack.is_bare and not learned and _last_saw_others(model):
        return (
            "policy was trained on observations outside its space, as under VecNormalize, and "
            "now gets raw ones; pass the env from VecNormalize.load"
        )
    return None


def _learned(model: Any, home: Stack | None) -> dict[type, Layer]:
    wrappers = (*(home.wrappers if home else ()), normaliser_of(model))
    return {type(each): each for each in wrappers if each and _statistics(each)}


def _statistics(wrapper: Layer) -> Any:
    found = vars(wrapper).get("obs_rms") if vars(wrapper).get("norm_obs", True) else None
    found = next(iter(found.values()), None) if isinstance(found, dict) else found
    return found if hasattr(found, "count") else None


def _is_new(wrapper: Layer, trained: Layer) -> bool:
    return _statistics(wrapper).count < min(_statistics(trained).count / 10, _FEW_OBSERVATIONS)


def _last_saw_others(model: Any) -> bool:
    """A model keeps the last observation of its training, also when saved and loaded."""
    obs, space = getattr(model, "_last_obs", None), getattr(model, "observation_space", None)
    if not isinstance(obs, np.ndarray) or not isinstance(space, spaces.Box):
        return False
    return bool(np.any((obs < space.low - 1e-3) | (obs > space.high + 1e-3)))
