"""What every format's reader returns, and the limits that each keeps to."""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError

MAX_BYTES = 4_000_000_000
MAX_ROWS = 50_000_000


class Reading(NamedTuple):
    """A column as the file has it, before its unit is settled."""

    values: Array  # NaN where a row holds no reading.
    name: str = ""
    #: The table's other columns that matter, in a pandas DataFrame. None for a plain array.
    others: Any = None
    titles: tuple[str, ...] = ()
    lines: Any = None  # Each value's line in a text file, as a pandas Index.

    def where(self, chosen: Array) -> str:
        """Say where a mask is true, such as "on lines 3, 8"."""
        rows = np.flatnonzero(chosen)
        places = rows[:5] if self.lines is None else self.lines[rows[:5]]
        noun = "at index" if self.lines is None else "on lines" if rows.size > 1 else "on line"
        more = f" and {rows.size - 5:,} more" if rows.size > 5 else ""
        return f"{noun} {', '.join(map(str, places))}{more}"

    def quote(self, chosen: Array) -> str:
        """Give the first value where a mask is true, and the places of all."""
        return f"{self.values[chosen][0]:.15g} {self.where(chosen)}"


def check_size(*, rows: int = 0, size: int = 0) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"it is over the limit of {MAX_ROWS:,} rows; keep a sample of them")
    if size > MAX_BYTES:
        raise InputError(f"it is over the limit of {MAX_BYTES / 1e9:g} GB; keep only the SNRs")
