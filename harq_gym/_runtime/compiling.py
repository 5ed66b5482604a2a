"""The decorators that compile a kernel with numba, and keep it in numba's cache on disk.

A kernel may use code and constants from its own subpackage and from `link`, and from no other.
"""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from harq_gym._runtime.progress import Progress
from harq_gym._runtime.sources import source_digest

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

#: The subpackages that every kernel may use, beside its own.
SHARED_BY_KERNELS = ("_runtime", "link")

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INTERPRETED_ENTRIES = 4400  # an episode's observations, which take Python a tenth of a second


def compiled(function: Kernel, **options: Any) -> Kernel:
    """A kernel that Python calls."""
    if numba.config.DISABLE_JIT:
        return function
    # numba notices a change to the kernel's own file only. It names the cached files after the
    # function, so with a digest in that name a change to any other file counts too.
    subpackage = function.__module__.split(".")[1]
    function.__qualname__ += "_" + source_digest(subpackage, *SHARED_BY_KERNELS)[:12]
    try:
        kernel = numba.njit(function, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # no folder can be written
        kernel = numba.njit(function, **_OPTIONS, **options)
    kernel.compile = _checked_compile(kernel)
    return kernel


def _checked_compile(kernel: Any) -> Callable[[Any], Any]:
    """Return the kernel's `compile`, made to show progress and to survive a faulty cache.

    Two processes that save at the same moment can leave the code for one signature under the name
    of another. numba would run that code on arguments of the wrong type.
    """
    load_or_compile = kernel.compile

    def checked(signature: Any) -> Any:
        with Progress("compiling kernels, once"):
            with suppress(OSError, EOFError, UnpicklingError):  # a full disk, or a damaged file
                load_or_compile(signature)
            if signature not in kernel.signatures:
                kernel.recompile()  # which empties this kernel's cache
            return load_or_compile(signature)

    return checked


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
        self._function = function
        self._kernel = compiled_in_place(function)
        self._measure = function.__code__.co_varnames.index(measure)
        self._allowance = _INTERPRETED_ENTRIES
        self.call = self._interpret

    def _interpret(self, *arguments: Any) -> Any:
        self._allowance -= arguments[self._measure].size
        if self._allowance < 0:
            self.call = self._kernel
            return self._kernel(*arguments)
        with np.errstate(all="ignore"):  # as in compiled code
            return self._function(*arguments)
