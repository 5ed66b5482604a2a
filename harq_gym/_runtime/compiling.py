"""The decorators that compile a kernel with numba and cache it on disk."""

import gc
import hashlib
import pickle
import re
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from harq_gym._runtime.locks import why_no_locks
from harq_gym._runtime.progress import Progress

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INTERPRETED_ENTRIES = 4400  # an episode's observations, which take Python a tenth of a second
_LONGEST_WAIT = 20  # seconds, for another process to compile a kernel
_FILES: dict[str, list["_KernelFiles"]] = {}  # by module
_CACHE_FAULTS: list[str] = []  # once there is one, this process leaves the disk alone
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^(?:from (harq_gym[\w.]*) import (\([^)]*\)|.*)|import (harq_gym\S*))", re.M)


def compiled(function: Kernel, **options: Any) -> Kernel:
    """A kernel that Python calls."""
    kernel = _kept_on_disk(function, options) or numba.njit(function, **_OPTIONS, **options)
    if hasattr(kernel, "compile"):  # not so under NUMBA_DISABLE_JIT
        kernel.compile = _compiling()(kernel.compile)
    return kernel


def _kept_on_disk(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A kernel that is kept in `_KernelFiles`, or None where that cannot be done.

    The files go into a private class of numba's, which any release may change. numba's own files
    are no way out then, since they would serve a kernel whose imports have been edited.
    """
    try:
        kernel = numba.njit(function, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # nowhere to write a cache
        return None
    if kernel is function:  # under NUMBA_DISABLE_JIT
        return None
    try:
        store = kernel._cache
        files = _KernelFiles(Path(store.cache_path), function)
        del store._cache_file  # fails if numba has renamed it, where assigning would not
        store._cache_file = files
        store.load_overload = _until_it_fails(store.load_overload)
        store.save_overload = _until_it_fails(store.save_overload)
        kernel.compile = files.taking_turns(kernel.compile)
    except (AttributeError, TypeError) as error:
        _give_up_the_disk(error)
        return None
    _FILES.setdefault(function.__module__, []).append(files)
    return kernel


def _until_it_fails(load_or_save: Callable[..., Any]) -> Callable[..., Any]:
    """After a failure nothing is loaded or saved, so numba compiles each kernel."""

    def guarded(*arguments: Any, **named: Any) -> Any:
        if _CACHE_FAULTS:
            return None
        try:
            return load_or_save(*arguments, **named)
        except Exception as error:
            _give_up_the_disk(error)
            return None

    return guarded


def _give_up_the_disk(error: Exception) -> None:
    _CACHE_FAULTS.append(repr(error))
    if len(_CACHE_FAULTS) == 1:
        warnings.warn(
            f"compiled kernels cannot be kept on disk with numba {numba.__version__} ({error!r}), "
            "so each process compiles them again. Results are the same; for a quicker start, "
            "upgrade harq-gym or install an earlier numba",
            stacklevel=2,
        )


def awaits_compiling(package: str) -> bool:
    """Whether this package's kernels can be kept on disk, and none is there yet."""
    files = [each for module in _FILES if module.startswith(package) for each in _FILES[module]]
    return bool(files) and not _CACHE_FAULTS and not any(each.exist() for each in files)


def compiled_in_place(function: Kernel, **options: Any) -> Kernel:
    """A kernel that makes no array. Counting no references halves the cost of calling it."""
    return compiled(function, _nrt=False, **options)


def inlined(function: Kernel) -> Kernel:
    """A piece of a kernel, compiled into its callers. Python runs it as it stands."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


class CompiledWhenBusy:
    """An in-place kernel, to `call`, that Python runs as it stands until compiling would pay.

    A first look at an environment then takes no seconds of compiling. The work in a call is
    measured by the size of the argument `measure`.
    """

    def __init__(self, function: Callable[..., Any], measure: str) -> None:
        self._function, self._kernel = function, compiled_in_place(function)
        self._measure = function.__code__.co_varnames.index(measure)
        files = getattr(getattr(self._kernel, "_cache", None), "_cache_file", None)
        self._allowance = 0 if files and files.exist() else _INTERPRETED_ENTRIES
        self.call = self._interpret

    def _interpret(self, *arguments: Any) -> Any:
        self._allowance -= arguments[self._measure].size
        if self._allowance < 0:
            self.call = self._kernel
            return self._kernel(*arguments)
        with np.errstate(all="ignore"):  # as in compiled code
            return self._function(*arguments)


@contextmanager
def _compiling() -> Iterator[None]:
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and sweeping them takes a fifth longer
    try:
        with Progress("compiling kernels, once"):
            yield
    finally:
        if collecting:
            gc.enable()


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

    def exist(self) -> bool:
        return any(self._folder.glob(f"{self._name}-{self._sources}-*.nbc"))

    def taking_turns(self, compile_form: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """A form that another process is compiling is waited for, and then loaded."""

        def compile_in_turn(signature: Any) -> Any:
            with ExitStack() as turn:
                if not _CACHE_FAULTS and not self.exist():
                    from filelock import FileLock

                    path = self._folder / f"{self._name}-{_hash(signature)[:6]}.lock"
                    with suppress(OSError):  # a timeout, or a full disk
                        if not why_no_locks(self._folder):
                            turn.enter_context(FileLock(path, _LONGEST_WAIT))
                return compile_form(signature)

        return compile_in_turn

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, data: Any) -> None:
        from numba.core.serialize import dumps  # private too, so imported under the guard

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
