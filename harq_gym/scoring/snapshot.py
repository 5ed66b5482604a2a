"""What a user's policy keeps in itself: whether asking it changed that, and how to put it back."""

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np

from harq_gym.envs.acting import is_torch_module

_LIBRARIES = ("stable_baselines3.", "sb3_contrib.", "harq_gym.", "harq_agents.")
_MOST_PLACES, _LONGEST = 10_000, 100_000  # a table beyond these is no memory of the last blocks


def is_from_a_library(policy: Any) -> bool:
    """Those hand back all that they remember as `state`."""
    return getattr(getattr(policy, "predict", None), "__module__", "").startswith(_LIBRARIES)


class Snapshot:
    """It covers attributes and closures, down through containers and the user's own objects."""

    def __init__(self, policy: Any) -> None:
        places = () if is_from_a_library(policy) else _places(policy)
        self._saved = [(place, _contents(place)) for place in places]

    def is_outdated(self) -> bool:
        return any(_differs(place, saved) for place, saved in self._saved)

    def restore(self) -> None:
        for place, saved in self._saved:
            if not _differs(place, saved):
                continue
            if isinstance(place, np.ndarray):
                place[...] = saved
            elif isinstance(place, CellType):
                place.cell_contents = saved[0]
            elif isinstance(place, dict):
                place.clear()
                place.update(zip(saved[::2], saved[1::2], strict=True))
            else:
                place.clear()
                place.extend(saved)


def _places(policy: Any) -> Iterator[Any]:
    """Everything within reach that can be written to."""
    predict = getattr(policy, "predict", None)
    homes = {_package(each) for each in (policy, predict)} - {"builtins", *sys.stdlib_module_names}
    waiting = deque([policy])
    seen: dict[int, Any] = {}
    while waiting and len(seen) < _MOST_PLACES:
        thing = waiting.popleft()
        if id(thing) in seen or isinstance(thing, int | float | str | np.generic | type | None):
            continue
        seen[id(thing)] = thing  # held, so that its id is not used again
        if isinstance(thing, np.ndarray):
            if thing.size <= _LONGEST and thing.dtype != object:
                yield thing
        elif isinstance(thing, dict | list | deque | CellType):
            if isinstance(thing, CellType) or len(thing) <= _LONGEST:
                yield thing
                waiting += _contents(thing)
        elif isinstance(thing, tuple):
            waiting += thing
        elif isinstance(thing, FunctionType):
            waiting += thing.__closure__ or ()
        elif isinstance(thing, MethodType):
            waiting.append(thing.__self__)
        elif _package(thing) == "torch" and hasattr(type(thing), "numpy"):
            with suppress(RuntimeError, TypeError):  # not in the CPU's memory
                waiting.append(thing.detach().numpy())
        elif (_package(thing) in homes or is_torch_module(thing)) and not is_from_a_library(thing):
            waiting.append(getattr(thing, "__dict__", None))


def _package(thing: Any) -> str:
    module = thing.__module__ if isinstance(thing, FunctionType) else type(thing).__module__
    return (module or "builtins").partition(".")[0]


def _contents(place: Any) -> Any:
    if isinstance(place, np.ndarray):
        return place.copy()
    if isinstance(place, CellType):
        with suppress(ValueError):  # it is empty
            return [place.cell_contents]
        return [None]
    return (
        [each for item in place.items() for each in item] if isinstance(place, dict) else [*place]
    )


def _differs(place: Any, saved: Any) -> bool:
    now = _contents(place)
    if isinstance(place, np.ndarray):
        return now.tobytes() != saved.tobytes()
    return len(now) != len(saved) or any(a is not b for a, b in zip(now, saved, strict=True))
