"""Copying a user's policy, and telling whether calls have changed it.

Both work by pickling the policy, which reaches its attributes, its closures and the variables of
its script. Classes, environments and the models of known libraries keep no memory of their calls.
They are not copied, and a copy shares them with the original.
"""

import hashlib
import io
import pickle
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from harq_gym.interop.remembering import Remembering


def _generator_behind(module: ModuleType) -> Any:
    """Return the process-wide random generator, of which `module.random` is a bound method."""
    return module.random.__self__


#: Given a `state`, the policies of these libraries hand back in it all that they remember.
LIBRARIES = ("stable_baselines3.", "sb3_contrib.", "harq_gym.", "harq_agents.")
_NEVER_COPIED = (type, ModuleType, gym.Env, gym.vector.VectorEnv)
_GLOBAL_GENERATORS = [_generator_behind(random), _generator_behind(np.random)]


class _Pickler(cloudpickle.Pickler):
    """A pickler that writes a number in place of each object that must not be copied.

    Attributes:
        shared: Those objects, by their numbers.
        users_code: The user's own classes and functions that the pickler has met.
    """

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.shared: dict[int, Any] = {}
        self.users_code: list[type | FunctionType] = []

    def persistent_id(self, thing: Any) -> int | None:
        """Return the number to write in place of `thing`, or None."""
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
    """An unpickler that puts back the original object for each number that `_Pickler` wrote."""

    def __init__(self, file: Any, shared: dict[int, Any]) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, number: int) -> Any:
        return self._shared[number]


def copy_of(policy: Any) -> Any:
    """Return a copy of the policy with a memory of its own, or None if it cannot be copied."""
    file = io.BytesIO()
    pickler = _Pickler(file)
    try:
        pickler.dump(policy)
        return _Unpickler(io.BytesIO(file.getvalue()), pickler.shared).load()
    except Exception:  # the policy holds something like a lock, a socket or a generator
        return None


def fingerprint(*things: Any) -> bytes:
    """Return a digest that changes when the things do, or any variable that their code uses."""
    digest = hashlib.sha256()
    _write_with_variables(things, digest.update)
    return digest.digest()


def ours_inside(policy: Any) -> list[Remembering]:
    """Return those of our own policies that a user's policy holds, or that its code names."""
    pickler = _write_with_variables([policy], lambda _: None)
    return [thing for thing in pickler.shared.values() if isinstance(thing, Remembering)]


def is_from_a_library(policy: Any) -> bool:
    """Return whether the policy's `predict` comes from one of the known `LIBRARIES`."""
    predict = getattr(policy, "predict", None)
    return getattr(predict, "__module__", "").startswith(LIBRARIES)


def _write_with_variables(things: Iterable[Any], write: Callable[[bytes], object]) -> _Pickler:
    """Pickle as much as can be pickled of the things, and of the variables that their code uses."""
    pickler = _Pickler(SimpleNamespace(write=write))
    for thing in things:
        with suppress(Exception):
            pickler.dump(thing)
    for code in pickler.users_code:  # the list grows as more code is met
        for value in _variables_of(code):
            with suppress(Exception):
                pickler.dump(value)
    return pickler


def _is_the_users(code: type | FunctionType) -> bool:
    """Return whether code comes from a script, a notebook or a module that is not installed."""
    module = str(code.__module__)
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_installed = "site-packages" in file or "dist-packages" in file
    is_standard = module.partition(".")[0] in sys.stdlib_module_names
    is_known = module.startswith((*LIBRARIES, "harq_train."))
    return not (is_installed or is_standard or is_known)


def _variables_of(code: type | FunctionType) -> Iterator[Any]:
    """Yield the values that a class or a function shares with every copy of a policy that uses it.

    For a class, those are its attributes and its bases. For a function, they are its attributes,
    its default arguments, its closure and the global variables that it names.
    """
    for name, value in list(vars(code).items()):
        if name != "__slotnames__":  # pickling itself adds this to a class
            yield value
    if isinstance(code, type):
        yield code.__bases__
        return
    yield code.__defaults__, code.__kwdefaults__, code.__closure__
    for name in _names_in(code.__code__):
        yield code.__globals__.get(name)


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that code uses, including those of nested functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
