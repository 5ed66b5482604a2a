"""Solvers' results, cached on disk by task."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from harq_gym._runtime import Array, cached
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.mdp.model import Model
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.mdp.transitions import LongRun

Entry = dict[str, Array]
SomeModel = TypeVar("SomeModel", bound=Model)


def cached_for(kind: str, task: Task, options: object, compute: Callable[[], Entry]) -> Entry:
    """What `compute` returns, from disk if it can be. `options` are JSON values and arrays."""
    if (link := task.link.fingerprint) is None:
        return compute()
    return cached(kind, [link, task.view, options], compute)


def as_entry(best: Optimum[Any]) -> Entry:
    numbers = np.array([best.gain, best.iterations, *best.long_run.means])
    tables = {"h": best.h, "distribution": best.long_run.distribution}
    return {"numbers": numbers, **tables, **best.action._asdict()}


def from_entry(model: SomeModel, entry: Entry) -> Optimum[SomeModel]:
    gain, iterations, *means = entry["numbers"].tolist()
    long_run = LongRun.of(means)._replace(distribution=entry["distribution"])
    return Optimum(model, Action.of(entry), gain, entry["h"], long_run, int(iterations))
