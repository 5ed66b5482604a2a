"""Asking any policy, whoever wrote it, for its actions.

A policy may take one of three forms:

- an object with the method `predict` of Stable-Baselines3, which takes a batch of observations;
- a torch module;
- a function from one observation to one action.

`asking` turns each of them into a function of one form, an `Ask`. `Actor` adds the checks that the
policy and its answers fit a task.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import Array, InputError
from harq_gym.envs.feedback import OF_HEAD, OF_NEXT
from harq_gym.envs.task import Task
from harq_gym.interop.batches import rows_of
from harq_gym.interop.copying import copy_of, ours_inside
from harq_gym.link.action import Action

#: `ask(obs, memory, starts)` returns the actions and the policy's new memory. `obs` has a row for
#: each lane, and `starts` says which lanes start an episode. A policy that `takes_masks` may be
#: given `action_masks` too.
Ask = Callable[..., tuple[Any, Any]]

# A torch module is tried on this many distinct observations, to see whether it takes batches.
_FEWEST_TRIED = 3
_MOST_TRIED = 7
_SAME_ACTION = 1e-4  # a network rounds differently in a batch than on a single row
_SHAPE_ERRORS = (RuntimeError, IndexError, ValueError)  # from an input of a shape it cannot take


def asking(policy: Any, deterministic: bool = True) -> Ask:
    """Return the function that asks `policy` for the actions of a batch of lanes.

    Whenever all lanes start an episode, the function calls the policy's `reset`, if it has one.
    Any of our own policies that it calls then forget what they kept.
    """
    ask = _asking_without_reset(policy, deterministic)
    reset = reset_of(policy)
    inner_policies = ours_inside(policy)
    if reset is None and not inner_policies:
        return ask

    def reset_and_ask(obs: Any, memory: Any, starts: Array, **masks: Array) -> tuple[Any, Any]:
        if starts.all():
            for ours in inner_policies:
                ours._kept = None
            if reset:
                reset()
        return ask(obs, memory, starts, **masks)

    return reset_and_ask


def _asking_without_reset(policy: Any, deterministic: bool) -> Ask:
    """Return the `Ask` that suits the form of `policy`."""

    def predict(obs: Any, memory: Any, starts: Array, **masks: Array) -> tuple[Any, Any]:
        answer = policy.predict(
            obs, state=memory, episode_start=starts, deterministic=deterministic, **masks
        )
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError("policy.predict must return a pair: the actions and its state")
        actions, memory = answer
        return _without_torch(actions), memory

    def call_on_each_row(obs: Any, *_: Any) -> tuple[Any, None]:
        actions = [_without_torch(policy(row)) for row in rows_of(obs)]
        return actions, None

    if hasattr(policy, "predict"):
        return predict
    if is_torch_module(policy):
        return _Network(policy)
    if not callable(policy):
        raise InputError(f"policy must have a predict method or be a function, got {policy!r}")
    return call_on_each_row


def reset_of(policy: Any) -> Callable[[], Any] | None:
    """Return the policy's `reset`, if it has one. For a method `agent.act`, it is the agent's."""
    owner = policy.__self__ if inspect.ismethod(policy) else policy
    reset = getattr(owner, "reset", None)
    if not callable(reset):
        return None
    try:
        inspect.signature(reset).bind()
    except TypeError:
        raise InputError(
            "policy.reset is called before each episode, so it must need no arguments"
        ) from None
    except ValueError:  # a compiled function tells nothing of its arguments
        pass
    return reset


def takes_batches(policy: Any) -> bool:
    """Return whether the policy has a form that can be given many observations in one call."""
    return hasattr(policy, "predict") or is_torch_module(policy)


def takes_masks(policy: Any) -> bool:
    """Return whether its `predict` has an argument `action_masks`, as that of MaskablePPO has."""
    try:
        return "action_masks" in inspect.signature(policy.predict).parameters
    except (AttributeError, TypeError, ValueError):
        return False


def is_torch_module(policy: Any) -> bool:
    """Return whether the policy is a `torch.nn.Module`, without importing torch."""
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def _without_torch(action: Any) -> Any:
    """Return a policy's answer with a tensor turned into an array, and an array copied."""
    if type(action) is np.ndarray:
        return action.copy()  # a policy may hand out the same buffer again
    if hasattr(action, "detach"):
        return action.detach().cpu().numpy()
    return action


class _Network:
    """The `Ask` of a torch module, which it runs in evaluation mode and without gradients.

    A module may be written for one observation or for a batch. It gets whole batches if a trial
    shows that it needs them, or that they give the same actions as single rows do.
    """

    def __init__(self, module: Any) -> None:
        self._module = module
        self._takes_batches = False
        self._tried_on = 0  # the number of distinct observations in the last trial

    def __call__(self, obs: Any, *_: Any) -> tuple[Any, None]:
        import torch

        weights = next(self._module.parameters(), torch.zeros(0))
        batch = torch.tensor(np.asarray(obs), dtype=weights.dtype, device=weights.device)
        was_training = {part: part.training for part in self._module.modules()}
        try:
            with torch.no_grad():
                self._module.eval()
                if self._tried_on < min(_FEWEST_TRIED, len(batch)):
                    sample = batch.unique(dim=0)[:_MOST_TRIED]
                    self._tried_on = len(sample)
                    self._takes_batches = self._works_on_batches(sample)
                call = _on_batch if self._takes_batches else _on_rows
                return call(self._module, batch), None
        finally:
            for part, training in was_training.items():
                part.training = training

    def _works_on_batches(self, sample: Any) -> bool:
        """Run the module on `sample` row by row and as one batch, and return whether to batch."""
        try:
            singly = np.array(_on_rows(self._module_for_trial(), sample))
        except _SHAPE_ERRORS:
            return True  # it must have a batch
        try:
            together = _on_batch(self._module_for_trial(), sample)
        except _SHAPE_ERRORS:
            together = None
        if np.shape(together) != singly.shape:
            return False
        return bool(np.allclose(together, singly, atol=_SAME_ACTION))

    def _module_for_trial(self) -> Any:
        """Return a copy of the module if possible, since a trial would upset any memory it has."""
        copy = copy_of(self._module)
        return self._module if copy is None else copy


def _on_batch(module: Any, observations: Any) -> Any:
    return _without_torch(module(observations))


def _on_rows(module: Any, batch: Any) -> Any:
    return [_on_batch(module, row) for row in batch]


class Actor:
    """A policy that takes a task's own observations and gives its own actions, with no wrappers.

    Raises:
        InputError: If the policy says that it was made for another task or for other spaces.
    """

    def __init__(self, policy: Any, task: Task, deterministic: bool = True) -> None:
        self._ask = asking(policy, deterministic)
        self._task = task
        check_made_for(getattr(policy, "_made_for", {}), task)
        _check_observation_space(policy, task)
        _check_action_space(policy, task)

    def act(self, obs: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        """Return one action per row of `obs`, and the policy's memory to pass to the next call.

        `starting` says whether these observations are the first of their episodes.
        """
        actions, memory = self._ask(obs, memory, np.full(len(obs), starting))
        try:
            return self._task.encoding.as_array(actions, (len(obs),)), memory
        except InputError:
            raise InputError(
                f"policy must give one action of shape {self._task.encoding.shape} per "
                f"observation; for {len(obs)} of them it gave {_outline(actions)}"
            ) from None

    def decide(self, obs: Array, memory: Any = None, starting: bool = True) -> tuple[Action, Any]:
        """Do as `act` does, but return the actions decoded into their modes and shares."""
        actions, memory = self.act(obs, memory, starting)
        try:
            return self._task.encoding.decode(actions, len(obs)), memory
        except InputError as error:
            raise InputError(f"policy gave a bad action: {error}") from None


def check_made_for(made_for: dict[str, Any], task: Task) -> None:
    """Raise an `InputError` unless the task has each argument that a policy was made for."""
    for name, value in task.describe(*made_for).items():
        if value != made_for[name]:
            raise InputError(
                f"policy was made for {name}={made_for[name]!r}, but env has {name}={value!r}"
            )


def _check_observation_space(policy: Any, task: Task) -> None:
    own = getattr(policy, "observation_space", None)
    space = task.observation_space()
    if own is not None and not _observes_alike(own, space):
        raise InputError(f"policy has the observation_space {own}, but env has {space}")


def _check_action_space(policy: Any, task: Task) -> None:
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


def _outline(actions: Any) -> str:
    """Describe the type and shape of a policy's answer, for an error message."""
    try:
        array = np.asarray(actions)
    except ValueError:
        return "actions of differing shapes"
    return f"{array.dtype} values of shape {array.shape}"
