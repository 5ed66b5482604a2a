"""A copy of a problem's `step`, and of all that it reads, which numba can compile.

numba cannot read a Python object, call a plain function or index a list of constants. It does take
a module's attributes as constants. So in the copy, `self` is a module that holds the attributes
which the code names, each function is a copy of this same kind, and each list is an array.
A dictionary of numbers by name becomes a record.

The copy still runs as plain Python. It also shares nothing with the problem, so its pickle changes
whenever the code does, or a value that the code reads.
"""

import builtins
import inspect
from collections.abc import Callable, Iterator
from enum import EnumType
from numbers import Number
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_MODULE = "__frozen__"
#: numba knows the functions of these packages itself.
_KNOWN_TO_NUMBA = ("builtins", "cmath", "math", "numba", "numpy", "operator", "random", "scipy")


class FrozenStep:
    """The copy of one problem's `step`.

    Attributes:
        step: Takes the state, the action and the noise.
        functions: Every function that was copied, `step` among them.
    """

    def __init__(self, problem: Any) -> None:
        self.functions: list[Callable[..., Any]] = []
        self._problem = problem
        self._names: set[str] = set()  # of every global and attribute in the copied code
        self._copies: dict[int, tuple[Any, Any]] = {}  # by id: the original and its copy
        self.step = self._frozen(problem.step)
        while self._fill_in_attributes():
            pass

    def _frozen(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, np.ndarray):
            return _read_only(value)
        if isinstance(value, list) or type(value) is tuple:
            return _as_constant([self._frozen(each) for each in value])
        if isinstance(value, dict):
            return _as_record(value)
        if isinstance(value, Number | np.generic | str | tuple | EnumType | None):
            return value
        if _package_of(value) in _KNOWN_TO_NUMBA and not isinstance(value, super):
            return value
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return self._method(value)
        namespace = ModuleType(getattr(value, "__name__", type(value).__name__))
        self._copies[id(value)] = value, namespace
        return namespace

    def _function(self, original: FunctionType) -> FunctionType:
        code = original.__code__
        cells = tuple(CellType() for _ in code.co_freevars)
        globals_: dict[str, Any] = {"__name__": _MODULE}
        copy = FunctionType(code, globals_, original.__name__, original.__defaults__, cells)
        self._copies[id(original)] = original, copy
        self.functions.append(copy)
        for name in _names_in(code):
            self._names.add(name)
            if name in original.__globals__:
                globals_[name] = self._frozen(original.__globals__[name])
        for name, cell, full in zip(
            code.co_freevars, cells, original.__closure__ or (), strict=True
        ):
            cell.cell_contents = self._frozen(full.cell_contents)
            if name == "__class__" and isinstance(self._problem, full.cell_contents):
                globals_["super"] = self._super(full.cell_contents)
        return copy

    def _method(self, original: MethodType) -> Callable[..., Any]:
        """Return a function with the method's arguments. numba passes on no `**named`."""
        names = ", ".join(inspect.signature(original).parameters)
        function = self._frozen(original.__func__)
        held = {
            "__name__": _MODULE,
            "_function": function,
            "_owner": self._frozen(original.__self__),
        }
        bound = eval(f"lambda {names}: _function(_owner, {names})", held)
        bound.__defaults__ = function.__defaults__
        self.functions.append(bound)
        return bound

    def _super(self, owner: type) -> Callable[[], Any]:
        """Return what stands for `super` in a method of this class."""
        parent = self._frozen(super(owner, self._problem))

        def frozen_super() -> Any:
            return parent

        self.functions.append(frozen_super)
        return frozen_super

    def _fill_in_attributes(self) -> bool:
        """Give each namespace the named attributes that it lacks. Return whether any did."""
        lacking = [
            (original, copy, name)
            for original, copy in list(self._copies.values())
            if isinstance(copy, ModuleType)
            for name in sorted(self._names - vars(copy).keys())
            if hasattr(original, name)
        ]
        for original, copy, name in lacking:
            setattr(copy, name, self._frozen(getattr(original, name)))
        return bool(lacking)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _package_of(value: Any) -> str:
    if inspect.ismodule(value):
        return value.__name__.partition(".")[0]
    is_named = inspect.isroutine(value) or inspect.isclass(value)
    named = value if is_named else type(value)
    module = named.__module__ or "builtins"
    # Code that `exec` runs without a module's name passes for built in.
    if module == "builtins" and getattr(builtins, named.__name__, None) is not named:
        return _MODULE
    return module.partition(".")[0]


def _as_constant(entries: list[Any]) -> Any:
    """Return numbers, or rows of them that are equally long, as an array. Others make a tuple."""
    are_numbers = all(isinstance(each, Number | np.bool_ | np.ndarray) for each in entries)
    if are_numbers and len({np.shape(each) for each in entries}) <= 1:
        return _read_only(entries)
    return tuple(entries)


def _as_record(entries: dict[Any, Any]) -> Any:
    """Return numbers by name as a record, which is indexed in the same way."""
    if not all(isinstance(key, str) and isinstance(each, Number) for key, each in entries.items()):
        return entries
    kinds = [(key, np.array(each).dtype) for key, each in entries.items()]
    return np.array([tuple(entries.values())], kinds)[0]


def _read_only(numbers: Any) -> Any:
    array = np.array(numbers)
    array.flags.writeable = False
    return array
