"""The decorators that compile a kernel with numba and cache it on disk."""

import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.serialize import dumps
from numba.extending import register_jitable

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^(?:from (harq_gym[\w.]*) import (\([^)]*\)|.*)|import (harq_gym\S*))", re.M)


def compiled(function: Kernel, **options: Any) -> Kernel:
    """A kernel that Python calls."""
    try:
        kernel = numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(function, error_model="numpy", **options)
    if hasattr(kernel, "_cache"):  # not so under NUMBA_DISABLE_JIT
        kernel._cache._cache_file = _KernelFiles(Path(kernel._cache.cache_path), function)
    return kernel


def compiled_in_place(function: Kernel, **options: Any) -> Kernel:
    """A kernel that makes no array. Counting no references halves the cost of calling it."""
    return compiled(function, _nrt=False, **options)


def inlined(function: Kernel) -> Kernel:
    """A piece of a kernel, compiled into its callers."""
    return numba.njit(function, forceinline=True, error_model="numpy")


def shared(function: Kernel) -> Kernel:
    """Like `inlined`, but Python runs it as it stands, and a cached closure may hold it."""
    return register_jitable(forceinline=True, error_model="numpy")(function)


class _KernelFiles:
    """Where numba keeps a kernel's compiled forms: one file each, named for all that made it.

    numba's own scheme misses edits to the files that a kernel imports. It also numbers the files
    through an index, so two processes can give one number to different forms.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        self._modules = [each.__module__ for each in (function, *filter(callable, held))]
        self._folder = folder
        self._name = f"{function.__name__[:24]}-{_hash(self._modules, function.__qualname__)[:6]}"
        # Now, and not at the first call: the files could be edited in between.
        self._sources = _hash(*map(_digest_with_imports, self._modules))

    def _path(self, key: Any) -> Path:
        form = _hash(key, numba.__version__, sys.implementation.cache_tag)
        return self._folder / f"{self._name}-{self._sources}-{form}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, data: Any) -> None:
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        with suppress(OSError):  # the kernel still runs, and is compiled again next time
            try:
                partial.write_bytes(dumps(data))
                partial.replace(self._path(key))
            finally:
                partial.unlink(missing_ok=True)
            self.flush(keep=self._sources)

    def flush(self, keep: str | None = None) -> None:
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            if keep is None or keep not in path.name:
                path.unlink(missing_ok=True)


def _hash(*things: Any) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()[:16]


@cache
def _digest_with_imports(module: str) -> str:
    """Of a module and of all in this package that it imports, however indirectly."""
    found = [module]
    for name in found:
        found += sorted(_read(name)[1].difference(found))
    return _hash(*(_read(name)[0] for name in found))


@cache
def _read(module: str) -> tuple[str, set[str]]:
    """A module's digest, and the modules that it imports at its top level."""
    path = _source(module) or Path(sys.modules[module].__file__ or "")
    text, imported = path.read_text("utf-8"), set()
    for package, names, whole in _IMPORT.findall(text):
        inside = [f"{package}.{name}" for name in re.findall(r"\w+", names)]
        imported |= {whole} if whole else {name if _source(name) else package for name in inside}
    return hashlib.sha256(text.encode()).hexdigest(), imported


def _source(module: str) -> Path | None:
    folder, _, name = module.replace(".", "/").rpartition("/")
    entries = _entries(folder)
    if f"{name}.py" in entries:
        return _ROOT / folder / f"{name}.py"
    return _ROOT / folder / name / "__init__.py" if name in entries else None


@cache
def _entries(folder: str) -> set[str]:
    """Listed, not probed: some file systems would take the class `Link` for the folder `link`."""
    return (
        {path.name for path in (_ROOT / folder).iterdir()} if (_ROOT / folder).is_dir() else set()
    )
