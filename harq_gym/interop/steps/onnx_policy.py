"""An ONNX file as a policy.

Its graph takes a batch `observation` and gives `action`. A sole input or output may have any name.
A graph that remembers also takes `state`, a matrix that is all zero at the start of an episode, and
gives `next_state`. A file from `harq_agents.export` also has metadata, whose values are JSON.
"""

import json
import math
import os
from copy import copy
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.interop.steps.onnx_file import open_session

__all__ = [
    "ACTION", "METADATA_PREFIX", "NEXT_STATE", "OBSERVATION", "PRODUCER", "STATE", "are_unlike",
]  # fmt: skip

OBSERVATION = "observation"
ACTION = "action"
STATE = "state"
NEXT_STATE = "next_state"
PRODUCER = "harq-gym"
METADATA_PREFIX = "harq_gym."

_ROWS = 512  # at a time, so that a graph's layers stay in the cache
_SAME_ACTION = 1e-3  # another processor or runtime rounds differently
_FLOATS = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(float16)": np.float16}


def opened(policy: Any) -> Any:
    """Return an `OnnxPolicy` for the path of an .onnx file, and any other policy as it is."""
    if isinstance(policy, str | os.PathLike) and Path(policy).suffix.lower() == ".onnx":
        return OnnxPolicy(Path(policy).expanduser())
    return policy


def are_unlike(actions: Any, others: Any) -> Array:
    """Return, by row, whether two batches of actions differ by more than rounding."""
    are_close = np.abs(np.subtract(actions, others, dtype=float)) <= _SAME_ACTION
    return ~are_close.reshape(len(are_close), -1).all(axis=1)


class OnnxPolicy:
    """It has Stable-Baselines3's `predict`, for batches.

    Attributes:
        metadata: What `export` wrote into the file, without the prefix of the keys.
        interface: What gave the spaces their meaning where it was exported. Empty if unknown.
        is_as_exported: Whether `export` made this very graph, and no tool has rewritten it.
        state_size: The columns of `state`, or 0 if the graph does not remember.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._session = open_session(path)
        self._action_shape: tuple[int, ...] | None = None
        self._find_inputs()
        self._find_outputs()
        try:
            self._read_metadata()
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise InputError(f"{path} is damaged: its metadata cannot be read ({error})") from None

    def __repr__(self) -> str:
        return f"<OnnxPolicy {self.path}>"

    def _find_inputs(self) -> None:
        inputs = {each.name: each for each in self._session.get_inputs()}
        described = ", ".join(f"{name} {_worded(each.shape)}" for name, each in inputs.items())
        state = inputs.pop(STATE, None) if len(inputs) > 1 else None
        if len(inputs) != 1:
            raise InputError(
                f"{self.path} takes {described or 'nothing'}, but a policy takes one "
                f"{OBSERVATION!r}, and {STATE!r} if it remembers"
            )
        (self._input,) = inputs.values()
        self._types = {each.name: self._type_of(each) for each in (self._input, state) if each}

        self.state_size = 0
        if state:
            if len(state.shape) != 2 or not _fixed(state.shape[1]):
                raise InputError(
                    f"{self.path} takes a {STATE} of shape {_worded(state.shape)}, which must be "
                    "a matrix with a row for each lane and a fixed number of columns"
                )
            self.state_size = state.shape[1]
        shape = self._input.shape
        self._has_batch_axis = len(shape) != 1
        self._fixed_rows = 1
        if self._has_batch_axis:
            self._fixed_rows = _fixed(shape[0]) if shape else 0
        self._row_shape = shape[1:] if self._has_batch_axis else shape

    def _type_of(self, graph_input: Any) -> Any:
        if graph_input.type not in _FLOATS:
            raise InputError(
                f"{self.path} takes {graph_input.name} as a {graph_input.type}, not as floats"
            )
        return _FLOATS[graph_input.type]

    def _find_outputs(self) -> None:
        names = [each.name for each in self._session.get_outputs()]
        others = [name for name in names if name != NEXT_STATE]
        action = others[0] if len(others) == 1 else ACTION
        self._outputs = [action, NEXT_STATE] if self.state_size else [action]
        if not set(self._outputs) <= set(names):
            raise InputError(
                f"{self.path} has the outputs {', '.join(names)}, but a policy gives {ACTION!r}, "
                f"and {NEXT_STATE!r} if it takes {STATE!r}"
            )

    def _read_metadata(self) -> None:
        about = self._session.get_modelmeta()
        self.metadata = {
            key.removeprefix(METADATA_PREFIX): json.loads(value)
            for key, value in about.custom_metadata_map.items()
            if key.startswith(METADATA_PREFIX)
        }
        self.interface = dict(self.metadata.get("interface", {}))
        # A tool that changes a graph on purpose, such as a quantiser, signs it with its own name.
        self.is_as_exported = about.producer_name == PRODUCER and "test_vectors" in self.metadata
        if self.is_as_exported:
            self._replay(self.metadata["test_vectors"])

    def _replay(self, vectors: dict[str, Any]) -> None:
        state = np.array(vectors[STATE]) if self.state_size else None
        actions, _ = self.run(np.array(vectors[OBSERVATION]), state)
        if are_unlike(actions, vectors[ACTION]).sum() > 1:  # rounding may tip one near tie
            raise InputError(
                f"{self.path} is damaged: it no longer gives the actions of its test vectors. If "
                f"you changed it on purpose, remove its metadata {METADATA_PREFIX}test_vectors"
            )

    def fitted_to(
        self, observations: gym.Space[Any], actions: gym.Space[Any], interface: dict[str, Any]
    ) -> Self:
        """Return this graph as a policy for an environment with these spaces and this interface.

        Raises:
            InputError: If its shapes or its metadata say that it was made for another.
        """
        if observations.shape is None or actions.shape is None:
            raise InputError(f"{self.path} takes and gives arrays, but env has nested spaces")
        fitted = copy(self)
        fitted._action_shape = actions.shape
        fitted.run(np.zeros((2, *observations.shape)), None)  # which checks both shapes

        of_env = json.loads(json.dumps(interface))
        for name, value in self.interface.items():
            if of_env.get(name) != value:
                raise InputError(
                    f"policy was made for {name}={value!r}, but env has {name}={of_env.get(name)!r}"
                )
        return fitted

    def predict(
        self, obs: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Array | None]:
        """Return each lane's action, and the next `state`, which is None if there is none."""
        if state is not None and np.any(episode_start):
            state = np.where(np.reshape(episode_start, (-1, 1)), 0, state)
        return self.run(np.asarray(obs), state)

    def run(self, obs: Array, state: Array | None) -> tuple[Array, Array | None]:
        """Run the graph on any number of rows. None stands for a state of zeros."""
        self._check_observations(obs.shape[1:])
        inputs = {self._input.name: obs}
        if self.state_size:
            inputs[STATE] = np.zeros((len(obs), self.state_size)) if state is None else state
        rows = self._fixed_rows or _ROWS
        pieces = [
            self._run_once({name: batch[first : first + rows] for name, batch in inputs.items()})
            for first in range(0, max(len(obs), 1), rows)
        ]
        actions, *next_state = (np.concatenate(each) for each in zip(*pieces, strict=True))
        return actions, next_state[0] if next_state else None

    def _check_observations(self, shape: tuple[int, ...]) -> None:
        own = self._row_shape
        fits = len(own) == len(shape) and all(
            _fixed(size) in (0, wanted) for size, wanted in zip(own, shape, strict=True)
        )
        if self._input.shape and not fits:  # a graph need not declare its shape
            raise InputError(
                f"{self.path} takes observations of shape {_worded(self._input.shape)}, but env "
                f"gives {_worded(['batch', *shape])}"
            )

    def _run_once(self, inputs: dict[str, Array]) -> list[Array]:
        """Run one batch. A short one is filled up to the size that the graph insists on."""
        obs = inputs[self._input.name]
        rows = self._fixed_rows or max(len(obs), 1)
        feed = {}
        for name, batch in inputs.items():
            full = batch if len(batch) == rows else np.resize(batch, (rows, *batch.shape[1:]))
            feed[name] = np.ascontiguousarray(full, self._types[name])
        if not self._has_batch_axis:
            feed[self._input.name] = feed[self._input.name][0]
        try:
            actions, *next_state = self._session.run(self._outputs, feed)
        except Exception as error:
            raise InputError(
                f"{self.path} takes observations of shape {_worded(self._input.shape)}, and fails "
                f"on {_worded([rows, *obs.shape[1:]])}: {error}"
            ) from error
        if next_state and np.shape(next_state[0]) != feed[STATE].shape:
            raise InputError(
                f"{self.path} gives a {NEXT_STATE} of shape {np.shape(next_state[0])} for a "
                f"{STATE} of shape {feed[STATE].shape}"
            )
        results = [self._as_actions(np.asarray(actions), rows), *next_state]
        return [result[: len(obs)] for result in results]

    def _as_actions(self, output: Array, rows: int) -> Array:
        """Return one action a row. Axes of length 1 may be missing or extra."""
        if self._action_shape is None:
            return output
        wanted = (rows, *self._action_shape)
        if _long_axes(output.shape) != _long_axes(wanted):
            is_scores = not self._action_shape and math.prod(output.shape) > rows
            hint = "; to pick the highest score, end the graph in ArgMax" if is_scores else ""
            raise InputError(
                f"{self.path} gives actions of shape {_worded(output.shape)} for {rows} "
                f"observation(s), but env takes {_worded(wanted)}{hint}"
            )
        return output.reshape(wanted)


def _fixed(size: Any) -> int:
    """Return the length of an axis, or 0 if the graph leaves it open."""
    return max(size, 0) if isinstance(size, int) else 0


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _worded(shape: Any) -> str:
    sizes = ["any" if size is None else str(size) for size in shape]
    return f"({', '.join(sizes)}{',' * (len(sizes) == 1)})"
