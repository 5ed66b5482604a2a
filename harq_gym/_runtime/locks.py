"""Whether a disk has file locks. Ask before using filelock, which may wait for one in vain."""

import sys
import tempfile
from pathlib import Path


def why_no_locks(folder: Path) -> str | None:
    """The system's reason why files in `folder` cannot be locked, or None if they can.

    Lustre may answer ENOSYS, NFS ENOLCK and others otherwise, so any failure counts.
    """
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return None if isinstance(error, BlockingIOError) else str(error)
    return None
