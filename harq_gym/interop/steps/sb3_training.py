"""What a Stable-Baselines3 (SB3) model knows about its own training.

A model keeps the environment in which it was trained, which is called its home here. If a wrapper
there normalised the observations, the model expects observations that are normalised by the same
statistics: the running mean and variance that such a wrapper keeps as `obs_rms`. This module finds
those statistics, hands them to the environment that scores the model, and refuses a model whose
statistics or action masks are missing.
"""

import inspect
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import InputError
from harq_gym.interop.steps.unwrap import Wrapping
from harq_gym.interop.steps.wrappers import Layer, Map, copy_around, is_normaliser

AnyWrapping = TypeVar("AnyWrapping", bound=Wrapping)

# Statistics are new if they rest on fewer than _FEW_OBSERVATIONS, and if the training saw over
# _TIMES_AS_MANY times as many.
_FEW_OBSERVATIONS = 100
_TIMES_AS_MANY = 10
_ROUNDING = 1e-3  # an observation may lie this far outside its space and still count as inside


def home_of(model: Any, kind: type[AnyWrapping]) -> AnyWrapping | None:
    """Return the environment in which a model was trained, taken apart, or None if unknown."""
    try:
        return kind.of(model.get_env()) if hasattr(model, "get_env") else None
    except InputError:  # the model has no environment, or none that can be looked into
        return None


def takes_masks(policy: Any) -> bool:
    """Return whether its `predict` has an argument `action_masks`, as that of MaskablePPO has."""
    try:
        return "action_masks" in inspect.signature(policy.predict).parameters
    except (AttributeError, TypeError, ValueError):
        return False


def normalising_for(model: Any, home: Wrapping | None, wrapping: Wrapping) -> list[Map]:
    """Return the normalisation of the model's training, if `wrapping` lacks it. Else it is empty.

    Raises:
        InputError: If the model cannot be fed as it was in training.
    """
    _check_fed_as_in_training(model, home, wrapping)
    normaliser = _normaliser_of(model)
    if not normaliser or any(is_normaliser(each) and each.norm_obs for each in wrapping.outer):
        return []
    beneath = [type(each) for each in home.wrappers if each is not normaliser] if home else []
    is_outermost = home is None or not home.outer or home.outer[-1] is normaliser
    if beneath != list(map(type, wrapping.wrappers)) or not is_outermost:
        raise InputError(
            "policy was trained under VecNormalize and with other wrappers than env has; "
            "pass an env that is wrapped as in training, VecNormalize included"
        )
    return [copy_around(normaliser, None).normalize_obs]


def _normaliser_of(model: Any) -> Layer | None:
    """Return the `VecNormalize` that normalised the model's observations, if there is one."""
    if not hasattr(model, "get_vec_normalize_env"):
        return None
    normaliser = model.get_vec_normalize_env()
    return normaliser if normaliser and normaliser.norm_obs else None


def synchronised(wrapping: AnyWrapping, model: Any) -> AnyWrapping:
    """Return `wrapping` with the statistics of the model's training in place of its own.

    SB3's `EvalCallback` does the same before it scores a model. A `VecNormalize` always takes the
    training's statistics, and any other wrapper only if its own are new.
    """
    if not any(_statistics(wrapper) for wrapper in wrapping.wrappers):
        return wrapping
    trained_wrappers = _trained_wrappers(model, home_of(model, type(wrapping)))

    def updated(wrapper: Layer) -> Layer:
        trained = trained_wrappers.get(type(wrapper))
        if not trained or not _statistics(wrapper):
            return wrapper
        if not is_normaliser(wrapper) and not _is_new(wrapper, _statistics(trained).count):
            return wrapper
        attributes = vars(wrapper)
        inner = attributes.get("venv", attributes.get("env"))  # SB3's name, or Gymnasium's
        copy = copy_around(wrapper, inner)
        copy.obs_rms = trained.obs_rms
        return copy

    lanes = tuple(tuple(map(updated, lane)) for lane in wrapping.lanes)
    outer = tuple(map(updated, wrapping.outer))
    return replace(wrapping, lanes=lanes, outer=outer)


def _check_fed_as_in_training(model: Any, home: Wrapping | None, wrapping: Wrapping) -> None:
    """Raise an `InputError` if `wrapping` lacks statistics or masks that the model needs."""
    if takes_masks(model) and not wrapping.offers_masks:
        raise InputError(
            "policy takes action_masks, but no wrapper of env has action_masks(); pass the env "
            "that it was trained in, or one whose masks allow every action"
        )
    trained_wrappers = _trained_wrappers(model, home)
    normalisers = [*filter(_statistics, wrapping.wrappers), *filter(None, [_normaliser_of(model)])]
    for wrapper in normalisers:
        if _lacks_the_training(wrapper, trained_wrappers.get(type(wrapper)), model):
            raise InputError(
                f"env's {type(wrapper).__name__} has seen next to no observations, so policy would "
                "not be fed what it was trained on; give it the statistics of the training, as "
                "VecNormalize.load does"
            )
    if not normalisers and _was_trained_under_vec_normalize(model, wrapping):
        raise InputError(
            "policy was trained under VecNormalize, and would now get raw observations; pass the "
            "env from VecNormalize.load"
        )


def _trained_wrappers(model: Any, home: Wrapping | None) -> dict[type, Layer]:
    """Return the wrappers that gathered statistics during the model's training, by their class."""
    of_home = home.wrappers if home else ()
    wrappers = (*of_home, _normaliser_of(model))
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


def _is_new(wrapper: Layer, seen_in_training: float) -> bool:
    """Return whether a wrapper has seen next to no observations, beside those of the training."""
    return _statistics(wrapper).count < min(seen_in_training / _TIMES_AS_MANY, _FEW_OBSERVATIONS)


def _lacks_the_training(wrapper: Layer, trained: Layer | None, model: Any) -> bool:
    """Return whether a normaliser is newer than the model. `trained` is its like in the home."""
    if trained and _is_new(wrapper, _statistics(trained).count):
        return True
    # A loaded model has no home, or a new one, but it knows how many steps it has taken.
    statistics = _statistics(wrapper)
    was_set_by_hand = statistics.count < 1 and np.any(statistics.mean)
    steps_of_a_lane = getattr(model, "num_timesteps", 0) / (getattr(model, "n_envs", None) or 1)
    return not was_set_by_hand and _is_new(wrapper, steps_of_a_lane)


def _was_trained_under_vec_normalize(model: Any, wrapping: Wrapping) -> bool:
    """Return whether the observations that a model keeps from its training show that.

    It keeps the last one that it was given, even when it is saved and loaded. Under `VecNormalize`
    it also keeps a raw one, and an off-policy model always does.
    """
    if getattr(model, "_last_original_obs", None) is None:
        return False
    is_on_policy = hasattr(model, "rollout_buffer")
    if model._last_obs is None:  # loading the model into an env has wiped it
        return is_on_policy and model.get_vec_normalize_env() is None
    # Another wrapper, such as one that adds noise, may have led the observation out of its space.
    is_sure = wrapping.is_bare or (
        is_on_policy and not _is_outside(model._last_original_obs, model)
    )
    return is_sure and _is_outside(model._last_obs, model)


def _is_outside(obs: Any, model: Any) -> bool:
    """Return whether an observation lies outside the model's space, as a normalised one does."""
    space = model.observation_space
    if not isinstance(obs, np.ndarray) or not isinstance(space, spaces.Box):
        return False
    is_below = obs < space.low - _ROUNDING
    is_above = obs > space.high + _ROUNDING
    return bool(np.any(is_below | is_above))
