"""What other libraries' wrappers do to observations and actions, and how to copy one.

They are known by name, so that Stable-Baselines3, and with it torch, need not be imported.
"""

import random
from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper

from harq_gym._runtime import InputError
from harq_gym.interop.batches import rows_of, stacked, take

Layer = Any  # a gymnasium.Wrapper, a VectorWrapper, or Stable-Baselines3's VecEnvWrapper
Map = Callable[[Any], Any]  # from a batch to a batch

_STEPPING = ("reset", "step", "step_async", "step_wait")
_LIBRARIES = (
    "gymnasium.", "stable_baselines3.", "rl_zoo3.gym_patches", "minari.",
    "harq_gym.", "harq_agents.", "harq_train.",
)  # fmt: skip
# The classes that change only rewards or `info`, which a user's wrapper above them may read.
_INFORMING = {
    "RewardWrapper", "VectorRewardWrapper", "NormalizeReward", "CentredReward",
    "RecordEpisodeStatistics", "DictInfoToList",
}  # fmt: skip
# The classes whose stepping passes observations and actions on as they are.
_TRANSPARENT = {
    "Wrapper", "VectorWrapper", "VecEnv", "VecEnvWrapper",
    "TimeLimit", "PatchedTimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset",
    "Monitor", "VecMonitor", "VecCheckNan", "DataCollector",
    "RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering",
    "RecordRegret", "_RecordVectorRegret", "_Metered", "_MeteredVector", *_INFORMING,
}  # fmt: skip
# Those whose stepping only passes each through one method.
_MAPPING = {
    "ObservationWrapper", "VectorObservationWrapper", "ActionWrapper", "VectorActionWrapper",
    "NormalizeObservation", "VecNormalize",
}  # fmt: skip


def layers_of(env: Any) -> tuple[list[Layer], Any]:
    """The wrappers, innermost first, and what they wrap."""
    wrappers = []
    while (link := _inward(env)) is not None:
        wrappers.append(env)
        env = vars(env)[link]
    return wrappers[::-1], env


def is_transparent(wrapper: Layer) -> bool:
    if is_normaliser(wrapper) and not wrapper.norm_obs:
        return set(_steppers(wrapper)) <= _TRANSPARENT | {"VecNormalize"}
    return set(_steppers(wrapper)) <= _TRANSPARENT


def is_informing(wrapper: Layer) -> bool:
    return is_normaliser(wrapper) or not _INFORMING.isdisjoint(_steppers(wrapper))


def has_own_stepping(wrapper: Layer) -> bool:
    """Whether a user's code steps it, which may read anything that comes up from beneath."""
    return "" in _steppers(wrapper)


def is_mapping(wrapper: Layer) -> bool:
    """Whether it seems to be a function of the one observation or action. A probe must confirm."""
    return set(_steppers(wrapper)) <= _TRANSPARENT | _MAPPING


def offers_masks(wrapper: Layer) -> bool:
    """Whether it has `action_masks()`, which sb3-contrib asks for the actions that are allowed."""
    return hasattr(type(wrapper), "action_masks") or "action_masks" in vars(wrapper)


def is_the_users(wrapper: Layer) -> bool:
    return not type(wrapper).__module__.startswith(_LIBRARIES)


def keeps_the_meaning(
    wrapper: Layer, observations: gym.Space[Any], actions: gym.Space[Any]
) -> bool:
    """Whether a policy for these spaces can act through it: it keeps them, unnormalised."""
    if "obs_rms" in vars(wrapper) and vars(wrapper).get("norm_obs", True):
        return False
    single = "single_" * isinstance(wrapper, gym.vector.VectorWrapper)
    # One that came from a worker wraps nothing, and so has only the spaces that it holds itself.
    observes_alike = getattr(wrapper, f"{single}observation_space", observations) == observations
    acts_alike = getattr(wrapper, f"{single}action_space", actions) == actions
    passes_actions_on = isinstance(wrapper, gym.ObservationWrapper | VectorObservationWrapper)
    return observes_alike and (acts_alike or passes_actions_on)


def is_normaliser(wrapper: Layer) -> bool:
    return _is_a(wrapper, "VecNormalize")


def normalises_observations(wrapper: Layer) -> bool:
    return is_normaliser(wrapper) and wrapper.norm_obs


def is_time_limit(wrapper: Layer) -> bool:
    """Not by `isinstance`, since importing RL Zoo puts a subclass in Gymnasium's place."""
    return _is_a(wrapper, "TimeLimit") and "_max_episode_steps" in vars(wrapper)


def maps_of(wrapper: Layer) -> tuple[Map | None, Map | None]:
    """A mapping wrapper's effect on a batch of observations, and on one of actions."""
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
    return None, None  # it is kept for its masks


def copy_around(wrapper: Layer, inner: Any, rng: np.random.Generator | None = None) -> Layer:
    """A copy of `wrapper` around another environment, with its running statistics frozen."""
    link, copy = _inward(wrapper), object.__new__(type(wrapper))
    assert link is not None
    old_wrappers, old_core = layers_of(vars(wrapper)[link])
    # Whatever else of the old stack it holds on to leads into the new one.
    memo = {id(wrapper): copy, id(old_core): layers_of(inner)[1]}
    memo |= {id(each): inner for each in (*old_wrappers, vars(wrapper)[link])}
    memo.pop(id(None), None)  # one that came from a worker wraps nothing
    for name, value in vars(wrapper).items():
        try:
            kept = name == "class_attributes"  # SB3's index of the class, which cannot be copied
            vars(copy)[name] = inner if name == link else value if kept else deepcopy(value, memo)
        except Exception as error:
            raise InputError(
                f"env's wrapper {type(wrapper).__name__} cannot be copied, since its {name} "
                f"cannot ({error}); score the env without that wrapper"
            ) from None
    if isinstance(wrapper, gym.Wrapper) and wrapper.env is not None:
        # Some, like RL Zoo's HistoryWrapper, have written theirs into the env beneath.
        copy.observation_space = deepcopy(wrapper.observation_space, memo)
        copy.action_space = deepcopy(wrapper.action_space, memo)
    if rng:  # or all copies would draw alike
        for part in list(memo.values()):
            _seed(part, rng)
    if "_update_running_mean" in vars(copy):
        copy._update_running_mean = False
    if is_normaliser(copy):
        copy.training = False
    return copy


def _seed(part: Any, rng: np.random.Generator) -> None:
    kinds = np.random.Generator, np.random.RandomState, random.Random, gym.Space
    if isinstance(part, kinds) or (_is_a(part, "Generator") and hasattr(part, "manual_seed")):
        seed = int(rng.spawn(1)[0].integers(2**32))
        if isinstance(part, np.random.Generator):
            part.bit_generator.state = type(part.bit_generator)(seed).state
        else:
            (getattr(part, "manual_seed", None) or part.seed)(seed)


def _is_a(wrapper: Layer, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(wrapper).__mro__)


def _inward(env: Any) -> str | None:
    """The attribute in which a wrapper holds what it wraps."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return "env"
    return "venv" if "venv" in getattr(env, "__dict__", ()) else None


def _steppers(wrapper: Layer) -> Iterator[str]:
    """The classes whose code runs as it steps. A user's own has no name here."""
    for name in _STEPPING:
        if name in vars(wrapper):
            yield ""
        for owner in [kind for kind in type(wrapper).__mro__ if name in vars(kind)][:1]:
            yield owner.__name__ if owner.__module__.startswith(_LIBRARIES) else ""


def _row_by_row(function: Callable[[Any], Any]) -> Map:
    return lambda batch: stacked([deepcopy(function(row)) for row in rows_of(batch)])


def _in_vectors(function: Map, lanes: int) -> Map:
    """`function` may count on getting exactly `lanes` rows."""

    def apply(batch: Any) -> Any:
        count = len(rows_of(batch))
        padded = np.arange(-(-count // lanes) * lanes).reshape(-1, lanes) % count
        parts = [deepcopy(function(take(batch, rows))) for rows in padded]
        return take(stacked(parts, np.concatenate), slice(count))

    return apply
