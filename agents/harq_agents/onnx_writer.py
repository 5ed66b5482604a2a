"""From a policy to the bytes of an ONNX file, which has been checked against that policy.

The policy plays real episodes. The graph then meets the same observations in onnxruntime, carries
its own state from step to step, and must give the same actions.
"""

import contextlib
import io
import json
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import harq_gym
from harq_agents.graphs import Graph
from harq_agents.process import isolated
from harq_gym import InputError
from harq_gym.exporting import Subject
from harq_gym.interop import OnnxPolicy, Rollout
from harq_gym.interop.steps.onnx_file import needing_onnx, parts_of
from harq_gym.interop.steps.onnx_policy import (
    ACTION,
    METADATA_PREFIX,
    NEXT_STATE,
    OBSERVATION,
    PRODUCER,
    STATE,
    are_unlike,
)
from harq_gym.link import Array

_OPSET = 18  # the oldest that torch writes without converting
_LANES = 32
_STEPS = 200
_TEST_VECTORS = 8
# At a near tie, rounding may change a choice. So this fraction of the actions may differ.
_FLIPS = 1e-3


class Checked(NamedTuple):
    content: bytes
    steps: int
    unlike_steps: int


def as_onnx(subject: Subject) -> Checked:
    with isolated():  # which also turns off torch's checks of values, as no graph can hold them
        model = _converted(Graph(subject), subject)
        envs = subject.actor.wrapping.make_env(_LANES)
        observations, actions = Rollout(subject.actor, envs, seed=0).record(_STEPS)

    graph = _opened(model)
    found, states = _replayed(graph, observations)
    unlike = are_unlike(np.concatenate(found), np.concatenate(actions))
    if unlike.mean() > _FLIPS:
        raise InputError(
            f"the graph acts otherwise than the policy in {unlike.sum():,} of {unlike.size:,} real "
            "steps, so nothing was written; the policy must be a function of its inputs, with no "
            "randomness, no NaN and no memory inside its modules"
        )

    metadata = subject.environment() | {
        "version": harq_gym.__version__,
        "observation_names": subject.observation_names,
        "action_space": str(subject.action_space),
        "interface": subject.actor.wrapping.interface(),
        "test_vectors": _test_vectors(observations, found, states),
    }
    for key, value in metadata.items():
        model.metadata_props.add(key=METADATA_PREFIX + key, value=_as_json(value))
    return Checked(model.SerializeToString(), unlike.size, int(unlike.sum()))


def _converted(graph: Graph, subject: Subject) -> Any:
    """Return the graph as an ONNX model, for batches of any size."""
    with needing_onnx():
        import onnx
        import onnxscript  # noqa: F401  (torch's exporter needs it)

    rows = 3  # torch would take a batch of 1 to be fixed
    inputs = {OBSERVATION: torch.zeros(rows, *subject.observation_space.shape)}
    outputs = [ACTION]
    if graph.state_size:
        inputs[STATE] = torch.zeros(rows, graph.state_size)
        outputs.append(NEXT_STATE)
    batch = torch.export.Dim("batch")
    try:
        with _quietly():
            traced = torch.export.export(
                graph, tuple(inputs.values()), dynamic_shapes=[{0: batch} for _ in inputs]
            )
            program = torch.onnx.export(
                traced, input_names=list(inputs), output_names=outputs, opset_version=_OPSET,
                dynamic_shapes=[{0: batch} for _ in inputs], dynamo=True, verbose=False,
            )  # fmt: skip
    except Exception as error:  # a user's module can fail in any way at all
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(f"torch cannot write the policy's network as ONNX: {cause}") from error

    assert program is not None
    model = program.model_proto
    model.producer_name = PRODUCER
    model.producer_version = harq_gym.__version__
    _strip_notes(model)
    onnx.checker.check_model(model)
    return model


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporter logs, warns and prints of its own affairs, even when all goes well."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(disabled)


def _strip_notes(model: Any) -> None:
    """torch notes each node's stack trace, which would show the folders of this machine."""
    for part in list(parts_of(model)):
        for notes in ("metadata_props", "doc_string"):
            if hasattr(part, notes):
                part.ClearField(notes)


def _opened(model: Any) -> OnnxPolicy:
    """Open the model as scoring will open its file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "policy.onnx"
        path.write_bytes(model.SerializeToString())
        try:
            return OnnxPolicy(path)
        except InputError as error:
            cause = error.__cause__ or error
            raise InputError(f"onnxruntime cannot run the policy's network: {cause}") from error


def _replayed(graph: OnnxPolicy, observations: Array) -> tuple[Array, Array]:
    """Return the actions by step and lane, and the states, of which there is one step more."""
    actions = []
    states = [np.zeros((_LANES, graph.state_size), np.float32)]
    for obs in observations:
        action, state = graph.run(obs, states[-1])
        actions.append(action)
        states.append(states[-1] if state is None else state)
    return np.array(actions), np.array(states)


def _test_vectors(observations: Array, actions: Array, states: Array) -> dict[str, Any]:
    """Return a batch of inputs and outputs: an episode's first step, and unlike later ones."""
    steps = [0]
    lanes = [0]
    for step in np.linspace(0, len(observations) - 1, _TEST_VECTORS, dtype=int)[1:]:
        distances = np.abs(observations[step][:, None] - observations[steps, lanes]).sum(axis=2)
        lanes.append(int(distances.min(axis=1).argmax()))
        steps.append(int(step))
    vectors = {OBSERVATION: observations[steps, lanes], ACTION: actions[steps, lanes]}
    if states.shape[2]:
        vectors[STATE] = states[steps, lanes]
        vectors[NEXT_STATE] = states[1:][steps, lanes]
    return vectors


def _as_json(value: Any) -> str:
    """A problem's argument may be any object. What JSON cannot hold is given by its type."""

    def plain(thing: Any) -> Any:
        return thing.tolist() if hasattr(thing, "tolist") else f"a {type(thing).__name__}"

    return json.dumps(value, default=plain, skipkeys=True)
