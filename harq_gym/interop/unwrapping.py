"""Finding our environments inside other libraries' wrappers and vectors.

From the outside in, a user's environment may consist of

    wrappers of the vector  ->  a vector  ->  each lane's wrappers  ->  each lane's environment.

The vector and the wrappers may come from Gymnasium, from Stable-Baselines3 (SB3) or from the user,
and the lanes may live in worker processes. `stack_of` takes all this apart into a `Stack`, from
which fresh copies can be built. `task_of` finds only the task at the centre.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain, takewhile
from typing import Any

import gymnasium as gym

from harq_gym._runtime import InputError
from harq_gym.envs.base import OUR_PACKAGES, ActsOnTask, refuse_stray_arguments
from harq_gym.envs.reservation import refuse_if_reserved
from harq_gym.envs.task import Task
from harq_gym.interop.wrappers import (
    Layer,
    all_wrappers,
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

USUAL_TIME_LIMIT = 1000  # blocks
_LONGEST_EPISODE = 20_000


def episode_under(time_limit: int | None) -> int | None:
    """Return the blocks in an episode, or None if it is so long that it is the long run."""
    return time_limit if (time_limit or 0) <= _LONGEST_EPISODE else None


@dataclass(frozen=True, eq=False)
class Stack:
    """An environment taken apart. Wrappers that cannot affect an action are left out.

    Attributes:
        task: The link and the spaces that all lanes share.
        time_limit: The number of blocks in an episode, or None if there is no limit.
        inner_limit: The time limit that a copy puts beneath the wrappers. A limit whose steps may
            be something other than blocks is not counted here, but stays among the wrappers.
        restarts: Whether a score counts the resets between episodes, which can free the link from
            a trap. For a mere `Link` it does not.
        lanes: The wrappers of each lane, innermost first.
        outer: The wrappers of the vector as a whole, innermost first.
        vector: The vector itself, if there is one.
        may_set_snr: Whether a wrapper may choose the mean SNR as it resets the link.
    """

    task: Task
    time_limit: int | None = USUAL_TIME_LIMIT
    inner_limit: int | None = USUAL_TIME_LIMIT
    restarts: bool = False
    lanes: tuple[tuple[Layer, ...], ...] = ((),)
    outer: tuple[Layer, ...] = ()
    vector: Any = None
    may_set_snr: bool = True

    @property
    def is_bare(self) -> bool:
        """Whether the stack has no wrappers at all."""
        return not self.outer and not any(self.lanes)

    @property
    def wrappers(self) -> tuple[Layer, ...]:
        """The wrappers through which the first lane's observations pass, innermost first."""
        return self.lanes[0] + self.outer

    @property
    def width(self) -> int:
        """The number of lanes in one copy of the stack."""
        return self.vector.num_envs if self.outer else len(self.lanes)

    @property
    def offers_masks(self) -> bool:
        """Whether some wrapper can say which actions are allowed."""
        return any(map(offers_masks, self.wrappers))

    def bare(self) -> "Stack":
        """Return a stack with the same task and episodes, but with one lane and no wrappers."""
        return Stack(self.task, self.time_limit, self.time_limit, self.restarts)

    def for_baselines(self) -> "Stack":
        """Return the part of this stack through which a policy made for the bare task can act.

        It has the wrappers from the innermost outwards, and ends before the first one that changes
        a space or normalises the observations.
        """
        observation_space = self.task.observation_space()
        action_space = self.task.encoding.space()

        def is_usable(wrapper: Layer) -> bool:
            return keeps_the_meaning(wrapper, observation_space, action_space)

        lanes = tuple(tuple(takewhile(is_usable, lane)) for lane in self.lanes)
        lanes_are_whole = lanes == self.lanes
        outer = tuple(takewhile(is_usable, self.outer)) if lanes_are_whole else ()
        if all(is_transparent(wrapper) for wrapper in chain(*lanes, outer)):
            return self.bare()
        usable = replace(self, lanes=lanes, outer=outer)
        if len(usable.wrappers) < len(self.wrappers):  # a time limit may be among those left out
            return replace(usable, inner_limit=self.time_limit)
        return usable

    def on(self, task: Task) -> "Stack":
        """Return a stack with the same wrappers around another task."""
        return replace(self, task=task)


def task_of(env: Any) -> Task:
    """Return the task behind a `Link` or any environment of this package, wrapped or not."""
    if isinstance(env, Task):
        return env
    return _take_apart(env, with_wrappers=False).task


def stack_of(env: Any) -> Stack:
    """Take apart a `Link` or any environment of this package, with its wrappers and vectors."""
    stack = _take_apart(env, with_wrappers=True)
    if not isinstance(env, Stack | Task):  # only our own solvers hand these in
        refuse_if_reserved(stack.task.link)
    return stack


def acting_wrappers_around(is_wanted: Callable[[Any], bool]) -> list[Layer]:
    """Return all wrappers that change the observations or actions of a wanted bare environment."""

    def wraps_one(env: Any) -> bool:
        _, innermost = layers_of(env)
        core = getattr(innermost, "native", innermost)
        return is_wanted(core) or any(map(wraps_one, getattr(core, "envs", ())))

    return [each for each in all_wrappers() if not is_transparent(each) and wraps_one(each)]


def _take_apart(env: Any, with_wrappers: bool, is_read: bool = False) -> Stack:
    """Return the stack of a whole environment, or of one lane of a vector.

    Args:
        with_wrappers: Whether the caller needs a stack that can be copied. If it needs only the
            task, a subclass is not refused and no wrappers are fetched from worker processes.
        is_read: Whether a wrapper further out may read the rewards and the `info` of `env`.
    """
    if isinstance(env, Stack):
        return env
    if isinstance(env, Task):
        return Stack(env)
    if isinstance(env, Link):
        return Stack(Task(env))

    wrappers, innermost = layers_of(env)
    core = getattr(innermost, "native", innermost)  # our adapter for SB3 holds a `native` vector
    acting = _acting(wrappers, is_read)
    core_is_read = is_read or any(map(has_own_stepping, wrappers))
    if isinstance(core, ActsOnTask):
        if with_wrappers:
            _refuse_subclass(core)
        stack = _bare_stack(core, wrappers, acting)
    elif hasattr(core, "envs"):  # Gymnasium's SyncVectorEnv, or SB3's DummyVecEnv
        lanes = [_take_apart(lane, with_wrappers, core_is_read) for lane in core.envs]
        stack = _side_by_side(lanes)
    elif hasattr(core, "processes"):  # Gymnasium's AsyncVectorEnv, or SB3's SubprocVecEnv
        lanes = _from_workers(core, with_wrappers, core_is_read)
        stack = _side_by_side(lanes)
    else:
        raise InputError(f"env must be a harq_gym environment or a harq_gym.Link, got {env!r}")

    for wrapper in (*wrappers, env):
        refuse_stray_arguments(wrapper, stack.task)
    if isinstance(core, gym.Env):
        return replace(stack, lanes=(acting,))
    return replace(stack, outer=acting, vector=innermost)


def _acting(wrappers: list[Layer], is_read: bool) -> tuple[Layer, ...]:
    """Return those of the wrappers that can affect an action, innermost first."""

    def can_affect_an_action(index: int, wrapper: Layer) -> bool:
        beneath = wrappers[:index]
        from_here_outwards = wrappers[index:]
        if not is_transparent(wrapper) or offers_masks(wrapper):
            return True
        if is_the_users(wrapper) and any(map(offers_masks, from_here_outwards)):
            return True  # the masks may be worked out from its attributes
        if is_time_limit(wrapper):
            # A wrapper beneath it may send several blocks in a step, so it must keep its place.
            return not all(map(is_mapping, beneath))
        if is_informing(wrapper):
            # It changes only rewards or `info`, which matters if a user's wrapper reads them.
            return is_read or any(map(has_own_stepping, from_here_outwards))
        return False

    return tuple(
        wrapper for index, wrapper in enumerate(wrappers) if can_affect_an_action(index, wrapper)
    )


def _refuse_subclass(core: Any) -> None:
    """Refuse a subclass with a `step` or `reset` of its own, which copies of it would lack."""
    for method in (type(core).step, type(core).reset):
        if not method.__module__.startswith(OUR_PACKAGES):
            raise InputError(
                f"env is a {type(core).__name__}, whose own {method.__name__} cannot be scored; "
                "put that code in a gymnasium.Wrapper instead"
            )


def _bare_stack(core: Any, wrappers: list[Layer], acting: tuple[Layer, ...]) -> Stack:
    """Return the task and the time limits of one of our environments, as yet with no wrappers."""
    left_out = [wrapper for wrapper in wrappers if wrapper not in acting]
    time_limit = _time_limit(core, wrappers)
    inner_limit = _time_limit(core, left_out)
    return Stack(core.task, time_limit, inner_limit, restarts=time_limit is not None)


def _time_limit(core: Any, wrappers: list[Layer]) -> int | None:
    """Return the shortest time limit among the wrappers, or else the core's own, or else None."""
    limits = [wrapper._max_episode_steps for wrapper in wrappers if is_time_limit(wrapper)]
    return min(limits, default=getattr(core, "max_episode_steps", None))


def _side_by_side(lanes: list[Stack]) -> Stack:
    """Join the stacks of a vector's lanes into one. Their tasks and time limits must be equal."""

    def arguments_of(lane: Stack) -> dict[str, Any]:
        return lane.task.link.identity | lane.task.view | {"max_episode_steps": lane.time_limit}

    first = arguments_of(lanes[0])
    for index, lane in enumerate(lanes):
        other = arguments_of(lane)
        for name in first:
            if first[name] != other[name]:
                raise InputError(
                    f"env's lanes differ: {name} is {first[name]} on lane 0 and "
                    f"{other[name]} on lane {index}; score each link by itself, or use "
                    "snr_spread_db for a range of SNRs"
                )
    wrappers_by_lane = tuple(lane.lanes[0] for lane in lanes)
    return replace(lanes[0], lanes=wrappers_by_lane)


def _from_workers(vector: Any, with_wrappers: bool, is_read: bool) -> list[Stack]:
    """Return the stack of each lane of a vector whose lanes live in worker processes.

    A worker looks a method up by name on its outermost wrapper, and sends back only the result. Our
    environments have the method `run_here`, which runs a given function inside the worker.
    """
    call = getattr(vector, "call", None) or vector.env_method  # Gymnasium's name, or SB3's
    # This is asked first, because calling a method that is missing would end the worker.
    if not all(call("has_wrapper_attr", "run_here")):
        raise InputError(f"env must be a harq_gym environment or a harq_gym.Link, got {vector!r}")
    # `run_here` is handed only the core. By these hashes it can recognise the outermost wrapper.
    hashes = call("__hash__")
    answers = call("run_here", _pickled_stack, hashes, with_wrappers, is_read)
    for answer in answers:
        if isinstance(answer, str):
            raise InputError(f"env's workers cannot be looked into: {answer}")
    return [pickle.loads(answer) for answer in answers]


def _pickled_stack(core: Any, hashes: Any, with_wrappers: bool, is_read: bool) -> bytes | str:
    """Take a lane apart inside its worker, and return its stack as a pickle.

    The stack's wrappers are copies that wrap nothing, so the environment itself is not sent. An
    exception would end the worker, so its message is returned instead.
    """
    import cloudpickle  # the pipe's own pickler would fail on a wrapper that holds a lambda

    try:
        stack = _take_apart(_outermost(core, hashes), with_wrappers, is_read)
        wanted = stack.wrappers if with_wrappers else ()
        detached = tuple(copy_around(wrapper, None) for wrapper in wanted)
        return cloudpickle.dumps(replace(stack, lanes=(detached,)))
    except Exception as error:
        return str(error)


def _outermost(core: Any, hashes: Any) -> Any:
    """Return the wrapper around `core`, or else `core` itself, whose hash is among `hashes`.

    An environment does not know its wrappers, so they are sought among all objects of the process.
    """
    around_core = [wrapper for wrapper in all_wrappers() if layers_of(wrapper)[1] is core]
    hashable = (env for env in (core, *around_core) if env.__hash__ is not None)
    (outermost,) = (env for env in hashable if hash(env) in hashes)
    return outermost
