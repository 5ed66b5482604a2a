"""A problem's `step` as machine code.

Only `step` is compiled for each problem, in about a second. The kernels that simulate and solve are
compiled once for all problems, and call it by its address. They talk to it through one array, the
*slate*:

    state, action, noise | next state, outcomes | room for the records that `step` is given

The outcomes are the reward and the cost. Compiled code cannot word an error. So if a step fails,
the kernel raises `StepFailed` and leaves its inputs on the slate, and `explain` runs that step
again in plain Python.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaWarning
from numba.extending import register_jitable

from harq_gym._runtime import Array, InputError
from harq_gym._runtime.compiling import compiled
from harq_gym._runtime.step_calls import StepFailed, take_step
from harq_gym.protocol import idioms  # noqa: F401
from harq_gym.protocol.complaints import in_plain_words
from harq_gym.protocol.freezing import FrozenStep
from harq_gym.protocol.variables import Field, Variables, entry_names, values_by_name

_ROUNDING = 1e-9  # of its range. A variable may pass an end by this much, and is then put on it.
_NO_PLACES = np.arange(0)


class CompiledStep:
    """One problem's step, compiled.

    Args:
        remembered: Places in the state. The state ends with a variable for each, which the step
            sets to the value that was there before.

    Attributes:
        address: What `take_step` calls. It is valid as long as this object lives.
        inputs: How many places of the slate the state, the action and the noise take.
    """

    def __init__(
        self,
        frozen: FrozenStep,
        state: Variables,
        actions: Sequence[Field],
        noise: Sequence[Field],
        outcomes: Sequence[str],
        remembered: Array = _NO_PLACES,
    ) -> None:
        self._remembered = remembered
        self._step = frozen.step
        self._state = state
        self._outcomes = outcomes
        self._parts = {"state": state.fields, "action": actions, "noise": noise}
        self.inputs = sum(_width(fields) for fields in self._parts.values())
        self._records_at = self.inputs + len(state) + len(outcomes)
        self._frozen = frozen

    def remembering(self, state: Variables, places: Array) -> "CompiledStep":
        """Return this step for a `state` that ends with the last values of these places."""
        _, actions, noise = self._parts.values()
        step = CompiledStep(self._frozen, state, actions, noise, self._outcomes, places)
        step.compile()
        return step

    def new_slate(self) -> Array:
        return np.zeros(self._records_at + self.inputs)

    def compile(self) -> None:
        for function in self._frozen.functions:
            register_jitable(boundscheck=True, error_model="numpy")(function)
        try:
            with warnings.catch_warnings(action="ignore", category=NumbaWarning):
                self._machine_code = self._on_a_slate()
        except Exception as error:  # numba's own are of many kinds
            raise InputError(f"step cannot be compiled: {in_plain_words(error)}") from error
        self.address = self._machine_code.address

    def _on_a_slate(self) -> Any:
        """Return a C function that takes a slate, and returns whether its step was valid."""
        step = self._step
        inputs = self.inputs
        records_at = self._records_at
        size = records_at + inputs
        states = len(self._state)
        outcomes = len(self._outcomes)
        fields = [field for part in self._parts.values() for field in part]
        is_counted = tuple(field.is_counted for field in fields for _ in entry_names(field))
        state_type, action_type, noise_type = _record_types(list(self._parts.values()), records_at)
        low = self._state.low.copy()
        high = self._state.high.copy()
        slack = _ROUNDING * (high - low) * ~self._state.is_counted

        remembered = self._remembered
        first_memory = states - len(remembered)

        signature = types.int8(types.voidptr)
        as_floats = {"results": types.UniTuple(types.float64, outcomes)}

        @numba.cfunc(signature, locals=as_floats)
        def on_a_slate(pointer: Any) -> bool:
            reals = numba.carray(pointer, size, np.float64)
            counts = numba.carray(pointer, size, np.int64)
            for place in range(inputs):
                if is_counted[place]:
                    counts[records_at + place] = reals[place]
                else:
                    reals[records_at + place] = reals[place]
            state = numba.carray(pointer, 1, state_type)[0]
            action = numba.carray(pointer, 1, action_type)[0]
            noise = numba.carray(pointer, 1, noise_type)[0]
            try:
                results = step(state, action, noise)
            except Exception:
                return False
            is_valid = True
            for place in range(states):
                at = records_at + place
                value = counts[at] if is_counted[place] else reals[at]
                is_valid &= low[place] - slack[place] <= value <= high[place] + slack[place]
                reals[inputs + place] = min(max(value, low[place]), high[place])
            for index, place in enumerate(remembered):
                reals[inputs + first_memory + index] = reals[place]
            for place in range(outcomes):
                is_valid &= math.isfinite(results[place])
                reals[inputs + states + place] = results[place]
            return is_valid

        return on_a_slate

    def results(self, inputs: Array) -> Array:
        """Return the next state and the outcomes for each row of inputs, by the machine code."""
        slate = self.new_slate()
        results = np.empty((len(inputs), self._records_at - self.inputs))
        with self.explaining(slate):
            _take_steps(self.address, slate, inputs, results)
        return results

    def in_python(self, inputs: Array) -> Array:
        """Return the next state and the outcomes of a step, or raise the error that it meets."""
        given = self._named(inputs)
        state, action, noise = (_Record(kind, values) for kind, values in given.items())
        try:
            with np.errstate(all="ignore"):
                results = self._step(state, action, noise)
        except Exception as error:
            raise InputError(f"step raised {error!r} {self._where(inputs)}") from error
        if not isinstance(results, tuple) or len(results) != len(self._outcomes):
            raise InputError(
                f"step must change the state and return {', '.join(self._outcomes)}, "
                f"but it returned {results!r} {self._where(inputs)}"
            )
        entries = [
            entry
            for field in self._state.fields
            for entry in (
                getattr(state, field.name) if field.size else [getattr(state, field.name)]
            )
        ]
        entries[len(entries) - len(self._remembered) :] = inputs[self._remembered]
        if fault := self._fault_in(entries, results):
            raise InputError(f"{fault} {self._where(inputs)}")
        return np.array([*np.clip(entries, self._state.low, self._state.high), *results], float)

    def explain(self, slate: Array) -> InputError:
        """Return the error of the step whose inputs are on the slate."""
        inputs = slate[: self.inputs]
        try:
            self.in_python(inputs)
        except InputError as error:
            return error
        return self.differs("the result", inputs)

    @contextmanager
    def explaining(self, slate: Array) -> Iterator[None]:
        """Call kernels on this slate inside it, so that a step that fails gets its error."""
        try:
            yield
        except StepFailed:
            error = self.explain(slate)
            raise error from error.__cause__

    def differs(self, name: str, inputs: Array) -> InputError:
        return InputError(
            f"{name} differs between plain Python and compiled code {self._where(inputs)}. Step "
            "must depend on its arguments alone, and take all chance from `noise`. Compiled whole "
            "numbers stay whole and below 2**63, so write 2.0**-k for 2**-k"
        )

    def _fault_in(self, entries: Sequence[Any], results: Sequence[Any]) -> str | None:
        state = self._state
        for name, value, (low, high, is_counted) in zip(
            state.names, entries, state.ranges, strict=True
        ):
            slack = 0 if is_counted else _ROUNDING * (high - low)
            if not _is_finite(value):
                return f"step set state.{name} to {value!r}"
            if not low - slack <= value <= high + slack:
                return f"state.{name} left its range of {low:g} to {high:g}: it became {value:g}"
            if is_counted and value % 1:
                return f"state.{name} is Counted, but step set it to {value:g}"
        for name, value in zip(self._outcomes, results, strict=True):
            if not _is_finite(value):
                return f"step returned the {name} {value!r}"
        return None

    def _named(self, inputs: Array) -> dict[str, dict[str, Any]]:
        ends = np.cumsum([_width(fields) for fields in self._parts.values()])
        rows = np.split(inputs, ends)
        return {
            kind: values_by_name(fields, row)
            for (kind, fields), row in zip(self._parts.items(), rows, strict=False)
        }

    def _where(self, inputs: Array) -> str:
        parts = [
            f"{kind}({', '.join(f'{name}={value}' for name, value in values.items())})"
            for kind, values in self._named(inputs).items()
        ]
        return "at " + ", ".join(parts)


class _Record(SimpleNamespace):
    """A state, an action or the noise in plain Python. It takes no attribute but its own."""

    def __init__(self, kind: str, values: dict[str, Any]) -> None:
        # As objects, a counted state's entries keep a fraction, which is then seen and refused.
        arrays = {
            name: np.array(each, object if kind == "state" and type(each[0]) is int else None)
            for name, each in values.items()
            if isinstance(each, list)
        }
        super().__init__(**(values | arrays), _kind=kind)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the {self._kind} has no variable {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        old = getattr(self, name)
        if isinstance(old, np.ndarray) and value is not old:
            raise TypeError(f"an array is changed in place: write {self._kind}.{name}[:] = ...")
        super().__setattr__(name, value)


@compiled
def _take_steps(address: int, slate: Array, inputs: Array, results: Array) -> None:
    width = inputs.shape[1]
    for row in range(len(inputs)):
        for place in range(width):
            slate[place] = inputs[row, place]
        take_step(address, slate)
        for place in range(results.shape[1]):
            results[row, place] = slate[width + place]


def _width(fields: Sequence[Field]) -> int:
    return sum(field.size or 1 for field in fields)


def _record_types(parts: Sequence[Sequence[Field]], first_place: int) -> list[np.dtype[Any]]:
    """Return a dtype for each part, whose fields lie on the slate one after another."""
    place = first_place
    dtypes = []
    for fields in parts:
        layout = {}
        for field in fields:
            number = np.int64 if field.is_counted else np.float64
            layout[field.name] = np.dtype((number, (field.size,) if field.size else ())), 8 * place
            place += field.size or 1
        dtypes.append(np.dtype(layout))  # type: ignore[call-overload]
    return dtypes


def _is_finite(value: Any) -> bool:
    is_number = isinstance(value, int | float | np.integer | np.floating | np.bool_)
    return is_number and math.isfinite(value)
