"""Take the lines that are not data out of a table: comments, totals and a footer."""

import re
from typing import Any

import numpy as np

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.syntax import (
    BLANK,
    SPACES,
    Layout,
    is_comment,
    is_filled,
    is_meant_as_value,
    is_number,
    is_number_or_missing,
    split,
    without_comments,
)

_TOTAL = r"(grand |sub ?-?)?totals?|sum|summe|gesamt(ergebnis)?|totale|totaal|somme|suma"
_STATISTIC = (
    rf"{_TOTAL}|mean|average|avg|median|min(imum)?|max(imum)?|std(ev)?|sd|std\.? dev|count"
    r"|standard deviation|variance|overall|all|summary|mittelwert|moyenne|promedio"
)
_LABEL = rf"({_STATISTIC})([ _(]+(si?nr|db|value)\)?)*( \([^,;\t]*\)| of [^,;\t]*)?\.?"
_QUARTILES = ("25%", "50%", "75%")  # pandas' describe() lists them above "max".
_MAX_FOOTER_LINES = 40


class NonDataRows:
    """Empties such lines, so that the others keep their numbers, and lists what it skipped."""

    def __init__(self, layout: Layout, body: list[str]) -> None:
        """`body` is the first lines under the header."""
        self.skipped: list[tuple[int, str]] = []
        self._layout = layout
        filled = [line for line in body[:200] if is_filled(line)]
        firsts = [self._cells(line)[0] for line in filled if not is_comment(line)]
        # Rows may be labelled "#1", "#2", and then there are no others.
        self._has_comments = bool(firsts) or not any(map(layout.is_row, filled))
        unlabelled = [first for first in firsts if not _is_label(first)]
        self._starts_with_numbers = 2 * sum(map(is_meant_as_value, unlabelled)) > len(unlabelled)
        # Among words, "max" or "mean" may well be a category.
        label = _LABEL if self._starts_with_numbers else _TOTAL if unlabelled else "$."
        ends = r"[:= \t]" if layout.delimiter == SPACES else ":"
        self._summary = rf'({label})"? *($|[,;|\t]|{ends})'

    def note_rows_above(self, head: list[str], column: str | None) -> None:
        """List what was passed over on the way to the first row, and yet may be a measurement."""
        layout = self._layout
        # "Route,7" is a title, unless the table's own rows look like that.
        rows_are_pairs = any(
            map(self._is_pair, filter(layout.is_row, head[layout.header_lines :][:20]))
        )
        for number, line in enumerate(without_comments(head[: layout.header_lines]), 1):
            words = re.findall(r'[^\s,;|"]+', line)
            is_named = (
                layout.names[layout.snr_index] in (column, "0") and "".join(words).isdecimal()
            )
            if self._cells(line) == layout.names and (layout.notes or is_named):
                continue  # Numbers serve as names, as was asked for or has been said.
            is_row = layout.is_row(line) and (rows_are_pairs or not self._is_pair(line))
            if is_row or 2 * sum(map(is_number, words)) > len(words):
                self.skipped.append((number, line))

    def without_footer(self, text: str, first_line: int) -> str:
        """`text` is the end of the file."""
        lines = text.split("\n")
        footer: list[int] = []
        for index in reversed(range(len(lines))):
            line = lines[index]
            if not is_filled(line) or is_comment(line):
                continue
            if len(footer) > _MAX_FOOTER_LINES:
                break
            is_quartile = bool(footer) and self._cells(line)[0] in _QUARTILES
            if not (is_quartile or self._is_footer(line, lines[max(0, index - 200) : index])):
                self.skipped += [(first_line + index, lines[index]) for index in footer]
                return _emptied(lines, footer) if footer else text
            footer.append(index)
        return text

    def without_remarks(self, text: str, lines: Any, first_line: int) -> str:
        """Without comments and rows of totals. `lines` is `text` as an Arrow array."""
        import pyarrow.compute as pc

        # Most rows start with a digit or a sign, and a comparison is far quicker than a pattern.
        outside = pc.or_(pc.greater_equal(lines, ":"), pc.less(lines, "+"))
        odd = _indices(pc.or_(outside, pc.starts_with(lines, ",")))
        pattern = rf'(?i)^[ \t,;"\x{{feff}}]*([#%]|{self._summary})'
        found = odd[_indices(pc.match_substring_regex(lines.take(odd), pattern))]
        if "T" in text and " Total" in text:  # A spreadsheet's subtotals, such as "Cell 7 Total".
            subtotal = pc.match_substring_regex(lines, r'^[^,;\t#%]+ Total"?[,;\t]')
            found = np.union1d(found, _indices(subtotal))
        if not found.size:
            return text
        plain = text.split("\n")
        quoted = _within_quotes(plain) if '"' in text else set()
        remarks = [
            index
            for index in found.tolist()
            if index not in quoted and self._is_remark(plain[index], first_line + index)
        ]
        return _emptied(plain, remarks) if remarks else text

    def _cells(self, line: str) -> list[str]:
        return split(line, self._layout.delimiter) or [""]

    def _is_pair(self, line: str) -> bool:
        """Whether a row is a word and a number."""
        cells = self._cells(line)
        return len(cells) == 2 and any(cell and not re.search("[0-9]", cell) for cell in cells)

    def _is_remark(self, line: str, number: int) -> bool:
        if not is_comment(line):
            if line.lstrip(BLANK + '"\ufeff').startswith(("#", "%")):
                return False
            if len(self._layout.names) == 1 and not any(map(str.isdigit, line)):
                return False  # The total may stand on the next line, so this one is refused.
            self.skipped.append((number, line))
        elif not self._has_comments:
            return False
        elif self._layout.is_row(naming.bare(line)):
            self.skipped.append((number, line))
        else:
            self._check_repeated_header(self._cells(naming.bare(line)), number)
        return True

    def _check_repeated_header(self, cells: list[str], number: int) -> None:
        """Logs that were joined repeat their header as a comment, and it has to be the same."""
        names, index = self._layout.names, self._layout.snr_index
        name = naming.bare(names[index])
        if len(cells) != len(names) or not name or cells[index] == name:
            return
        moved = name in cells and set(cells) == set(map(naming.bare, names))
        unit = naming.stated_unit(cells[index]) if naming.mentions_snr(cells[index]) else None
        if moved or unit not in (None, naming.stated_unit(f"{name} {self._layout.unit}") or "db"):
            raise InputError(
                f"line {number} is a second header, unlike the first; split the file there"
            )

    def _is_footer(self, line: str, above: list[str]) -> bool:
        if line.count('"') % 2:
            return False  # The end of a cell that spans lines.
        cells, layout = self._cells(line), self._layout
        for label in filter(_is_label, cells):
            if not any(label in self._cells(other) for other in above if label in other):
                return True
        first = cells[0]
        if layout.delimiter == SPACES and len(cells) != len(layout.names):
            return len(cells) < len(layout.names) or not all(map(is_number_or_missing, cells[1:]))
        if is_number_or_missing(first) or is_meant_as_value(first):
            return bool(re.match(rf"{_LABEL}\W", first, re.IGNORECASE))
        if self._starts_with_numbers:
            return not (layout.is_row(line) and re.search("[0-9]", first))
        return len(layout.names) > 1 and not any(cells[1:]) and " " in first


def _is_label(cell: str) -> bool:
    return re.fullmatch(rf"{_LABEL} ?:?", cell, re.IGNORECASE) is not None


def _indices(mask: Any) -> Any:
    return np.flatnonzero(mask.to_numpy(zero_copy_only=False))


def _within_quotes(lines: list[str]) -> set[int]:
    """The lines that continue a quoted cell."""
    inside, indices = False, set()
    for index, line in enumerate(lines):
        if inside:
            indices.add(index)
        if line.count('"') % 2 and (inside or not is_comment(line)):
            inside = not inside
    return indices


def _emptied(lines: list[str], indices: list[int]) -> str:
    for index in indices:
        lines[index] = ""
    return "\n".join(lines)
