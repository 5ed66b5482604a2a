"""A policy's actions on the link, decoded into modes and shares."""

from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import Array, InputError
from harq_gym.envs.feedback import OF_HEAD, OF_NEXT
from harq_gym.envs.task import Task
from harq_gym.interop.censoring import bad_action
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.link.action import Action


class Actor:
    """A policy that takes a task's own observations and gives its own actions, with no wrappers.

    Raises:
        InputError: If the policy says that it was made for another task or for other spaces.
    """

    def __init__(self, policy: Any, task: Task) -> None:
        if not isinstance(policy, Adapted):
            check_fits(policy, task)
            policy = Adapted(policy, task.encoding.space())
        self._policy: Adapted = policy
        self._task = task

    def act(self, obs: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        """Return one action per row of `obs`, and the policy's memory to pass to the next call.

        `starting` says whether these observations are the first of their episodes.
        """
        return self._policy(obs, memory, np.full(len(obs), starting))

    def decide(self, obs: Array, memory: Any = None, starting: bool = True) -> tuple[Action, Any]:
        """Do as `act` does, but return the actions decoded into their modes and shares."""
        actions, memory = self.act(obs, memory, starting)
        try:
            return self._task.encoding.decode(actions, len(obs)), memory
        except InputError as error:
            raise bad_action(error) from None


def check_made_for(made_for: dict[str, Any], task: Task) -> None:
    """Raise an `InputError` unless the task has each argument that a policy was made for."""
    for name in made_for:
        if (value := task.describe(name)[name]) != made_for[name]:
            raise InputError(
                f"policy was made for {name}={made_for[name]!r}, but env has {name}={value!r}"
            )


def check_fits(policy: Any, task: Task) -> None:
    """Raise an `InputError` unless the policy can act in the task's own spaces."""
    check_made_for(getattr(policy, "_made_for", {}), task)
    own = getattr(policy, "observation_space", None)
    space = task.observation_space()
    if own is not None and not _observes_alike(own, space):
        raise InputError(f"policy has the observation_space {own}, but env has {space}")
    own = getattr(policy, "action_space", None)
    if own is not None and own != task.encoding.space():
        raise InputError(f"policy has the action_space {own}, but env has {task.encoding.space()}")


def _observes_alike(own: Any, space: spaces.Box) -> bool:
    """Return whether a policy with the observation space `own` can read observations of `space`.

    An entry of the observation means the same on every link. Links differ only in how far a
    packet's accumulated mutual information can pass the rate R. So the upper bounds of those two
    entries are not compared, and all others must be 1.
    """
    if not isinstance(own, spaces.Box) or own.shape != space.shape:
        return False
    if not np.array_equal(own.low, space.low):
        return False
    other_highs = np.delete(own.high, [OF_HEAD, OF_NEXT])
    return bool(np.all(other_highs == 1))
