"""Importing the names in `old_names`.

`pickle` and `gym.make` import a module, and then ask it for a name. So each module of that table
gets a `__getattr__` that knows its old names. A module that is gone is made up, with nothing else.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from harq_gym._compat.old_names import OLD_NAMES

# Python imports the packages above a module first, and these hold no old names of their own.
_GONE_PACKAGES = (
    "harq_gym.baselines",
    "harq_gym.baselines.planner",
    "harq_gym.exact",
    "harq_gym.exact.one_bit",
)
_MODULES = {*_GONE_PACKAGES, *(name.partition(":")[0] for name in OLD_NAMES)}


def install() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        todays = PathFinder.find_spec(name, path)
        if todays is None or todays.origin is None:  # a leftover __pycache__ has no origin
            return ModuleSpec(name, _GoneModule(), is_package=True)
        todays.loader = _LivingModule(name, todays.origin)
        return todays


class _GoneModule(Loader):
    def exec_module(self, module: ModuleType) -> None:
        _add_old_names(module)


class _LivingModule(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_old_names(module)


def _add_old_names(module: ModuleType) -> None:
    vars(module)["__getattr__"] = partial(_find, module.__name__)


def _find(module: str, name: str) -> Any:
    if f"{module}:{name}" not in OLD_NAMES:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return resolve_name(OLD_NAMES[f"{module}:{name}"])
