"""Step 1: turning anyone's policy into one function of a batch of observations.

A policy may take one of four forms:

- an object with the method `predict` of Stable-Baselines3 (SB3), which takes a batch;
- a torch module;
- the path of an ONNX file;
- a function from one observation to one action.
"""

import inspect
import sys
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import gymnasium as gym
import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.interop.steps.batches import rows_of, stacked
from harq_gym.interop.steps.copying import copy_of, fingerprint, is_from_a_library, ours_inside
from harq_gym.interop.steps.onnx_policy import OnnxPolicy, opened
from harq_gym.interop.steps.sb3_training import home_of, normalising_for, takes_masks
from harq_gym.interop.steps.unwrap import Wrapping
from harq_gym.interop.steps.wrappers import Layer, Map, copy_around, is_mapping, maps_of

NO_WRAPPERS = Wrapping(task=None)

_MOST_LANES = 1024  # a wider vector would take minutes to step from Python
# A torch module is tried on this many distinct observations, to see whether it takes batches.
_FEWEST_TRIED = 3
_MOST_TRIED = 7
_SAME_ACTION = 1e-4  # a network rounds differently in a batch than on a single row
_SHAPE_ERRORS = (RuntimeError, IndexError, ValueError)  # from an input of a shape it cannot take


def adapt(
    policy: Any,
    observation_space: gym.Space[Any],
    action_space: gym.Space[Any],
    wrapping: Wrapping = NO_WRAPPERS,
    deterministic: bool = True,
) -> "Adapted":
    """Return `policy` as it acts through `wrapping`, on a bare environment with these two spaces.

    Raises:
        InputError: If the policy has other spaces, or would not be fed as it was in training.
    """
    policy = opened(policy)
    if isinstance(policy, OnnxPolicy):
        policy, wrapping = _fitted_graph(policy, observation_space, action_space, wrapping)
    is_native_vector = len(wrapping.lanes) == 1 and not wrapping.outer
    lanes = getattr(wrapping.vector, "num_envs", 1)
    if is_native_vector and takes_batches(policy) and lanes <= _MOST_LANES:
        # It was taken apart as one lane, but the policy's memory may be sized for all.
        wrapping = replace(wrapping, lanes=wrapping.lanes * lanes)
    _check_shape(policy, "observation_space", observation_space, wrapping)
    _check_shape(policy, "action_space", action_space, wrapping)
    actor = Adapted(policy, action_space, wrapping, deterministic)
    actor.home = home_of(policy, type(wrapping))
    actor.observation_maps = normalising_for(policy, actor.home, wrapping)
    return actor


def _fitted_graph(
    graph: OnnxPolicy, observations: gym.Space[Any], actions: gym.Space[Any], wrapping: Wrapping
) -> tuple[OnnxPolicy, Wrapping]:
    """Return the graph once it is known to fit, and the wrappers through which it acts."""
    if graph.interface:  # `export` wrote it for the bare spaces, with any normalisation inside
        wrapping = wrapping.usable_with(observations, actions)
    for wrapper in wrapping.wrappers:
        observations = _space_set_by(wrapper, "observation_space", observations)
        actions = _space_set_by(wrapper, "action_space", actions)
    return graph.fitted_to(observations, actions, wrapping.interface()), wrapping


def _space_set_by(wrapper: Layer, name: str, otherwise: Any = None) -> Any:
    """Return a wrapper's own space, as SB3, Gymnasium's vectors or its single wrappers keep it."""
    held = vars(wrapper)
    space = held.get(name, held.get(f"_single_{name}", held.get(f"_{name}")))
    return otherwise if space is None else space


def _check_shape(policy: Any, name: str, bare: gym.Space[Any], wrapping: Wrapping) -> None:
    """Refuse a policy whose space has another shape than that of the outermost layer."""
    space = _space_set_by(wrapping.wrappers[-1], name) if wrapping.wrappers else bare
    own = getattr(policy, name, None)
    if own is not None and space is not None and own.shape != space.shape:
        raise InputError(f"policy has the {name} {own}, but env has {space}")


class Adapted:
    """A policy as a function of a batch, which has a row for each lane.

    Attributes:
        policy: The user's own object, or for a `stand_in` its copy.
        wrapping: The wrappers that must stand between this function and the bare environment.
        observation_maps: The functions through which the observations pass before the policy.
        action_maps: Those through which its actions pass afterwards.
        home: The environment in which an SB3 model was trained, if it still has one.
    """

    def __init__(
        self,
        policy: Any,
        action_space: gym.Space[Any],
        wrapping: Wrapping = NO_WRAPPERS,
        deterministic: bool = True,
    ) -> None:
        self.wrapping = wrapping
        self.deterministic = deterministic
        self.action_space = action_space
        self.observation_maps: list[Map] = []
        self.action_maps: list[Map] = []
        self.home: Wrapping | None = None
        self.takes_batches = takes_batches(policy)
        self._act_by(policy)
        self.needs_masks = wrapping.offers_masks and takes_masks(policy)
        self.is_from_a_library = is_from_a_library(policy)
        self._ours_inside = [] if self.is_from_a_library else ours_inside(policy)
        self._first_fingerprint: bytes | None = None

    def _act_by(self, policy: Any) -> None:
        self.policy = policy
        self._ask = _asking(policy, self.deterministic)
        self._reset = reset_of(policy)
        self._memories_of_ours: dict[int, Any] = {}  # by place in `_ours_inside`

    def __call__(self, obs: Any, memory: Any, starts: Array, **masks: Array) -> tuple[Any, Any]:
        """Return each lane's action, and the `memory` for the next call. At first that is None.

        `starts` says which lanes start an episode. If all do, the policy's `reset` is called.
        """
        if self.observation_maps:
            obs = obs.copy()  # a wrapper may work in place
        for transform in self.observation_maps:
            obs = transform(obs)
        actions, memory = self._asked(obs, memory, starts, masks)
        for transform in self.action_maps:
            actions = transform(_as_batch(actions))
        return self._checked(actions, len(starts)), memory

    def _asked(self, obs: Any, memory: Any, starts: Array, masks: Any) -> tuple[Any, Any]:
        """Ask the policy. Any of ours that it calls get memories apart from the user's own."""
        is_new_episode = (self._reset or self._ours_inside) and starts.all()
        of_the_user = [ours._kept for ours in self._ours_inside]
        for index, ours in enumerate(self._ours_inside):
            ours._kept = None if is_new_episode else self._memories_of_ours.get(index)
        try:
            if is_new_episode and self._reset:
                self._reset()
            return self._ask(obs, memory, starts, **masks)
        finally:
            for index, ours in enumerate(self._ours_inside):
                self._memories_of_ours[index] = ours._kept
                ours._kept = of_the_user[index]

    def _checked(self, actions: Any, lanes: int) -> Any:
        actions = _as_batch(actions)
        if not self.wrapping.is_bare:  # what an action must look like is then the wrappers' affair
            is_scalar = not isinstance(actions, dict | tuple) and np.ndim(actions) == 0
            if is_scalar or len(rows_of(actions)) != lanes:
                raise InputError(f"policy must give one action for each of {lanes} lanes")
            return actions
        array = np.asarray(actions)
        shape = self.action_space.shape or ()
        if array.dtype.kind not in "fiu" or array.shape != (lanes, *shape):
            raise InputError(
                f"policy must give one action of shape {shape} per observation; for {lanes} of "
                f"them it gave {array.dtype} values of shape {array.shape}"
            )
        return array

    def folded(self) -> Self | None:
        """Return it with the wrappers folded in, so that it acts in the bare spaces.

        That is None unless they all seem to be mere maps. `classify` finds out whether they are.
        """
        wrapping = self.wrapping
        if wrapping.is_bare:
            return self
        kinds = {tuple(map(type, lane)) for lane in wrapping.lanes}
        if self.needs_masks or len(kinds) > 1 or not all(map(is_mapping, wrapping.wrappers)):
            return None
        env = wrapping.make_env()
        maps = []
        for wrapper in wrapping.lanes[0]:
            env = copy_around(wrapper, env)
            maps.append(maps_of(env))
        maps += [maps_of(copy_around(wrapper, wrapping.vector)) for wrapper in wrapping.outer]

        folded = copy(self)
        folded.wrapping = replace(wrapping, lanes=((),), outer=())
        folded.observation_maps = [each for each, _ in maps if each] + self.observation_maps
        folded.action_maps = [each for _, each in reversed(maps) if each]
        return folded

    def stand_in(self) -> Self | None:
        """Return a copy that may be asked at will, or None if the policy cannot be copied."""
        if self.is_from_a_library:  # it keeps no memory inside itself
            return self
        policy = copy_of(self.policy)
        if policy is None:
            return None
        other = copy(self)
        other._act_by(policy)
        other._first_fingerprint = fingerprint(policy)
        return other

    def has_changed(self) -> bool:
        """Return whether this is a stand-in that has shown a memory inside itself."""
        if self._first_fingerprint is None:
            return False
        ours_remember = any(self._memories_of_ours.values())
        return ours_remember or fingerprint(self.policy) != self._first_fingerprint


def _as_batch(actions: Any) -> Any:
    """Return a policy's answer as arrays, even if it gave a list."""
    try:
        return stacked(actions) if isinstance(actions, list) else actions
    except ValueError:
        raise InputError("policy must give actions that all have one shape") from None


def _asking(policy: Any, deterministic: bool) -> Callable[..., tuple[Any, Any]]:
    """Return the function `ask(obs, memory, starts)` that suits the form of `policy`."""
    if hasattr(policy, "predict"):
        return partial(_ask_to_predict, policy, deterministic)
    if _is_torch_module(policy):
        return _Network(policy)
    if callable(policy):
        return lambda obs, *_: (_on_rows(policy, obs), None)
    raise InputError(
        "policy must have a predict method or be a function, or be the path of an .onnx file, "
        f"got {policy!r}"
    )


def _ask_to_predict(
    policy: Any, deterministic: bool, obs: Any, memory: Any, starts: Array, **masks: Array
) -> tuple[Any, Any]:
    answer = policy.predict(
        obs, state=memory, episode_start=starts, deterministic=deterministic, **masks
    )
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise InputError("policy.predict must return a pair: the actions and its state")
    actions, memory = answer
    return _without_torch(actions), memory


def _on_rows(function: Any, batch: Any) -> list[Any]:
    return [_without_torch(function(row)) for row in rows_of(batch)]


def _on_batch(function: Any, batch: Any) -> Any:
    return _without_torch(function(batch))


def _without_torch(action: Any) -> Any:
    """Return a policy's answer with a tensor turned into an array, and an array copied."""
    if type(action) is np.ndarray:
        return action.copy()  # a policy may hand out the same buffer again
    if hasattr(action, "detach"):
        return action.detach().cpu().numpy()
    return action


class _Network:
    """Asks a torch module, in evaluation mode and without gradients.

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
        other = copy_of(self._module)
        return self._module if other is None else other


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
    return hasattr(policy, "predict") or _is_torch_module(policy)


def _is_torch_module(policy: Any) -> bool:
    """Return whether the policy is a `torch.nn.Module`, without importing torch."""
    return "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module)
