"""Tell a file's format from its first bytes, unpack it, and hand it to that format's reader."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np

from harq_gym._runtime import InputError
from harq_gym.traces.arrays import read_mat, read_npy, read_npz, read_parquet
from harq_gym.traces.decoding import chunks
from harq_gym.traces.reading import NOT_TEXT, Reading, check_bytes
from harq_gym.traces.text import read_text

_START_BYTES = 256
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGED = "the compressed binary data is damaged or cut short; save it again"


class _Unpacked(io.RawIOBase):
    """A stream that is refused on passing the size limit, since an archive may misstate it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._stream.read(len(buffer))
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            raise InputError(_DAMAGED) from None
        check_bytes(self._stream.tell(), unpacked=True)
        buffer[: len(data)] = data
        return len(data)


def read_column(path: Path, column: str | None, in_order: bool) -> Reading:
    """`in_order` says that the rows will be played in turn, so that their times matter."""
    size = path.stat().st_size
    if not path.is_file():
        kind = "a directory" if path.is_dir() else "a pipe or a device"
        raise InputError(f"it is {kind}; pass the path of a file")
    check_bytes(size)
    with path.open("rb") as file:
        start = _start(file)
        for magic, unpack in _COMPRESSIONS.items():
            if re.match(magic, start):
                with unpack(file) as stream:
                    return _read_stream(
                        io.BufferedReader(_Unpacked(stream), 1 << 16), column, in_order
                    )
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _read_zip(file, column, in_order)
        if start.startswith(b"PAR1\x15"):
            return read_parquet(file, column, in_order)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise InputError(
                "it is a MAT-file of version 7.3, or other HDF5; save it with '-v7', or as CSV"
            )
        if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
            return read_mat(file, column, in_order)
        return _read_stream(file, column, in_order)


def _start(file: IO[bytes]) -> bytes:
    start = file.read(_START_BYTES)
    file.seek(0)
    return start


def _read_stream(file: IO[bytes], column: str | None, in_order: bool) -> Reading:
    """The formats that are read from first byte to last, and so may be compressed."""
    start = _start(file)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return read_npy(file, column)
    with closing(chunks(file, start)) as pieces:
        return read_text(pieces, column, in_order)


def _read_zip(file: IO[bytes], column: str | None, in_order: bool) -> Reading:
    try:
        with zipfile.ZipFile(file) as archive:
            if all(name.endswith(".npy") for name in archive.namelist()):
                return read_npz(archive, column, in_order)
            names = [n for n in archive.namelist() if not re.search("^__MACOSX/|/$", n)]
            if len(names) != 1 or names[0].endswith(".xml"):
                raise InputError(NOT_TEXT)
            with archive.open(names[0]) as stream:
                return _read_stream(io.BufferedReader(_Unpacked(stream), 1 << 16), column, in_order)
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise InputError("the archive is damaged or cut short; save it again") from None
