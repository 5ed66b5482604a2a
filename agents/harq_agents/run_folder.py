"""A run's files, written atomically and read with suspicion. See docs/reference/run-folders.md."""

import hashlib
import io
import json
import os
import platform
import shutil
import time
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from harq_agents._compat import upgraded_record
from harq_gym import InputError

FORMAT = 1
RECORD = "run.json"
MODEL = "model.zip"
CHECKPOINT = "checkpoint.zip"
SNRS = "snrs.npz"
FILE_ARGUMENTS = ("snr_file", "snr_trace")  # a link has at most one, which SNRS then holds
HOW_TO_READ = ("snr_column", "snr_unit")  # SNRS holds what they gave, so a run keeps neither
LOCK = ".lock"
EVENTS = "tensorboard"  # a folder
WEIGHTS = "policy.pth"  # inside SB3's zip
_PARTIAL = ".*.partial"  # a write that is under way, or was cut short
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 1.0)
_LIBRARIES = (
    "harq-gym",
    "gymnasium",
    "numba",
    "numpy",
    "sb3-contrib",
    "stable-baselines3",
    "torch",
)

Record = dict[str, Any]
PathLike = str | os.PathLike[str]


def as_folder(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{name} must be the path of a run folder, got {path!r}")
    return Path(path).expanduser()


def library_versions() -> dict[str, str]:
    python = {"python": platform.python_version()}
    return python | {name: metadata.version(name) for name in _LIBRARIES}


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _checksum(record: Record) -> str:
    rest = {name: value for name, value in record.items() if name != "checksum"}
    return digest(json.dumps(rest, sort_keys=True).encode())


def encode_record(record: Record) -> bytes:
    return (json.dumps(record | {"checksum": _checksum(record)}, indent=1) + "\n").encode()


def decode_record(content: bytes, source: Path) -> Record:
    try:
        record = json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(f"{source} is truncated or is not JSON") from None
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{source} is not the record of a run: it has no format version")
    if version > FORMAT:
        raise InputError(
            f"{source} has format {version}, and this harq-gym reads up to {FORMAT}; upgrade it"
        )
    if record.get("checksum") != _checksum(record):
        raise InputError(f"{source} was edited or damaged: its checksum does not match")
    try:
        return upgraded_record(record)
    except (KeyError, TypeError) as error:
        raise InputError(f"{source} does not describe an agent ({error!r})") from error


def read_record(folder: Path) -> Record:
    if not os.path.isfile(folder / RECORD):  # noqa: PTH113  (Path.is_file raises without access)
        raise InputError(f"{folder} is not a run folder: it has no readable {RECORD}")
    return decode_record(read(folder / RECORD), folder / RECORD)


def read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror})") from None


def read_checked(folder: Path, record: Record, name: str) -> bytes:
    content = read(folder / name)
    if digest(content) != record["files"].get(name):
        raise InputError(
            f"{folder / name} is truncated or was changed: its checksum does not match"
        )
    return content


def write(path: Path, content: bytes) -> None:
    """A reader, or a run that resumes after a kill, finds the old file or the whole new one."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        rename(partial, path)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror})") from None
    finally:
        if partial.exists():
            partial.unlink()


def rename(partial: Path, path: Path) -> None:
    """Windows refuses while anyone reads either, as `load` or a virus scanner briefly do."""
    for pause in _RETRY_SECONDS:
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause)
    partial.replace(path)


def take_lock(folder: Path, refusal: str) -> BaseFileLock:
    """The folder's lock, for the caller to release. The system frees it however a process ends."""
    # A marker file is no substitute: after a kill, no other host can tell that it is stale.
    lock = FileLock(folder / LOCK, fallback_to_soft=False)
    (folder / LOCK).touch()  # a folder that cannot be written is an error, and not a lack of locks
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(refusal) from None
    except OSError as error:  # Lustre may answer ENOSYS, NFS ENOLCK, and others otherwise
        warnings.warn(
            f"{folder} cannot be locked, as its disk has no file locks ({error}); "
            "make sure that no other process writes to it",
            stacklevel=2,
        )
    return lock


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second process from training the run."""
    try:
        lock = take_lock(folder, f"{folder} is being trained by another process")
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror})") from None
    try:
        yield
    finally:
        lock.release()
    # Only once the run is finished: two processes could otherwise each lock a file of this name.
    with suppress(OSError):
        (folder / LOCK).unlink()


def remove_leftovers(folder: Path) -> None:
    """What a finished run no longer needs, and the halves of writes that a kill cut short."""
    for path in (folder / CHECKPOINT, *folder.glob(_PARTIAL)):
        path.unlink(missing_ok=True)


def _is_empty_folder(path: Path) -> bool:
    litter = {*path.glob(_PARTIAL), path / ".DS_Store"}  # macOS leaves that in any folder it shows
    return path.is_dir() and litter.issuperset(path.iterdir())


def create(folder: Path, record: Record, files: dict[str, bytes]) -> None:
    """Start a run folder where there is nothing, or an empty folder."""
    record = record | {"files": {name: digest(content) for name, content in files.items()}}
    files = files | {RECORD: encode_record(record)}  # last, since it is what makes a run
    staging = folder.parent / f".{uuid.uuid4().hex}.partial"
    try:
        if (folder / RECORD).exists():
            raise InputError(f"{folder} already holds a run; resume it or choose another folder")
        if folder.exists() and not _is_empty_folder(folder):
            raise InputError(f"{folder} exists and is not an empty folder; choose another")
        # A new folder appears whole. One that exists may be a mount or someone's working directory.
        target = folder if folder.exists() else staging
        target.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            write(target / name, content)
        if target is staging:
            rename(staging, folder)
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror})") from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def discard_if_untrained(folder: Path, keep_folder: bool) -> None:
    """Undo `create`, unless steps have been saved or another process is training the run.

    Only files that a run writes are deleted, and a folder only if that leaves it empty.
    """
    if _has_saved_steps(folder):
        return
    # Any warning about the lock was given when the run began.
    with suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
        with locked(folder):
            if _has_saved_steps(folder):  # by the lock's last holder
                return
            events = (folder / EVENTS).glob("events.out.tfevents.*")
            for path in (folder / RECORD, folder / SNRS, *events):
                path.unlink(missing_ok=True)
        if (folder / EVENTS).exists():
            (folder / EVENTS).rmdir()
        if not keep_folder:
            folder.rmdir()


def _has_saved_steps(folder: Path) -> bool:
    return (folder / CHECKPOINT).exists() or (folder / MODEL).exists()


def slim_copy(src: PathLike, dst: PathLike) -> None:
    """Copy a finished run with only what `load` needs: no optimizer state and no pickles."""
    source = as_folder("src", src)
    record = read_record(source)
    if not record["finished"]:
        raise InputError(f"{source} is not finished; resume it first")
    files = {
        name: read_checked(source, record, name)
        for name in (MODEL, SNRS)
        if name in record["files"]
    }
    slim = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(files[MODEL])) as full, zipfile.ZipFile(slim, "w") as archive:
        archive.writestr(zipfile.ZipInfo(WEIGHTS), full.read(WEIGHTS), zipfile.ZIP_DEFLATED)
    create(as_folder("dst", dst), record, files | {MODEL: slim.getvalue()})
