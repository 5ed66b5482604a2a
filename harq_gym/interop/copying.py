"""Copying a user's policy, and telling whether calls have changed it.

Both go by pickling, which reaches attributes, closures and the variables of a script. Classes,
environments and the models of known libraries keep no memory of their calls, and are not copied.
"""

import hashlib
import io
import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

#: Their policies hand back all that they remember as `state`.
LIBRARIES = ("stable_baselines3.", "sb3_contrib.", "harq_gym.", "harq_agents.")
_NEVER_COPIED = type, ModuleType, gym.Env, gym.vector.VectorEnv
_GLOBAL_GENERATORS = [vars(module)["random"].__self__ for module in (random, np.random)]


class _Pickler(cloudpickle.Pickler):
    """It writes a number in place of each thing that is not copied, and lists the user's code."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.shared: dict[int, Any] = {}
        self.users_code: list[type | FunctionType] = []

    def persistent_id(self, thing: Any) -> int | None:
        is_code = isinstance(thing, type | FunctionType)
        if is_code and _is_the_users(thing) and thing not in self.users_code:
            self.users_code.append(thing)
        is_shared = (
            isinstance(thing, _NEVER_COPIED)
            or str(type(thing).__module__).startswith(LIBRARIES)
            or any(thing is generator for generator in _GLOBAL_GENERATORS)
        )
        if not is_shared:
            return None
        self.shared[id(thing)] = thing
        return id(thing)


class _Unpickler(pickle.Unpickler):
    shared: dict[int, Any]

    def persistent_load(self, number: int) -> Any:
        return self.shared[number]


def copy_of(policy: Any) -> Any:
    """A copy with a memory of its own, or None if the policy holds what cannot be copied."""
    file = io.BytesIO()
    pickler = _Pickler(file)
    try:
        pickler.dump(policy)
        unpickler = _Unpickler(io.BytesIO(file.getvalue()))
        unpickler.shared = pickler.shared
        return unpickler.load()
    except Exception:  # such as a lock, a socket or a generator
        return None


def fingerprint(policy: Any) -> bytes:
    """A digest that changes when the policy does, or any variable that its code refers to."""
    digest = hashlib.sha256()
    pickler = _Pickler(SimpleNamespace(write=digest.update))
    with suppress(Exception):
        pickler.dump(policy)
    for code in pickler.users_code:  # the list grows as more code is met
        for value in _variables_of(code):
            with suppress(Exception):
                pickler.dump(value)
    return digest.digest()


def _is_the_users(code: type | FunctionType) -> bool:
    """Whether it comes from a script, a notebook or a module that is not installed."""
    module = str(code.__module__)
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_installed = "site-packages" in file or "dist-packages" in file
    is_standard = module.partition(".")[0] in sys.stdlib_module_names
    return not (is_installed or is_standard or module.startswith((*LIBRARIES, "harq_train.")))


def _variables_of(code: type | FunctionType) -> Iterator[Any]:
    """What a class or a function shares with every copy of a policy that uses it."""
    yield from (value for name, value in list(vars(code).items()) if name != "__slotnames__")
    if isinstance(code, type):
        yield code.__bases__
        return
    yield code.__defaults__, code.__kwdefaults__, code.__closure__
    yield from map(code.__globals__.get, _names_in(code.__code__))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
