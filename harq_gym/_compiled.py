"""The decorators that compile a kernel with numba and cache it on disk."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def _kernel_sources_digest() -> str:
    digest = 0
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"harq_gym._compiled" in source:
            digest = zlib.crc32(source, digest)
    return f"{digest:08x}"


_DIGEST = _kernel_sources_digest()


def compiled(function: Kernel, **options: Any) -> Kernel:
    """A kernel that Python calls."""
    # numba notices an edit to a kernel's own file but not to the files it calls into. The cache is
    # named after the function, so the digest keeps edited rules from running stale code.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(function, error_model="numpy", **options)


def compiled_in_place(function: Kernel) -> Kernel:
    """A kernel that makes no array. Counting no references halves the cost of calling it."""
    return compiled(function, _nrt=False)


def inlined(function: Kernel) -> Kernel:
    """A piece of a kernel, compiled into its callers."""
    return numba.njit(function, forceinline=True, error_model="numpy")
