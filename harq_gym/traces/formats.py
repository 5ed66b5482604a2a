"""Tell a file's format from its first bytes, and read the formats that are not text."""

import bz2
import gzip
import lzma
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.traces import names as naming
from harq_gym.traces import reading
from harq_gym.traces.in_memory import read_values
from harq_gym.traces.reading import Reading, check_size

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


def read_file(path: Path, column: str | None) -> Reading:
    path = path.expanduser()
    if not path.is_file():
        cause = "it is a directory or a device" if path.exists() else "there is no such file"
        raise InputError(f"{cause}; check the path")
    check_size(size=path.stat().st_size)
    try:
        with path.open("rb") as file:
            return _read(file, column)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The libraries meet damage with errors of a dozen types.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"it is unreadable, damaged or cut short ({cause}); save it again"
        ) from error


def _read(file: IO[bytes], column: str | None) -> Reading:
    start = file.read(_MAT_HEADER_BYTES)
    file.seek(0)
    for magic, unpack in _UNPACKERS.items():
        if start.startswith(magic):
            return _read_packed(unpack(file), column)
    if start.startswith(b"PK\x03\x04"):
        return _read_zip(zipfile.ZipFile(file), column)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return _from_arrays({"": _load_npy(file)}, column)
    if start.startswith(b"PAR1\x15"):
        return _read_parquet(file, column)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("it is HDF5 or a MAT-file of version 7.3; save it with '-v7', or as CSV")
    if start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return _from_arrays(_load_mat(file), column, is_log=True)
    from harq_gym.traces.text import read_text  # here, since it loads pandas

    return read_text(file, column)


def _read_packed(file: IO[bytes], column: str | None) -> Reading:
    with file:
        check_size(size=file.seek(reading.MAX_BYTES + 1))  # It stops at the end, and keeps nothing.
        file.seek(0)
        return _read(file, column)


def _read_zip(archive: zipfile.ZipFile, column: str | None) -> Reading:
    check_size(size=sum(member.file_size for member in archive.infolist()))
    names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX" not in name]
    if all(name.endswith(".npy") for name in names):
        arrays = {name.removesuffix(".npy"): _load_npy(archive.open(name)) for name in names}
        return _from_arrays(arrays, column)
    if len(names) > 1 or names[0].endswith(".xml"):
        raise InputError("it is a workbook, or a zip of several files; save the SNRs as CSV")
    return _read(archive.open(names[0]), column)


def _load_npy(file: IO[bytes]) -> Array:
    npy = np.lib.format
    is_version_1 = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    check_size(rows=max(shape, default=0), size=math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return np.array("Python objects") if dtype.hasobject else npy.read_array(file)


def _load_mat(file: IO[bytes]) -> dict[str, Array]:
    from scipy.io import loadmat

    # The first bytes of each variable declare its unpacked size.
    tag = struct.Struct("<II" if file.read(_MAT_HEADER_BYTES).endswith(b"IM") else ">II")
    total = 0
    while first_bytes := file.read(tag.size):
        kind, size = tag.unpack(first_bytes)
        end = file.tell() + size
        if kind == _MAT_COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
        total += size
        check_size(size=total)
        file.seek(end)
    with warnings.catch_warnings(action="ignore"):  # about variables that are not wanted
        arrays = dict(_numeric_fields(loadmat(file, simplify_cells=True)))
    if not arrays:
        raise InputError("it holds no numbers; save the SNRs as a vector, or with writetable")
    return arrays


def _numeric_fields(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Yield each numeric variable, and each such field of a struct as "results.snr"."""
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _numeric_fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float) and not name.startswith("__"):
            array = np.asarray(value)
            if array.dtype.kind in "fiuc" and array.size:
                yield prefix + name, array


def _from_arrays(arrays: dict[str, Array], column: str | None, is_log: bool = False) -> Reading:
    """Choose an array by its name, or a matrix's column by its position."""
    position = int(column) if column and column.isdecimal() else None
    # A lone number, such as the nominal SNR of a run, is a setting.
    names = [name for name in arrays if arrays[name].size > 1] or list(arrays)
    if column is None and naming.claiming(list(arrays), None) and not naming.claiming(names, None):
        raise InputError(f"its SNR is one number; set snr_column to one of {names}")
    fields = [name.rpartition(".")[2] for name in names]
    labels = fields if column and naming.claiming(fields, column) else names
    name = names[naming.choose(labels, column if position is None else None)]
    array = np.atleast_1d(arrays[name])
    matrix = array.reshape(-1, 1) if array.size in array.shape else array
    if (
        matrix.ndim > 2
        or matrix.shape[1] <= (position or 0)
        or (position is None and matrix.shape[1] > 1)
    ):
        raise InputError(
            f"the array has shape {array.shape}; save the SNRs alone, or set snr_column to the "
            "position of a matrix's column, counted from 0"
        )
    values = read_values(matrix[:, position or 0]).values
    unit = str(arrays.get("unit", ""))  # as a run folder states it
    if len(names) == 1 and not is_log:
        return Reading(values, f"{name} {unit}".strip())
    import pandas as pd

    others = {
        field: arrays[each].ravel()
        for field, each in zip(fields, names, strict=True)
        if each != name and arrays[each].size == values.size
    }
    return Reading(values, f"{name} {unit}".strip(), pd.DataFrame(others, range(values.size)))


def _read_parquet(file: IO[bytes], column: str | None) -> Reading:
    from pyarrow import parquet

    source = parquet.ParquetFile(file)
    groups = map(source.metadata.row_group, range(source.num_row_groups))
    check_size(rows=source.metadata.num_rows, size=sum(group.total_byte_size for group in groups))
    fields = [field for field in source.schema_arrow if not field.type.num_fields]
    name = fields[naming.choose([field.name for field in fields], column)].name
    wanted = [
        field.name
        for field in fields
        if field.name == name
        or "string" in str(field.type)
        or naming.is_called(naming.TELLING, field.name)
    ]
    table = source.read(wanted, use_threads=False).to_pandas(ignore_metadata=True)
    return Reading(read_values(table.pop(name)).values, name, table)
