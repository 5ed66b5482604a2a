"""A bare environment as a Gymnasium spec that JSON can hold, for Minari's `recover_environment`."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from harq_gym._runtime import InputError
from harq_gym.envs.task import Task
from harq_gym.interop.steps.unwrap import Wrapping
from harq_gym.link.dependencies import MEASUREMENTS
from harq_gym.link.parameters import DEFAULTS
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.envs import ProblemEnv
from harq_gym.protocol.problem import Problem


def spec_of(wrapping: Wrapping) -> EnvSpec | None:
    """Return a spec that was seen to make the same task again. If there is none, warn."""
    task = wrapping.task
    try:
        spec = _of_link(task) if isinstance(task, Task) else _of_problem(task)
        spec = replace(spec, max_episode_steps=wrapping.time_limit, kwargs=_as_json(spec.kwargs))
        _check_makes(spec, wrapping)
    except InputError as error:
        warnings.warn(f"recover_environment will not work on this dataset: {error}", stacklevel=3)
        return None
    if not isinstance(task, Task) and type(task.problem).__module__ == "__main__":
        warnings.warn(
            f"recover_environment will work only where {type(task.problem).__name__} is defined, "
            "as it is in the main script: move it to a module to use it anywhere",
            stacklevel=3,
        )
    return spec


def problem_env(problem: str, arguments: dict[str, Any], **options: Any) -> ProblemEnv:
    """Make the environment of the class `problem`, a "module:name". Datasets name this function."""
    try:
        kind = resolve_name(problem)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"the class {problem} cannot be imported") from error
    if not (isinstance(kind, type) and issubclass(kind, Problem)):
        raise InputError(f"{problem} is no subclass of harq_gym.Problem")
    return ProblemEnv(kind(**arguments), **options)


def _of_link(task: Task) -> EnvSpec:
    if task.link.own_parts:
        raise InputError("the link has parts of your own, which JSON cannot hold")
    given = task.describe(*DEFAULTS)
    # A log must say how it fades, even if that is the default.
    kept = {"fading"} if task.link.snr_trace is not None else set()
    arguments = {
        name: each for name, each in given.items() if each != DEFAULTS[name] or name in kept
    }
    for name in MEASUREMENTS:
        if isinstance(given[name], str):
            arguments[name] = str(Path(given[name]).resolve())
    if task.link.mcs_table:  # from which these follow
        arguments.pop("rates", None)
    view = {name: each for name, each in task.view.items() if name != "env_id"}
    if task.link.rates:  # whose environments have another default
        arguments["max_rounds"] = task.link.max_rounds
    return replace(gym.spec(task.env_id), kwargs=arguments | view)


def _of_problem(definition: Definition) -> EnvSpec:
    kind = type(definition.problem)
    return EnvSpec(
        f"{kind.__name__}-v0",
        entry_point=f"{__name__}:{problem_env.__name__}",
        kwargs={
            "problem": f"{kind.__module__}:{kind.__qualname__}",
            "arguments": definition.problem._arguments,
        },
        order_enforce=False,
        disable_env_checker=True,
    )


def _as_json(arguments: dict[str, Any]) -> dict[str, Any]:
    def as_list(value: Any) -> Any:
        if not hasattr(value, "tolist"):
            raise InputError(f"JSON cannot hold an argument of the type {type(value).__name__}")
        return value.tolist()

    try:
        return json.loads(json.dumps(arguments, default=as_list))
    except TypeError as error:
        raise InputError(f"JSON cannot hold its arguments ({error})") from None


def _check_makes(spec: EnvSpec, wrapping: Wrapping) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):  # the user has had them from the original
            made = replace(wrapping, task=wrapping.recognise(gym.make(spec).unwrapped))
    except InputError:
        raise
    except Exception as error:  # from the constructor of a user's problem
        raise InputError(f"its arguments, as JSON, raise {error!r}") from error
    if made.arguments() != wrapping.arguments():
        raise InputError(
            "its arguments, as JSON, make another environment. Was it changed after it was made?"
        )
