"""Policies that were trained elsewhere: a plain Stable-Baselines3 zip, or an RL Zoo folder."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import yaml
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack, VecNormalize

from harq_agents.recipes import FEEDBACK
from harq_agents.sb3_zip import Sb3Zip, reading, require_pickle
from harq_gym import InputError
from harq_gym._runtime import checks
from harq_gym.any_task import AnyTask, Definition, any_task_of, task_for
from harq_gym.envs import Task
from harq_gym.interop import Actor
from harq_gym.link import Array
from harq_gym.registry import without_task_id

Wrap = Callable[[Any], Any]
_LANES = 20  # share the cost of each call to a vector's wrappers
_OF_MAKE = ("max_episode_steps", "render_mode", "disable_env_checker")
_SETTINGS = ("env", "env_kwargs", "env_wrapper", "vec_env_wrapper", "normalize", "frame_stack")


@dataclass
class Wrapping:
    """What stood between the environment and the model, innermost first, as the Zoo orders it."""

    time_limit: int | None = None  # None is the registered one, and -1 none at all
    of_lanes: list[Wrap] = field(default_factory=list)
    of_vector: list[Wrap] = field(default_factory=list)
    normaliser: VecNormalize | None = None
    frames: int | None = None

    def around(self, make_bare: Callable[[], gym.Env[Any, Any]]) -> VecEnv:
        env: VecEnv = DummyVecEnv([partial(self._lane, make_bare)] * _LANES)
        for wrap in self.of_vector:
            env = wrap(env)
        if self.normaliser:
            inner = env
            env = object.__new__(type(self.normaliser))
            vars(env).update(vars(self.normaliser))  # `copy` fails on one that wraps nothing
            if env.observation_space.shape != inner.observation_space.shape:
                raise InputError(
                    f"its VecNormalize is for the observation_space {env.observation_space}, "
                    f"but env has {inner.observation_space}"
                )
            env.set_venv(inner)
        return VecFrameStack(env, self.frames) if self.frames else env

    def _lane(self, make_bare: Callable[[], gym.Env[Any, Any]]) -> gym.Env[Any, Any]:
        env = make_bare()
        env.spec = replace(gym.spec(any_task_of(env).env_id), max_episode_steps=None)
        limit = self.time_limit or gym.spec(env.spec.id).max_episode_steps
        if limit and limit > 0:
            env = gym.wrappers.TimeLimit(env, limit)
        for wrap in self.of_lanes:
            env = wrap(env)
        return env


class ImportedPolicy:
    """It brings its own wrappers, which scoring puts around whichever link it is scored on."""

    def __init__(self, stored: Sb3Zip, wrapping: Wrapping, made_for: dict[str, Any]) -> None:
        self._wrapping = wrapping
        self._made_for = made_for
        self.predict = stored.policy.predict
        self.observation_space = stored.policy.observation_space
        self.action_space = stored.policy.action_space

    def _wrapped_env(self, make_bare: Callable[[], gym.Env[Any, Any]]) -> VecEnv:
        wrapping = self._wrapping
        task = any_task_of(make_bare())
        is_bare = not (wrapping.of_lanes or wrapping.of_vector or wrapping.frames)
        if is_bare and isinstance(task, Task):
            Actor(self, task)  # other bounds betray a wrapper that is not recorded
        return wrapping.around(make_bare)


def from_zip(path: Path, task: AnyTask, allow_pickle: bool) -> ImportedPolicy:
    """A zip does not name its environment, so `task` does. The action space tells the encoding."""
    stored = Sb3Zip(path, allow_pickle)
    normaliser = _normaliser(stored, stored.normaliser_beside(), allow_pickle)
    if isinstance(task, Definition):
        return ImportedPolicy(stored, Wrapping(normaliser=normaliser), {})
    for actions in ("share", "scores", "discrete"):
        if replace(task, actions=actions).encoding.space() == stored.policy.action_space:
            task = replace(task, actions=actions)
    shapes = {each.observation_space.shape for each in (stored.policy, normaliser) if each}
    if shapes == {(task.observation_size,)}:  # any other is refused when it is scored
        signs = list(_signs_against(task, stored.last_observations(normaliser)))
        if signs:
            raise InputError(f"{path} saw observations in training that {'. They '.join(signs)}")
    return ImportedPolicy(stored, Wrapping(normaliser=normaliser), task.describe("actions"))


def _signs_against(task: Task, obs: Array) -> Iterator[str]:
    """Every observation starts k1/K, k2/K, and goes on with two AMIs or two ACKs."""
    rounds = obs[:, :2] * task.link.max_rounds
    feedback = obs[:, 2:4]
    if (obs < 0).any():  # a wrapper has been at them
        return
    # An AMI is 0 just when nothing is pending, and is hardly ever a whole number otherwise.
    are_acks = np.isin(feedback, (0, 1)).all()
    if task.feedback.shows_amis and are_acks and obs[:, :4].any():
        yield f"hold ACKs, but it is scored with {task.feedback.label}; add --one-bit"
    if not task.feedback.shows_amis and not are_acks:
        yield f"hold AMIs, but it is scored with {task.feedback.label}; leave out --one-bit"
    if not np.allclose(rounds, rounds.round(), atol=1e-3):
        yield f"do not fit max_rounds={task.link.max_rounds}; --max-rounds gives its own"


def from_zoo(
    path: Path, settings_folder: Path, allow_pickle: bool
) -> tuple[ImportedPolicy, str, dict[str, Any]]:
    """A zip of a Zoo run, with the id and the arguments of the environment it was trained in."""
    config, args = (
        _settings(settings_folder / f"{n}.yml", allow_pickle) for n in ("config", "args")
    )
    with reading(settings_folder, "the settings of an RL Zoo run"):
        given = args.get("env_kwargs") or config.get("env_kwargs") or {}
        env_id, given = without_task_id(args["env"].rpartition(":")[2], given)
        if env_id not in FEEDBACK:
            raise InputError(f"{path} was trained in {env_id}, not in {' or '.join(FEEDBACK)}")
        env_kwargs = {name: value for name, value in given.items() if name not in _OF_MAKE}
        task = task_for(env_id, **env_kwargs)
        wrapping = Wrapping(
            given.get("max_episode_steps"),
            _wrappers(path, config, "env_wrapper", allow_pickle),
            _wrappers(path, config, "vec_env_wrapper", allow_pickle),
        )
    if frames := config.get("frame_stack"):
        wrapping.frames = checks.integer("frame_stack", frames, 1, 1024)

    stored = Sb3Zip(path, allow_pickle)
    statistics = settings_folder / "vecnormalize.pkl"
    if config.get("normalize") and not statistics.exists():
        raise InputError(f"{path} was trained with normalize, but {statistics} is missing")
    found = statistics if statistics.exists() else None
    wrapping.normaliser = _normaliser(stored, found, allow_pickle)
    if wrapping.normaliser and path.stem != settings_folder.name:
        warnings.warn(
            f"{path.name} gets the run's last normalisation, since the Zoo keeps no other",
            stacklevel=2,
        )
    return ImportedPolicy(stored, wrapping, task.interface), env_id, env_kwargs


def _normaliser(stored: Sb3Zip, path: Path | None, allow_pickle: bool) -> VecNormalize | None:
    was_normalised = stored.saw_normalised_observations()
    if path is None:
        if was_normalised:
            raise InputError(
                f"{stored.path} was trained under VecNormalize, whose statistics are missing; "
                f"save them beside it as {stored.path.stem}_vecnormalize.pkl"
            )
        return None
    require_pickle(allow_pickle, f"{stored.path} has its normalisation in the pickle {path}")
    with reading(path, "a VecNormalize"):
        normaliser = pickle.loads(path.read_bytes())
        if not isinstance(normaliser, VecNormalize):
            raise TypeError(f"it holds a {type(normaliser).__name__}")
    if normaliser.norm_obs and was_normalised is False:
        raise InputError(
            f"{stored.path} was trained without VecNormalize, yet {path.name} lies with it; "
            "move one of them, or name that file after its own zip"
        )
    return normaliser if normaliser.norm_obs else None


def _wrappers(path: Path, config: dict[str, Any], key: str, allow_pickle: bool) -> list[Wrap]:
    """The Zoo takes one or a list: each a name or a class, alone or mapped to its arguments."""
    listed = config.get(key) or []
    wraps: list[Wrap] = []
    for each in listed if isinstance(listed, list) else [listed]:
        with_arguments: dict[Any, Any] = each if isinstance(each, dict) else {each: {}}
        ((kind, arguments),) = with_arguments.items()
        require_pickle(allow_pickle, f"{path} was trained with the {key} {kind}")
        wraps.append(partial(_wrapped, f"its {key} {kind}", kind, arguments))
    return wraps


def _wrapped(name: str, kind: Any, arguments: dict[str, Any], env: Any) -> Any:
    try:
        if isinstance(kind, str):
            module, _, attribute = kind.rpartition(".")
            kind = getattr(import_module(module), attribute)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*precision lowered")  # YAML has no float32
            env = kind(env, **arguments)
    except Exception as error:
        raise InputError(f"{name} cannot be made: {type(error).__name__}: {error}") from error
    if "obs_rms" in vars(env):
        raise InputError(f"{name} had running statistics, which the Zoo did not save")
    return env


class _Loader(yaml.SafeLoader):
    """Reads the Zoo's ordered dictionaries and tuples. Any other object becomes `_UNREAD`."""


_PYTHON = "tag:yaml.org,2002:python/"
_UNREAD = "<a Python object>"
_Loader.add_multi_constructor(_PYTHON, lambda *_: _UNREAD)
_Loader.add_constructor(
    _PYTHON + "tuple", lambda loader, node: tuple(loader.construct_sequence(node, deep=True))
)
_Loader.add_constructor(
    _PYTHON + "object/apply:collections.OrderedDict",
    lambda loader, node: dict(*loader.construct_sequence(node, deep=True)),
)


def _settings(path: Path, allow_pickle: bool) -> dict[str, Any]:
    with reading(path, "the settings of an RL Zoo run"):
        text = path.read_text(encoding="utf-8")
        settings = yaml.load(text, _Loader)
        if unread := [name for name in _SETTINGS if _UNREAD in repr(settings.get(name))]:
            require_pickle(allow_pickle, f"{path} holds a Python object in its {unread[0]}")
            return yaml.unsafe_load(text)
        return settings
