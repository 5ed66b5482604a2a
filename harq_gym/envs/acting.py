"""Asking any policy, whoever wrote it, for its actions."""

from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.checks import InputError
from harq_gym.envs.task import Task


class Actor:
    """A policy checked against a task.

    A policy has Stable-Baselines3's `predict`, or is a function from one observation to one action.
    """

    def __init__(self, policy: Any, task: Task) -> None:
        if not (hasattr(policy, "predict") or callable(policy)):
            raise InputError(f"policy must have a predict method or be a function, got {policy!r}")
        self._policy, self._task = policy, task
        self._check_fit()

    def _check_fit(self) -> None:
        task, made_for = self._task, getattr(self._policy, "_made_for", {})
        for name, value in task.describe(*made_for).items():
            if value != made_for[name]:
                raise InputError(
                    f"policy was made for {name}={made_for[name]!r}, but env has {name}={value!r}"
                )
        spaces = {
            "observation_space": task.observation_space(),
            "action_space": task.encoding.space(),
        }
        for name, space in spaces.items():
            own = getattr(self._policy, name, None)
            if own is not None and own != space:
                raise InputError(f"policy has the {name} {own}, but env has {space}")

    def act(self, obs: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        """One action per row of `obs`, and the policy's memory to pass to the next call."""
        if hasattr(self._policy, "predict"):
            starts = np.full(len(obs), starting)
            answer = self._policy.predict(
                obs, state=memory, episode_start=starts, deterministic=True
            )
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise InputError("policy.predict must return a pair: the actions and its state")
            actions, memory = answer
        else:
            actions = [self._policy(row) for row in obs]
        try:
            return self._task.encoding.as_array(actions, (len(obs),)), memory
        except ValueError:
            raise InputError(
                f"policy must give one action of shape {self._task.encoding.shape} per "
                f"observation; for {len(obs)} of them it gave {_outline(actions)}"
            ) from None

    def decide(
        self, obs: Array, memory: Any = None, starting: bool = True
    ) -> tuple[Array, Array, Any]:
        """`act`, with the actions decoded into modes and shares."""
        actions, memory = self.act(obs, memory, starting)
        try:
            return *self._task.encoding.decode(actions, len(obs)), memory
        except ValueError as error:
            raise InputError(f"policy gave a bad action: {error}") from None


def _outline(actions: Any) -> str:
    try:
        array = np.asarray(actions)
    except ValueError:
        return "actions of differing shapes"
    return f"{array.dtype} values of shape {array.shape}"
