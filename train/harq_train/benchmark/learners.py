"""Finding a learner by name: one of our agents, or a user's `module:name`.

A user's module travels with the job, so a cluster needs no copy of a learner that is one file.
"""

import hashlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import reduce
from importlib import import_module, invalidate_caches, util
from pathlib import Path
from typing import Any

from harq_agents.recipes import ENV_ARGUMENTS, for_budget
from harq_gym import InputError

#: The recipe of a user's learner holds this, its settings, and on the final track its `steps`.
DIGEST = "source_sha256"


def is_own(agent: str) -> bool:
    return ":" in agent


def pack(agent: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a job that stand for the user's learner. It is imported, to check it.

    Its settings are those of `overrides` that it takes as keyword arguments.
    """
    directory = str(Path.cwd())
    sys.path.insert(0, directory)
    try:
        invalidate_caches()
        learner = _imported(agent)
    finally:
        sys.path.remove(directory)
    path = Path(getattr(sys.modules[agent.partition(":")[0]], "__file__", None) or "")
    if path.suffix != ".py":
        raise InputError(f"the module of {agent} must be a .py file")
    source = util.decode_source(path.read_bytes())
    recipe = {DIGEST: _digest(source), **_taken_by(learner, agent, overrides)}
    return {"recipe": recipe, "luggage": {"source": source, "from": directory}}


def settings_in(recipe: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in recipe.items() if name not in (DIGEST, "steps")}


def _taken_by(learner: Any, agent: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    try:
        signature = inspect.signature(learner)
        settings = {}
        for name, value in settings_in(overrides).items():
            with suppress(TypeError):
                signature.bind_partial(None, **{name: value})
                settings[name] = value
        signature.bind(None, **settings)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{agent} must be a function of one argument, the trial, and of settings that have "
            f"defaults or are given by --set ({error})"
        ) from None
    return settings


def unpack(agent: str, luggage: dict[str, str], scratch: Path) -> Callable[..., Any]:
    """The learner as it was packed: from where it lies if it is unchanged, or else from a copy."""
    module = agent.partition(":")[0]
    source = luggage["source"]
    sys.path.append(luggage["from"])  # last, so that a user's random.py shadows nothing
    if _source_of(module) != source:
        copy = scratch.joinpath("learner", *module.split(".")).with_suffix(".py")
        copy.parent.mkdir(parents=True)
        copy.write_text(source, encoding="utf-8")
        sys.path.insert(0, str(scratch / "learner"))
        invalidate_caches()
        if _source_of(module) != source:
            raise InputError(f"{module} has changed, or another module of that name is installed")
    return _imported(agent)


@contextmanager
def located(agent: str) -> Iterator[None]:
    """A job reports one line, so an error that passed through a user's module says where."""
    try:
        yield
    except Exception as error:
        module = agent.partition(":")[0]
        file = getattr(sys.modules.get(module), "__file__", None)
        calls = traceback.extract_tb(error.__traceback__)
        lines = [call.lineno for call in calls if call.filename == file]
        if not lines:
            raise
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(f"{module}, line {lines[-1]}: {cause}") from error


def built_in(agent: str, recipe: dict[str, Any]) -> Callable[..., Any]:
    from harq_agents.legs import train_in_memory  # here, since it loads torch

    def learn(trial: Any) -> Any:
        fitted = for_budget(recipe, trial.blocks)
        choices = {name: fitted[name] for name in ENV_ARGUMENTS if name in fitted}
        envs = trial.make_env(fitted["lanes"], max_episode_steps=-1, **choices)
        return train_in_memory(agent, fitted, envs, trial.seed, trial.rules["max_outage"]), envs

    return learn


def _imported(agent: str) -> Callable[..., Any]:
    module, _, name = agent.partition(":")
    if not all(word.isidentifier() for word in [*module.split("."), *name.split(".")]):
        raise InputError(f"a learner is named as module:name, such as mine:learn; got {agent!r}")
    try:
        learner: Any = reduce(getattr, name.split("."), import_module(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot import {agent}: {type(error).__name__}: {error}") from error
    return learner


def _source_of(module: str) -> str | None:
    try:
        spec = util.find_spec(module)
        return util.decode_source(Path(spec.origin or "").read_bytes()) if spec else None
    except (ImportError, OSError, SyntaxError, ValueError):
        return None


def _digest(source: str) -> str:
    return hashlib.sha256(source.encode()).hexdigest()
