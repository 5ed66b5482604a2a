"""Taking an environment apart, to find what stands between the bare environment and the policy.

From the outside in, a user's environment may consist of

    wrappers of the vector  ->  a vector  ->  each lane's wrappers  ->  each lane's environment.

The vector and the wrappers may come from Gymnasium, from Stable-Baselines3 (SB3) or from the user,
and the lanes may live in worker processes. `Wrapping.of` takes all this apart, and
`Wrapping.around` puts copies of it together again around fresh environments.
"""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, takewhile
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from harq_gym._runtime import InputError
from harq_gym.interop.steps.wrappers import (
    Layer,
    acting_among,
    all_wrappers,
    copy_around,
    has_own_stepping,
    is_time_limit,
    is_transparent,
    keeps_the_meaning,
    layers_of,
    offers_masks,
)

MOST_WRAPPED_LANES = 4096  # each is an environment of its own, stepped from Python


@dataclass(frozen=True, eq=False)
class Wrapping:
    """An environment taken apart. Wrappers that cannot affect an action are left out.

    Each family of environments has a subclass, which overrides at least `recognise`.

    Attributes:
        task: What all lanes' bare environments were made from.
        time_limit: The number of steps of the bare environment in an episode, or None.
        inner_limit: The time limit that a copy puts beneath the wrappers. A limit that may count
            other steps than the bare environment's stays among the wrappers instead.
        lanes: The wrappers of each lane, innermost first.
        outer: The wrappers of the vector as a whole, innermost first.
        vector: The vector itself, if there is one.
        wrappers: Those through which the first lane's observations pass, innermost first.
        is_bare: Whether there are no wrappers at all.
        offers_masks: Whether some wrapper can say which actions are allowed.
        width: The number of lanes in one copy of the environment.
    """

    task: Any
    time_limit: int | None = None
    inner_limit: int | None = None
    lanes: tuple[tuple[Layer, ...], ...] = ((),)
    outer: tuple[Layer, ...] = ()
    vector: Any = None
    wrappers: tuple[Layer, ...] = field(init=False)
    is_bare: bool = field(init=False)
    offers_masks: bool = field(init=False)
    width: int = field(init=False)

    def __post_init__(self) -> None:
        wrappers = self.lanes[0] + self.outer
        vars(self).update(  # the class is frozen
            wrappers=wrappers,
            is_bare=not self.outer and not any(self.lanes),
            offers_masks=any(map(offers_masks, wrappers)),
            width=self.vector.num_envs if self.outer else len(self.lanes),
        )

    @staticmethod
    def recognise(env: Any) -> Any:
        """Return the task of a bare single or vector environment, or None for anything else."""

    def make_env(self, lanes: int | None = None) -> Any:
        """Return a fresh bare environment of the task: a single one, or a vector of `lanes`."""
        return self.task.make_env(lanes=lanes)

    def arguments(self) -> dict[str, Any]:
        """Return, by name, what must be the same on all lanes of a vector."""
        return {"the task": self.task}

    def interface(self) -> dict[str, Any]:
        """Return, by name, what gives the bare spaces their meaning. JSON can hold each value."""
        return {}

    def check(self, layer: Any, for_copies: bool) -> None:
        """Raise an `InputError` if a wrapper, a vector or a bare environment must be refused."""

    @classmethod
    def of(cls, env: Any, for_copies: bool = True, is_read: bool = False) -> Self:
        """Take apart a whole environment, or one lane of a vector.

        Args:
            for_copies: If False, only the task is wanted, and workers keep their wrappers.
            is_read: Whether a wrapper further out may read the rewards and the `info` of `env`.
        """
        wrappers, innermost = layers_of(env)
        core = getattr(innermost, "native", innermost)  # our adapter for SB3 holds a vector
        acting = acting_among(wrappers, is_read)
        core_is_read = is_read or any(map(has_own_stepping, wrappers))
        if (task := cls.recognise(core)) is not None:
            left_out = [wrapper for wrapper in wrappers if wrapper not in acting]
            found = cls(task, _time_limit(core, wrappers), _time_limit(core, left_out))
        elif hasattr(core, "envs"):  # Gymnasium's SyncVectorEnv, or SB3's DummyVecEnv
            found = _side_by_side([cls.of(lane, for_copies, core_is_read) for lane in core.envs])
        elif hasattr(core, "processes"):  # Gymnasium's AsyncVectorEnv, or SB3's SubprocVecEnv
            found = _side_by_side(_from_workers(cls, core, for_copies, core_is_read))
        else:
            raise _foreign(env)

        for layer in (core, *wrappers):
            found.check(layer, for_copies)
        if isinstance(core, gym.Env):
            return replace(found, lanes=(acting,))
        return replace(found, outer=acting, vector=innermost)

    def bare(self) -> Self:
        """Return a wrapping with the same task and episodes, but with one lane and no wrappers."""
        return replace(self, inner_limit=self.time_limit, lanes=((),), outer=(), vector=None)

    def usable_with(self, observations: gym.Space[Any], actions: gym.Space[Any]) -> Self:
        """Return the part through which a policy that was made for the bare spaces can act.

        It has the wrappers from the innermost outwards, and ends before the first one that changes
        a space or normalises the observations.
        """

        def is_usable(wrapper: Layer) -> bool:
            return keeps_the_meaning(wrapper, observations, actions)

        lanes = tuple(tuple(takewhile(is_usable, lane)) for lane in self.lanes)
        lanes_are_whole = lanes == self.lanes
        outer = tuple(takewhile(is_usable, self.outer)) if lanes_are_whole else ()
        if all(is_transparent(wrapper) for wrapper in chain(*lanes, outer)):
            return self.bare()
        usable = replace(self, lanes=lanes, outer=outer)
        if len(usable.wrappers) < len(self.wrappers):  # a time limit may be among those left out
            return replace(usable, inner_limit=self.time_limit)
        return usable

    def checked_width(self) -> int:
        """Return `width`, or refuse if the lanes are too many to be stepped one by one."""
        if self.width > MOST_WRAPPED_LANES:
            raise InputError(
                f"env has {self.width} lanes under wrappers that must be rolled out, and the limit "
                f"for that is {MOST_WRAPPED_LANES}: score the same wrappers around fewer lanes"
            )
        return self.width

    def around(self, envs: Sequence[gym.Env[Any, Any]], rng: np.random.Generator) -> list[Any]:
        """Put copies of the wrappers around bare environments, `width` of them to each copy.

        Returns:
            A vector for each copy if the vector has wrappers, and else the wrapped lanes.
        """
        width = self.width
        if not envs or len(envs) % width:
            raise ValueError(f"{len(envs)} environments do not fill copies of {width} lanes")
        copies = []
        for first in range(0, len(envs), width):
            lanes = [self._lane(index, envs[first + index], rng) for index in range(width)]
            copies += [self._vector_of(lanes, rng)] if self.outer else lanes
        return copies

    def _lane(self, index: int, env: Any, rng: np.random.Generator) -> Any:
        if self.inner_limit:
            env = gym.wrappers.TimeLimit(env, self.inner_limit)
        for wrapper in self.lanes[index % len(self.lanes)]:
            env = copy_around(wrapper, env, rng)
        return env

    def _vector_of(self, lanes: list[Any], rng: np.random.Generator) -> Any:
        makers: list[Any] = [lambda lane=lane: lane for lane in lanes]
        vector: Any
        if isinstance(self.vector, VectorEnv):
            is_same_step = autoreset_mode(self.vector) is AutoresetMode.SAME_STEP
            mode = AutoresetMode.SAME_STEP if is_same_step else AutoresetMode.NEXT_STEP
            vector = SyncVectorEnv(makers, autoreset_mode=mode)
        else:
            from stable_baselines3.common.vec_env import DummyVecEnv  # the user has imported it

            vector = DummyVecEnv(makers)
        for wrapper in self.outer:
            vector = copy_around(wrapper, vector, rng)
        return vector


def autoreset_mode(vector: VectorEnv[Any, Any, Any]) -> AutoresetMode:
    """Return when a vector resets a lane. Its `metadata` comes last, as vectors may share that."""
    declared = vector.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(vector.unwrapped, "autoreset_mode", declared))


def _foreign(env: Any) -> InputError:
    return InputError(f"env must be a harq_gym environment or a harq_gym.Link, got {env!r}")


def _time_limit(core: Any, wrappers: list[Layer]) -> int | None:
    """Return the shortest time limit among the wrappers, or else the core's own, or else None."""
    limits = [wrapper._max_episode_steps for wrapper in wrappers if is_time_limit(wrapper)]
    return min(limits, default=getattr(core, "max_episode_steps", None))


def _side_by_side(lanes: list[Any]) -> Any:
    """Join the wrappings of a vector's lanes. Their tasks and time limits must be equal."""
    by_lane = [lane.arguments() | {"max_episode_steps": lane.time_limit} for lane in lanes]
    for index, arguments in enumerate(by_lane):
        for name, first in by_lane[0].items():
            if first != arguments[name]:
                raise InputError(
                    f"env's lanes differ: {name} is {first} on lane 0 and "
                    f"{arguments[name]} on lane {index}; score each link by itself, or use "
                    "snr_spread_db for a range of SNRs"
                )
    return replace(lanes[0], lanes=tuple(lane.lanes[0] for lane in lanes))


def _from_workers(kind: type[Wrapping], vector: Any, *options: bool) -> list[Wrapping]:
    """Return the wrapping of each lane of a vector whose lanes live in worker processes.

    A worker looks a method up by name on its outermost wrapper, and sends back only the result. So
    the bare environment needs a method `run_here(function, *arguments)`, which calls the function
    with that environment and the arguments.
    """
    call = getattr(vector, "call", None) or vector.env_method  # Gymnasium's name, or SB3's
    # This is asked first, because calling a method that is missing would end the worker.
    if not all(call("has_wrapper_attr", "run_here")):
        raise _foreign(vector)
    # `run_here` is handed only the core. By these hashes it can recognise the outermost wrapper.
    hashes = call("__hash__")
    answers = call("run_here", _in_the_worker, hashes, kind, *options)
    for answer in answers:
        if isinstance(answer, str):
            raise InputError(f"env's workers cannot be looked into: {answer}")
    return [pickle.loads(answer) for answer in answers]


def _in_the_worker(
    core: Any, hashes: Any, kind: type[Wrapping], for_copies: bool, is_read: bool
) -> bytes | str:
    """Take a lane apart inside its worker, and return its wrapping as a pickle.

    The wrappers are copies that wrap nothing, so the environment itself is not sent. An exception
    would end the worker, so its message is returned instead.
    """
    import cloudpickle  # the pipe's own pickler would fail on a wrapper that holds a lambda

    try:
        # An environment does not know its wrappers, so they are sought in the whole process.
        around_core = [wrapper for wrapper in all_wrappers() if layers_of(wrapper)[1] is core]
        hashable = (env for env in (core, *around_core) if env.__hash__ is not None)
        (outermost,) = (env for env in hashable if hash(env) in hashes)
        found = kind.of(outermost, for_copies, is_read)
        wanted = found.wrappers if for_copies else ()
        detached = tuple(copy_around(wrapper, None) for wrapper in wanted)
        return cloudpickle.dumps(replace(found, lanes=(detached,)))
    except Exception as error:
        return str(error)
