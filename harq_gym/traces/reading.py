"""What every format's reader returns, and the limits that each keeps to."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harq_gym._runtime import InputError

MAX_BYTES = 4_000_000_000
MAX_ROWS = 50_000_000
NOT_TEXT = "it is a workbook, an archive or other binary data; save the SNRs as CSV or .npy"
AS_AN_ARRAY = "you can read and filter the values yourself, and pass them as an array in Python"

_MAX_NAMED = 5
# Android's CellInfo.UNAVAILABLE, and what it becomes in single precision.
_NO_READING = (2**31 - 1, 2**31)


class Reading(NamedTuple):
    """A column as the file has it, before its unit is settled."""

    values: NDArray[np.float64]  # NaN where one is missing.
    name: str = ""
    neighbours: tuple[str, ...] = ()  # The names of all the columns.
    titles: tuple[str, ...] = ()
    noun: str = "index"  # What `places` counts.
    places: NDArray[np.uint32] | None = None  # None where a value's place is its index.
    skipped_rows: tuple[tuple[int, str], ...] = ()  # The line and text of each that is not data.
    notes: tuple[str, ...] = ()
    grouped: str | None = None  # A cell, with its place, whose comma may set thousands apart.
    others: tuple[tuple[str, Any], ...] = ()  # The name and cells of each of `telling_columns`.

    def without_no_reading(self) -> "Reading":
        unavailable = np.isin(self.values, _NO_READING)
        if not unavailable.any():
            return self
        return self._replace(values=np.where(unavailable, np.nan, self.values))

    def where(self, indices: NDArray[np.intp]) -> str:
        """Such as "on lines 3, 8"."""
        first = indices[:_MAX_NAMED]
        places = first if self.places is None else self.places[first]
        plural = "indices" if self.noun == "index" else self.noun + "s"
        preposition = {"index": "at", "line": "on"}.get(self.noun, "in")
        listed = some([str(place) for place in places], len(indices))
        return f"{preposition} {plural if len(indices) > 1 else self.noun} {listed}"

    def quote(self, indices: NDArray[np.intp]) -> str:
        """The first of these values with its place."""
        return f"{self.values[indices[0]]:.15g} {self.where(indices[:1])}"


def some(items: list[str], total: int) -> str:
    more = f" and {total - _MAX_NAMED:,} more" if total > _MAX_NAMED else ""
    return ", ".join(items[:_MAX_NAMED]) + more


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it is over the limit of {MAX_ROWS:,} rows; keep a sample of them")


def check_bytes(size: int, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        subject = "unpacked, it is" if unpacked else f"its {size:,} bytes are"
        raise InputError(
            f"{subject} over the limit of {MAX_BYTES / 1e9:g} GB; "
            "keep only the SNR column, or a sample of the rows"
        )
