"""Arrays that took long to compute, kept on disk between runs.

An entry is one `.npz` file, named for its key and for this package's source, so an edit or an
upgrade never meets a stale one. The cache is only ever a shortcut: an entry that cannot be read is
computed again, and one that cannot be written is not kept.

HARQ_GYM_CACHE names another folder than the platform's, or is "off".
"""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym._runtime.sources import source_digest
from harq_gym._runtime.types import Array

MOST_BYTES = 200_000_000
_OURS = re.compile(r"[a-z-]+-[0-9a-f]{32}\.(npz|[0-9a-f]{32}\.partial)")

Entry = dict[str, Array]


def cached(kind: str, key: Any, compute: Callable[[], Entry]) -> Entry:
    """What `compute` returns. `key` is JSON values and arrays, and holds all that it depends on.

    `kind`, in small letters and hyphens, starts the file's name.
    """
    folder = cache_folder()
    if folder is None:
        return compute()
    text = json.dumps([source_digest(), key], sort_keys=True, default=_array_digest)
    digest = hashlib.sha256(text.encode()).hexdigest()
    path = folder / f"{kind}-{digest[:32]}.npz"
    if (entry := _read(path)) is None:
        entry = compute()
        with suppress(OSError):
            if sum(array.nbytes for array in entry.values()) < MOST_BYTES / 4:
                _write(path, entry)
            _trim(folder)
    return entry


def cache_folder() -> Path | None:
    chosen = os.environ.get("HARQ_GYM_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    if chosen:
        return Path(chosen).expanduser()
    from platformdirs import user_cache_path

    return user_cache_path("harq-gym", appauthor=False)


def _array_digest(array: Array) -> list[Any]:
    return [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]


def _read(path: Path) -> Entry | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            entry = dict(archive)  # the zip's checksums catch a torn or altered file
    except Exception:  # damage shows as any of a dozen kinds of error
        return None
    with suppress(OSError):
        os.utime(path)  # the least recently used go first
    return entry


def _write(path: Path, entry: dict[str, Any]) -> None:
    """Whole or not at all, so that two processes may read and write at once."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **entry)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def entries_in_cache(folder: Path) -> list[tuple[int, int, Path]]:
    """The time, size and path of each, newest first. Other files in the folder are not ours."""
    entries = []
    for path in folder.glob("*-*"):
        if _OURS.fullmatch(path.name):
            with suppress(OSError):  # another process got there first
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
    return sorted(entries, reverse=True)


def clear_cache() -> None:
    if folder := cache_folder():
        for *_, path in entries_in_cache(folder):
            path.unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    kept = 0
    for _, size, path in entries_in_cache(folder):
        kept += size
        if kept > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
