"""Asking any policy, whoever wrote it, for its actions."""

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
from harq_gym.interop.copying import copy_of
from harq_gym.link.action import Action

#: From observations, the memory and who starts an episode, to actions and the new memory. A policy
#: that `takes_masks` may be given `action_masks` too.
Ask = Callable[..., tuple[Any, Any]]


def asking(policy: Any, deterministic: bool = True) -> Ask:
    """A policy has Stable-Baselines3's `predict`, or maps one observation to one action.

    If it has a `reset`, that is called whenever all lanes start an episode.
    """
    ask, reset = _asking_alone(policy, deterministic), reset_of(policy)
    if reset is None:
        return ask

    def reset_and_ask(obs: Any, memory: Any, starts: Array, **masks: Array) -> tuple[Any, Any]:
        if starts.all():
            reset()
        return ask(obs, memory, starts, **masks)

    return reset_and_ask


def _asking_alone(policy: Any, deterministic: bool) -> Ask:
    def predict(obs: Any, memory: Any, starts: Array, **masks: Array) -> tuple[Any, Any]:
        answer = policy.predict(
            obs, state=memory, episode_start=starts, deterministic=deterministic, **masks
        )
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError("policy.predict must return a pair: the actions and its state")
        return _without_torch(answer[0]), answer[1]

    if hasattr(policy, "predict"):
        return predict
    if is_torch_module(policy):
        return _Network(policy)
    if not callable(policy):
        raise InputError(f"policy must have a predict method or be a function, got {policy!r}")
    return lambda obs, *_: ([_without_torch(policy(row)) for row in rows_of(obs)], None)


def reset_of(policy: Any) -> Callable[[], Any] | None:
    """The policy's `reset`. For a method such as `agent.act`, it is that of the agent."""
    reset = getattr(policy.__self__ if inspect.ismethod(policy) else policy, "reset", None)
    if not callable(reset):
        return None
    try:
        inspect.signature(reset).bind()
    except TypeError:
        raise InputError(
            "policy.reset is called before each episode, so it must need no arguments"
        ) from None
    except ValueError:  # a compiled function, which tells nothing of its arguments
        pass
    return reset


def takes_batches(policy: Any) -> bool:
    return hasattr(policy, "predict") or is_torch_module(policy)


def takes_masks(policy: Any) -> bool:
    """Whether its `predict` has an argument `action_masks`, as that of MaskablePPO has."""
    try:
        return "action_masks" in inspect.signature(policy.predict).parameters
    except (AttributeError, TypeError, ValueError):
        return False


def is_torch_module(policy: Any) -> bool:
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)


def _without_torch(action: Any) -> Any:
    if type(action) is np.ndarray:
        return action.copy()  # a policy may hand out the same buffer again
    return action.detach().cpu().numpy() if hasattr(action, "detach") else action


class _Network:
    """A torch module in evaluation mode. It gets whole batches if that gives the same actions."""

    def __init__(self, module: Any) -> None:
        self._module, self._takes_batches = module, False
        self._tried_on = 0  # distinct observations

    def __call__(self, obs: Any, *_: Any) -> tuple[Any, None]:
        import torch

        like = next(self._module.parameters(), torch.zeros(0))
        batch = torch.tensor(np.asarray(obs), dtype=like.dtype, device=like.device)
        modes = {part: part.training for part in self._module.modules()}
        try:
            with torch.no_grad():
                self._module.eval()
                if self._tried_on < min(3, len(batch)):
                    self._try(batch)
                call = _on_batch if self._takes_batches else _on_rows
                return call(self._module, batch), None
        finally:
            for part, training in modes.items():
                part.training = training

    def _try(self, batch: Any) -> None:
        def fresh() -> Any:
            """A try would upset any memory that the module has."""
            copy = copy_of(self._module)
            return self._module if copy is None else copy

        some = batch.unique(dim=0)[:7]
        self._tried_on = len(some)
        try:
            singly = np.array(_on_rows(fresh(), some))
        except (RuntimeError, IndexError, ValueError):  # it must have a batch
            self._takes_batches = True
            return
        try:
            together = _on_batch(fresh(), some)
        except (RuntimeError, IndexError, ValueError):
            together = None
        self._takes_batches = np.shape(together) == singly.shape and bool(
            np.allclose(together, singly, atol=1e-4)
        )


def _on_batch(module: Any, observations: Any) -> Any:
    return _without_torch(module(observations))


def _on_rows(module: Any, batch: Any) -> Any:
    return [_on_batch(module, row) for row in batch]


class Actor:
    """A policy that acts in a task's own spaces, checked against that task."""

    def __init__(self, policy: Any, task: Task, deterministic: bool = True) -> None:
        self._ask, self._task = asking(policy, deterministic), task
        check_made_for(getattr(policy, "_made_for", {}), task)
        own, space = getattr(policy, "observation_space", None), task.observation_space()
        if own is not None and not _observes_alike(own, space):
            raise InputError(f"policy has the observation_space {own}, but env has {space}")
        own = getattr(policy, "action_space", None)
        if own is not None and own != task.encoding.space():
            raise InputError(
                f"policy has the action_space {own}, but env has {task.encoding.space()}"
            )

    def act(self, obs: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        """One action per row of `obs`, and the policy's memory to pass to the next call."""
        actions, memory = self._ask(obs, memory, np.full(len(obs), starting))
        try:
            return self._task.encoding.as_array(actions, (len(obs),)), memory
        except InputError:
            raise InputError(
                f"policy must give one action of shape {self._task.encoding.shape} per "
                f"observation; for {len(obs)} of them it gave {_outline(actions)}"
            ) from None

    def decide(self, obs: Array, memory: Any = None, starting: bool = True) -> tuple[Action, Any]:
        """`act`, with the actions decoded."""
        actions, memory = self.act(obs, memory, starting)
        try:
            return self._task.encoding.decode(actions, len(obs)), memory
        except InputError as error:
            raise InputError(f"policy gave a bad action: {error}") from None


def check_made_for(made_for: dict[str, Any], task: Task) -> None:
    for name, value in task.describe(*made_for).items():
        if value != made_for[name]:
            raise InputError(
                f"policy was made for {name}={made_for[name]!r}, but env has {name}={value!r}"
            )


def _observes_alike(own: Any, space: spaces.Box) -> bool:
    """An entry means the same on every link. Only how far the AMIs can pass R differs."""
    return (
        isinstance(own, spaces.Box)
        and own.shape == space.shape
        and np.array_equal(own.low, space.low)
        and np.array_equal(np.delete(own.high, [OF_HEAD, OF_NEXT]), np.ones(len(own.high) - 2))
    )


def _outline(actions: Any) -> str:
    try:
        array = np.asarray(actions)
    except ValueError:
        return "actions of differing shapes"
    return f"{array.dtype} values of shape {array.shape}"
