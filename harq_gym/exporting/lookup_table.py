"""A policy without memory as a table over a grid of observations.

The table has a row for each combination of the axes' values, and the last axis changes fastest. To
act by it, round each entry of the observation to the nearest value on its axis. A problem's optimum
under a limit may mix two tables. Each observation then has two rows, with their probabilities.
"""

import io
import math
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import Array, InputError, as_csv, checks
from harq_gym.exporting.subject import Subject
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.interop.steps.classify import PolicyKind
from harq_gym.solvers.general.policy import LookupPolicy

_MOST_ROWS = 1_000_000  # about what a spreadsheet opens
_COMFORTABLE_ROWS = 200_000
_USUAL_POINTS = (128, 64, 32, 16)
_ASKED_AT_ONCE = 16_384
# No plain seed gives this stream. An environment with the same one would tell the table its luck.
_OWN_STREAM = np.random.SeedSequence(0, spawn_key=(3,))

_REMEMBERS = (
    "policy remembers earlier steps, as a planner, an outer loop or a recurrent network does, so "
    "no table of observations can hold it; a neural agent with memory can be written as .onnx"
)
_WHY_NOT = {
    PolicyKind.RECURRENT: _REMEMBERS,
    PolicyKind.STATEFUL: "policy keeps a memory inside itself, draws at random or fails when it is "
    "tried, so no table of observations can hold it; harq_gym.evaluate shows any failure",
    PolicyKind.STOCHASTIC: "policy draws its actions at random, so no table of them can hold it",
    PolicyKind.WRAPPED: "env's wrappers may remember or read more than the observation, so no "
    "table of observations can hold them",
}


class LookupTable:
    """It has Stable-Baselines3's `predict`, so that it can be scored.

    Args:
        points: The values of each continuous entry. By default as many as a modest file holds.
    """

    def __init__(self, subject: Subject, points: int | None) -> None:
        self._subject = subject
        actor = _without_memory(subject)
        self._axes = _axes_that_fit(subject, points)
        self._borders = [(axis[:-1] + axis[1:]) / 2 for axis in self._axes]
        grid = np.meshgrid(*self._axes, indexing="ij", copy=False)
        self._observations = np.stack(grid, axis=-1).reshape(-1, len(self._axes))
        self._probabilities, actions = _answers(actor, self._observations)
        self._actions = _as_members(actions, subject)  # by table of the mixture, then by row
        self._rng = np.random.default_rng(_OWN_STREAM)

    @property
    def rows(self) -> int:
        return len(self._observations) * len(self._probabilities)

    def predict(self, obs: Array, **_: Any) -> tuple[Array, None]:
        nearest = [np.searchsorted(each, obs[:, i]) for i, each in enumerate(self._borders)]
        rows = np.ravel_multi_index(nearest, [len(axis) for axis in self._axes])
        tables = len(self._probabilities)
        drawn = self._rng.choice(tables, len(obs), p=self._probabilities) if tables > 1 else 0
        return self._actions[drawn, rows], None

    def as_csv(self) -> bytes:
        import pyarrow as pa  # here, since it is slow to load
        import pyarrow.csv

        names, columns = zip(*self._columns(), strict=True)
        file = io.BytesIO()
        file.write(as_csv(names, []).encode())
        table = pa.table(list(columns), names=list(names))
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(table, file, options)
        return file.getvalue()

    def _columns(self) -> list[tuple[str, Array]]:
        tables = len(self._probabilities)
        obs = np.repeat(self._observations, tables, axis=0)
        actions = self._actions.swapaxes(0, 1).reshape(self.rows, *self._actions.shape[2:])
        columns = list(zip(self._subject.observation_names, obs.T, strict=True))
        if tables > 1:
            columns.append(("probability", np.tile(self._probabilities, len(self._observations))))
        if actions.ndim == 1:
            columns.append(("action", actions))
        else:
            columns += [(f"action_{place}", column) for place, column in enumerate(actions.T)]
        for name, column in self._subject.in_words(obs, actions).items():
            is_real = column.dtype.kind == "f"
            columns.append((name, column.astype(np.float32) if is_real else column))
        return columns


def _without_memory(subject: Subject) -> Adapted:
    """Return the policy with its wrappers folded in, or refuse it."""
    if _is_mixture(subject.actor):
        return subject.actor
    actor, kind = subject.classified()
    if kind is not PolicyKind.MEMORYLESS:
        raise InputError(_WHY_NOT[kind])
    folded = actor.folded()
    assert folded is not None
    return folded


def _is_mixture(actor: Adapted) -> bool:
    return isinstance(actor.policy, LookupPolicy) and actor.wrapping.is_bare


def _axes_that_fit(subject: Subject, points: int | None) -> list[Array]:
    tried = _USUAL_POINTS if points is None else [checks.integer("points", points, 2, _MOST_ROWS)]
    for count in tried:
        axes = subject.axes(count)
        if _rows_of(axes) <= _COMFORTABLE_ROWS:
            break
    if _rows_of(axes) <= _MOST_ROWS:
        return axes

    named = zip(subject.observation_names, axes, strict=True)
    sizes = " x ".join(f"{len(axis)} {name}" for name, axis in named if len(axis) > 1)
    could_fit = _rows_of(subject.axes(2)) <= _MOST_ROWS
    raise InputError(
        f"the table would be too large: {sizes} make over {_MOST_ROWS:,} rows; "
        f"{'ask for fewer points, or ' * could_fit}write a neural agent as .onnx"
    )


def _rows_of(axes: list[Array]) -> int:
    return math.prod(len(axis) for axis in axes)


def _answers(actor: Adapted, observations: Array) -> tuple[list[float], Array]:
    """Return the probability of each table, and its action for each observation."""
    if _is_mixture(actor):
        probabilities, tables = zip(*actor.policy.choices(observations), strict=True)
        return list(probabilities), np.array(tables)
    actions = []
    for first in range(0, len(observations), _ASKED_AT_ONCE):
        obs = observations[first : first + _ASKED_AT_ONCE].copy()
        answer, memory = actor(obs, None, np.ones(len(obs), bool))
        if memory is not None:
            raise InputError(_REMEMBERS)
        actions.append(answer)
    if actor.has_changed():  # only a rare observation reached its memory
        raise InputError(_REMEMBERS)
    return [1.0], np.concatenate(actions)[None]


def _as_members(actions: Array, subject: Subject) -> Array:
    """Return the actions as the environment takes them: within its space, and of its type."""
    space = subject.action_space
    is_box = isinstance(space, spaces.Box)
    is_valid = ~np.isnan(actions) if is_box else actions == np.floor(actions)
    if not is_valid.all():
        raise InputError("policy gave a bad action on the table's grid: NaN, or a fractional index")
    if is_box:
        return actions.clip(space.low, space.high).astype(space.dtype)
    choices = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return actions.clip(0, choices - 1).astype(space.dtype)
