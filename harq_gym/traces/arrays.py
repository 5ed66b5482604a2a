"""Read SNRs from the binary formats: NumPy's, MATLAB's and Parquet."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.reading import Reading, check_bytes, check_rows

_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


def read_npy(file: IO[bytes], column: str | None, name: str = "") -> Reading:
    if column is not None and naming.position(column) is None:
        raise InputError(f"an array has no column names; leave out snr_column={column!r}")
    damaged = InputError("the array is damaged or cut short; save it again with numpy.save")
    npy = np.lib.format
    try:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    except (ValueError, SyntaxError, TokenError):
        raise damaged from None
    _check_array(shape, dtype, column)
    file.seek(0)
    try:
        array = npy.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except ValueError:
        raise damaged from None
    return _from_array(array, column, name)


def read_npz(archive: zipfile.ZipFile, column: str | None, in_order: bool) -> Reading:
    members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}

    def read(name: str, column: str | None = None) -> Reading:
        check_bytes(members[name].file_size, unpacked=True)
        with archive.open(members[name]) as file:
            return read_npy(file, column, name)

    # A header takes 128 bytes, and one number 8.
    scalar = [member.file_size <= 136 for member in members.values()]
    reading = read(*_choose_array(list(members), scalar, column))
    if "unit" in members and members["unit"].file_size <= 256:  # as a run folder states it
        with archive.open(members["unit"]) as file, suppress(ValueError):
            if naming.is_unit(unit := str(np.lib.format.read_array(file, allow_pickle=False))):
                reading = reading._replace(name=f"{reading.name} {unit}")
    return _with_others(reading, list(members), in_order, lambda name: read(name).values)


def read_mat(file: IO[bytes], column: str | None, in_order: bool) -> Reading:
    from scipy.io import loadmat

    try:
        _check_mat_size(file)
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):  # about variables that are not wanted
            arrays = dict(_numeric_fields(loadmat(file, simplify_cells=True)))
    except InputError:
        raise
    except Exception:  # SciPy meets damage with errors of a dozen types.
        raise InputError("the MAT-file is damaged or cut short; save it again") from None
    if not arrays:
        raise InputError(
            "it holds no numeric array; save the SNRs as a vector, or a table with writetable"
        )
    name, column = _choose_array(list(arrays), [a.size == 1 for a in arrays.values()], column)
    _check_array(arrays[name].shape, arrays[name].dtype, column)
    reading = _from_array(arrays[name], column, name)
    return _with_others(reading, list(arrays), in_order, lambda name: arrays[name].real.ravel())


def read_parquet(file: IO[bytes], column: str | None, in_order: bool) -> Reading:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(file)
        names = table.schema_arrow.names
        if (index := naming.choose(names, column)) is None:
            raise InputError(
                f"{naming.no_match(column)}; set snr_column to the one with SNRs. "
                f"The columns are {naming.shown(names)}"
            )
        name, kind = names[index], table.schema_arrow.types[index]
        if not (
            pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
        ):
            raise InputError(f"the column {name!r} holds {kind}; save the SNRs as floats")
        check_rows(table.metadata.num_rows)
        groups = map(table.metadata.row_group, range(table.num_row_groups))
        parts = (group.column(part) for group in groups for part in range(group.num_columns))
        size = sum(part.total_uncompressed_size for part in parts if part.path_in_schema == name)
        check_bytes(size, unpacked=True)
        cells = table.read([name], use_threads=False).column(names[:index].count(name))
        values = cells.cast(pa.float64(), safe=False).to_numpy()
        flat = [each.name for each in table.schema_arrow if not pa.types.is_nested(each.type)]
        return _with_others(
            Reading(values, name, tuple(names)), flat, in_order,
            lambda name: table.read([name], use_threads=False).column(0),
        )  # fmt: skip
    except (pa.ArrowException, OSError, UnicodeError):
        raise InputError("the Parquet file is damaged or cut short; save it again") from None


def _with_others(
    reading: Reading, names: list[str], in_order: bool, read: Callable[[str], Any]
) -> Reading:
    """With those of the `telling_columns` that have a value for each SNR."""
    fields, others = [name.rpartition(".")[2] for name in names], []
    for index in naming.telling_columns(fields, in_order):
        with suppress(InputError):  # They only serve a warning.
            if names[index] != reading.name and len(cells := read(names[index])) == len(
                reading.values
            ):
                others.append((fields[index], cells))
    return reading._replace(others=tuple(others))


def _choose_array(
    names: list[str], scalar: list[bool], column: str | None
) -> tuple[str, str | None]:
    """The array's name, and what is left of `column`: a position within it, or None."""
    if column is not None and naming.position(column) is None:
        matches = naming.exact_matches(names, column) or naming.exact_matches(
            [name.rpartition(".")[2] for name in names], column
        )
        if matches:
            return names[naming.only(matches, names)], None
        raise InputError(
            f"no array matches snr_column={column!r}; leave out snr_column, or set it to one of "
            f"{naming.shown(names)}"
        )
    # A lone number, such as the nominal SNR of a run, is a setting.
    series = [name for name, single in zip(names, scalar, strict=True) if not single] or names
    if len(series) == 1 and len(names) == 1:
        return series[0], column
    index = naming.choose(series, None)
    if index is None or (not naming.mentions_snr(series[index]) and naming.loose_matches(names)):
        raise InputError(
            f"it holds {len(names)} arrays, {naming.shown(names)}; set snr_column to the one with "
            "SNRs, or save it alone"
        )
    return series[index], column


def _check_array(shape: tuple[int, ...], dtype: np.dtype[Any], column: str | None) -> None:
    if dtype.kind not in "fiu":
        raise InputError(f"the array holds {dtype}, not real numbers; save the SNRs as floats")
    is_vector = sum(length > 1 for length in shape) <= 1
    if not is_vector and (column is None or len(shape) != 2):
        raise InputError(
            f"the array has shape {shape}; save the SNR column alone, flatten it, or set "
            "snr_column to a matrix column's position, counted from 0"
        )
    if (naming.position(column) or 0) >= (1 if is_vector else shape[1]):
        raise InputError(f"{naming.no_match(column)}; the array has shape {shape}")
    check_rows(math.prod(shape))


def _from_array(array: NDArray[Any], column: str | None, name: str) -> Reading:
    if sum(length > 1 for length in array.shape) > 1:
        array = array[:, naming.position(column)]
    return Reading(array.astype(np.float64, copy=False).ravel(), name)


def _numeric_fields(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Each numeric variable, and each such field of a struct as "results.snr"."""
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _numeric_fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float) and not name.startswith("__"):
            array = np.asarray(value)
            if array.dtype.kind in "fiuc" and array.size:
                yield prefix + name, array


def _check_mat_size(file: IO[bytes]) -> None:
    """Add up the variables' unpacked sizes, which the first bytes of each declare."""
    order = "<" if file.read(_MAT_HEADER_BYTES)[-2:] == b"IM" else ">"
    total = 0
    while tag := file.read(8):
        kind, size = struct.unpack(order + "II", tag)
        end = file.tell() + size
        if kind == _MAT_COMPRESSED:
            tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
        total += struct.unpack(order + "II", tag)[1]
        check_bytes(total, unpacked=True)
        file.seek(end)
