"""Digests of the source, which go into the names of cached files so that none is ever stale."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("numba", "numpy", "scipy")


def source_digest(*subpackages: str) -> str:
    """Return a digest of these subpackages, or else of all, and of the libraries' versions."""
    digest = hashlib.sha256(_versions().encode())
    for path, text in _sources().items():
        if not subpackages or path.parts[0] in subpackages:
            digest.update(text)
    return digest.hexdigest()


@cache
def _sources() -> dict[Path, bytes]:
    """Read once, so that an edit or an upgrade does not rename the results of running code."""
    paths = sorted(_PACKAGE.rglob("*.py"))
    return {path.relative_to(_PACKAGE): path.read_bytes() for path in paths}


@cache
def _versions() -> str:
    return " ".join(map(metadata.version, _LIBRARIES))
