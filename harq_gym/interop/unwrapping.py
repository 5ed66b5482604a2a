"""Finding our environments inside other libraries' wrappers and vectors."""

import gc
import pickle
from dataclasses import dataclass, replace
from itertools import chain, takewhile
from typing import Any

import gymnasium as gym

from harq_gym._runtime import InputError
from harq_gym.envs.base import ActsOnTask, refuse_stray_arguments
from harq_gym.envs.task import Task
from harq_gym.interop.wrappers import (
    Layer,
    copy_around,
    has_own_stepping,
    is_informing,
    is_mapping,
    is_the_users,
    is_time_limit,
    is_transparent,
    keeps_the_meaning,
    layers_of,
    offers_masks,
)
from harq_gym.link.parameters import Link

USUAL_TIME_LIMIT = 1000


@dataclass(frozen=True, eq=False)
class Stack:
    """An environment taken apart. Wrappers that cannot affect an action are left out.

    Attributes:
        time_limit: Blocks to an episode, or None if there is no limit.
        inner_limit: The time limit beneath the wrappers. One that may count other steps than
            blocks is among them.
        restarts: Whether a reset counts where it frees the link from a trap. On a mere link it
            does not.
        lanes: The wrappers of each lane, innermost first.
        outer: The wrappers of the vector as a whole, innermost first.
        vector: The vector itself, if there is one.
    """

    task: Task
    time_limit: int | None = USUAL_TIME_LIMIT
    inner_limit: int | None = USUAL_TIME_LIMIT
    restarts: bool = False
    lanes: tuple[tuple[Layer, ...], ...] = ((),)
    outer: tuple[Layer, ...] = ()
    vector: Any = None

    @property
    def is_bare(self) -> bool:
        return not self.outer and not any(self.lanes)

    @property
    def wrappers(self) -> tuple[Layer, ...]:
        """Those that the first lane's observations pass, innermost first."""
        return self.lanes[0] + self.outer

    @property
    def width(self) -> int:
        """The lanes in a copy of it."""
        return self.vector.num_envs if self.outer else len(self.lanes)

    @property
    def offers_masks(self) -> bool:
        return any(map(offers_masks, self.wrappers))

    def bare(self) -> "Stack":
        return Stack(self.task, self.time_limit, self.time_limit, self.restarts)

    def for_baselines(self) -> "Stack":
        """Its wrappers from the innermost, up to the first that changes a space or rescales.

        A policy that was made for the bare task can act through those, and not through the rest.
        """
        spaces = self.task.observation_space(), self.task.encoding.space()

        def kept(wrappers: tuple[Layer, ...]) -> tuple[Layer, ...]:
            return tuple(takewhile(lambda each: keeps_the_meaning(each, *spaces), wrappers))

        lanes = tuple(map(kept, self.lanes))
        inner = replace(self, lanes=lanes, outer=kept(self.outer) if lanes == self.lanes else ())
        if all(map(is_transparent, (*chain(*lanes), *inner.outer))):
            return self.bare()
        if len(inner.wrappers) < len(self.wrappers):  # a time limit may be among those left out
            return replace(inner, inner_limit=self.time_limit)
        return inner

    def on(self, task: Task) -> "Stack":
        return replace(self, task=task)


def task_of(env: Any) -> Task:
    """The task behind a `Link` or any environment of this package, wrapped or not."""
    return env if isinstance(env, Task) else _take_apart(env, with_wrappers=False).task


def stack_of(env: Any) -> Stack:
    return _take_apart(env, with_wrappers=True)


def _take_apart(env: Any, with_wrappers: bool, is_read: bool = False) -> Stack:
    """`is_read` says that a wrapper further out may read this one's rewards and `info`."""
    if isinstance(env, Stack):
        return env
    if isinstance(env, Task | Link):
        return Stack(env if isinstance(env, Task) else Task(env))
    wrappers, core = layers_of(env)
    core = getattr(core, "native", core)  # our adapter for Stable-Baselines3
    acting = _acting(wrappers, is_read)
    is_read |= any(map(has_own_stepping, wrappers))
    if isinstance(core, ActsOnTask):
        if with_wrappers:
            _refuse_subclass(core)
        limit = _time_limit(core, wrappers)
        inner_limit = _time_limit(core, [each for each in wrappers if each not in acting])
        stack = Stack(core.task, limit, inner_limit, restarts=limit is not None)
    elif hasattr(core, "envs"):  # Gymnasium's SyncVectorEnv, SB3's DummyVecEnv
        stack = _side_by_side([_take_apart(lane, with_wrappers, is_read) for lane in core.envs])
    elif hasattr(core, "processes"):  # their AsyncVectorEnv and SubprocVecEnv
        stack = _side_by_side(_from_workers(core, with_wrappers, is_read))
    else:
        raise InputError(f"env must be a harq_gym environment or a harq_gym.Link, got {env!r}")

    for wrapper in (*wrappers, env):
        refuse_stray_arguments(wrapper, stack.task)
    if isinstance(core, gym.Env):
        return replace(stack, lanes=(acting,))
    return replace(stack, outer=acting, vector=layers_of(env)[1])


def _acting(wrappers: list[Layer], is_read: bool) -> tuple[Layer, ...]:
    def acts(index: int, wrapper: Layer) -> bool:
        if not is_transparent(wrapper) or offers_masks(wrapper):
            return True
        if is_the_users(wrapper) and any(map(offers_masks, wrappers[index:])):
            return True  # the masks may be worked out from its attributes
        if is_time_limit(wrapper):
            return not all(map(is_mapping, wrappers[:index]))
        return is_informing(wrapper) and (is_read or any(map(has_own_stepping, wrappers[index:])))

    return tuple(wrapper for index, wrapper in enumerate(wrappers) if acts(index, wrapper))


def _refuse_subclass(core: Any) -> None:
    for method in (type(core).step, type(core).reset):
        if not method.__module__.startswith("harq_gym."):
            raise InputError(
                f"env is a {type(core).__name__}, whose own {method.__name__} cannot be scored; "
                "put that code in a gymnasium.Wrapper instead"
            )


def _time_limit(core: Any, wrappers: list[Layer]) -> int | None:
    limits = [w._max_episode_steps for w in wrappers if is_time_limit(w)]
    return min(limits, default=getattr(core, "max_episode_steps", None))


def _side_by_side(lanes: list[Stack]) -> Stack:
    def described(lane: Stack) -> dict[str, Any]:
        return lane.task.link.identity | lane.task.view | {"max_episode_steps": lane.time_limit}

    first = described(lanes[0])
    for index, other in enumerate(map(described, lanes)):
        if names := [name for name in first if first[name] != other[name]]:
            raise InputError(
                f"env's lanes differ: {names[0]} is {first[names[0]]} on lane 0 and "
                f"{other[names[0]]} on lane {index}; score each link by itself, or use "
                "snr_spread_db for a range of SNRs"
            )
    return replace(lanes[0], lanes=tuple(lane.lanes[0] for lane in lanes))


def _from_workers(vector: Any, with_wrappers: bool, is_read: bool) -> list[Stack]:
    call = getattr(vector, "call", None) or vector.env_method
    # Asked first, because an error in a worker would end it.
    if not all(call("has_wrapper_attr", "run_here")):
        raise InputError(f"env must be a harq_gym environment or a harq_gym.Link, got {vector!r}")
    # A worker looks each name up on its outermost wrapper, and sends back nothing but results.
    answers = call("run_here", _pickled_stack, call("__hash__"), with_wrappers, is_read)
    for answer in answers:
        if isinstance(answer, str):
            raise InputError(f"env's workers cannot be looked into: {answer}")
    return [pickle.loads(answer) for answer in answers]


def _pickled_stack(core: Any, hashes: Any, with_wrappers: bool, is_read: bool) -> bytes | str:
    """Run in a worker, which an error would end: so that comes back as text."""
    import cloudpickle  # the pipe's own pickler would choke on a wrapper that holds a lambda

    try:
        envs = (each for each in gc.get_objects() if issubclass(type(each), gym.Wrapper))
        around = [env for env in envs if layers_of(env)[1] is core]
        (outermost,) = (env for env in (core, *around) if env.__hash__ and hash(env) in hashes)
        stack = _take_apart(outermost, with_wrappers, is_read)
        loose = tuple(copy_around(wrapper, None) for wrapper in stack.wrappers if with_wrappers)
        return cloudpickle.dumps(replace(stack, lanes=(loose,)))
    except Exception as error:
        return str(error)
