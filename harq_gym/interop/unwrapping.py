"""Finding the link inside a user's environment.

`stack_of` takes an environment apart into a `Stack`, from which fresh copies can be built.
`task_of` finds only the task at the centre.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from harq_gym._runtime import InputError
from harq_gym.envs.base import OUR_PACKAGES, ActsOnTask, refuse_stray_arguments
from harq_gym.envs.reservation import refuse_if_reserved
from harq_gym.envs.task import Task
from harq_gym.envs.vector import MultiPacketHARQVectorEnv
from harq_gym.interop.censoring import CensoredEnv
from harq_gym.interop.steps import sb3_training
from harq_gym.interop.steps.unwrap import Wrapping
from harq_gym.interop.steps.wrappers import Layer, all_wrappers, is_transparent, layers_of
from harq_gym.link.parameters import Link

USUAL_TIME_LIMIT = 1000  # blocks
_LONGEST_EPISODE = 20_000


def episode_under(time_limit: int | None) -> int | None:
    """Return the blocks in an episode, or None if it is so long that it is the long run."""
    return time_limit if (time_limit or 0) <= _LONGEST_EPISODE else None


@dataclass(frozen=True, eq=False)
class Stack(Wrapping):
    """The `Wrapping` of one of the link's environments.

    Attributes:
        restarts: Whether a score counts the resets between episodes, which can free the link from
            a trap. For a mere `Link` it does not.
        may_set_snr: Whether a wrapper may choose the mean SNR as it resets the link.
    """

    task: Task
    time_limit: int | None = USUAL_TIME_LIMIT
    inner_limit: int | None = USUAL_TIME_LIMIT
    restarts: bool = False
    may_set_snr: bool = True

    @staticmethod
    def recognise(env: Any) -> Task | None:
        return env.task if isinstance(env, ActsOnTask) else None

    def make_env(self, lanes: int | None = None) -> Any:
        if lanes is None:
            return CensoredEnv(self.task, self.may_set_snr)
        envs = MultiPacketHARQVectorEnv.from_task(self.task, lanes)
        envs._may_run_a_reserved_link = True  # `stack_of` has checked that
        return envs

    def arguments(self) -> dict[str, Any]:
        return self.task.link.identity | self.task.view

    def interface(self) -> dict[str, Any]:
        return self.task.interface | self.task.describe("observation_names")

    def check(self, layer: Any, for_copies: bool) -> None:
        refuse_stray_arguments(layer, self.task)
        if for_copies and isinstance(layer, ActsOnTask):
            refuse_subclass(layer)

    def for_baselines(self) -> "Stack":
        """Return the part of this stack through which a policy made for the bare task can act."""
        return self.usable_with(self.task.observation_space(), self.task.encoding.space())

    def on(self, task: Task) -> "Stack":
        """Return a stack with the same wrappers around another task."""
        return replace(self, task=task)


def task_of(env: Any) -> Task:
    """Return the task behind a `Link` or any environment of this package, wrapped or not."""
    if isinstance(env, Task):
        return env
    if isinstance(env, Link):
        return Task(env)
    return env.task if isinstance(env, Stack) else Stack.of(env, for_copies=False).task


def stack_of(env: Any) -> Stack:
    """Take apart a `Link` or any environment of this package, with its wrappers and vectors."""
    if isinstance(env, Stack):
        return env
    if isinstance(env, Task):  # only our own solvers hand in these two
        return Stack(env)
    if isinstance(env, Link):
        stack = Stack(Task(env))
    else:
        stack = Stack.of(env)
        stack = replace(stack, restarts=stack.time_limit is not None)
    refuse_if_reserved(stack.task.link)
    return stack


def home_of(model: Any) -> Stack | None:
    """Return the stack in which a Stable-Baselines3 model was trained, or None if unknown."""
    return sb3_training.home_of(model, Stack)


def acting_wrappers_around(is_wanted: Callable[[Any], bool]) -> list[Layer]:
    """Return all wrappers that change the observations or actions of a wanted bare environment."""

    def wraps_one(env: Any) -> bool:
        _, innermost = layers_of(env)
        core = getattr(innermost, "native", innermost)
        return is_wanted(core) or any(map(wraps_one, getattr(core, "envs", ())))

    return [each for each in all_wrappers() if not is_transparent(each) and wraps_one(each)]


def refuse_subclass(core: Any) -> None:
    """Refuse a subclass with a `step` or `reset` of its own, which copies of it would lack."""
    for method in (type(core).step, type(core).reset):
        if not method.__module__.startswith(OUR_PACKAGES):
            raise InputError(
                f"env is a {type(core).__name__}, whose own {method.__name__} cannot be scored; "
                "put that code in a gymnasium.Wrapper instead"
            )
