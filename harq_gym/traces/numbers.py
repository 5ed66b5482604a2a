"""Turn a column's cells into numbers."""

import numpy as np
from numpy.typing import NDArray

from harq_gym._runtime import InputError
from harq_gym.traces.cells import Cells
from harq_gym.traces.syntax import DASHES, MISSING_MARKS, NUMBER, PADDING


class Numbers:
    """Reads a column piece by piece, and holds it to one decimal mark throughout."""

    def __init__(self, place: str) -> None:
        self._place = place  # Such as "on line".
        self._marks: set[str] = set()
        self._grouped: str | None = None
        self._surely_decimal = False

    @property
    def may_group_thousands(self) -> str | None:
        """The first cell such as "1,234", if every comma in the column is like its."""
        return None if self._surely_decimal else self._grouped

    def read(self, cells: Cells) -> NDArray[np.float64]:
        """NaN where a value is missing."""
        import pyarrow as pa
        import pyarrow.compute as pc

        texts = pc.utf8_rtrim(pc.utf8_ltrim(cells.texts, PADDING.replace(",", "")), PADDING)
        plain = pc.replace_substring(texts, ",", ".")
        if not pc.all(pc.string_is_ascii(plain)).as_py():
            plain = pc.replace_substring_regex(plain, f"[{DASHES}]", "-")
        plain = pc.if_else(pc.is_in(pc.ascii_lower(plain), pa.array(MISSING_MARKS)), "nan", plain)
        try:
            values = plain.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            uncommented = pc.replace_substring_regex(cells.texts, r"(\S)\s+(#|% \S).*", r"\1")
            if not uncommented.equals(cells.texts):
                return self.read(cells._replace(texts=uncommented))
            fits = pc.match_substring_regex(plain, f"(?i)^(nan|[-+]?inf|{NUMBER})$")
            problem = "is neither a number nor a missing mark; correct it, or write '-'"
            raise self._error(cells, pc.index(fits, False).as_py(), problem) from None
        firsts = {mark: pc.index(pc.match_substring(texts, mark), True).as_py() for mark in ".,"}
        for index, mark in sorted((index, mark) for mark, index in firsts.items() if index >= 0):
            self._marks.add(mark)
            if len(self._marks) > 1:
                raise self._error(cells, index, "mixes decimal commas with points; use one of them")
        if firsts[","] >= 0 and not self._surely_decimal:
            grouped = pc.match_substring_regex(texts, r"^([^,]*|[1-9][0-9]{0,2},[0-9]{3})$")
            self._surely_decimal = not pc.all(grouped).as_py()
            self._grouped = self._grouped or self._quote(cells, firsts[","])
        return values

    def _quote(self, cells: Cells, index: int) -> str:
        return f"{cells.texts[index].as_py()[:40]!r} {self._place} {cells.lines[index]}"

    def _error(self, cells: Cells, index: int, problem: str) -> InputError:
        return InputError(f"{self._quote(cells, index)} {problem}")
