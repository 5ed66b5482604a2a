"""Settle a table whose rows all have fewer cells than its header has names.

Nothing in such a file says which column the rows lack. If it is the last, the SNRs stand under
their name. If it is an earlier one, they stand further left, so the cells there are looked at.
"""

import re
from itertools import pairwise
from statistics import median

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.syntax import SPACES, Layout, is_number

_USUAL_DB = (-40, 70)
_FEWEST_TO_JUDGE = 3
_PLAIN_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?")


def lacking_names(layout: Layout, body: list[list[str]]) -> list[str]:
    """The names at the header's end under which no row has a cell."""
    names = layout.names[_width(layout, body) :] if body else []
    while names and not names[-1]:  # left by a delimiter that ends the header
        names.pop()
    return names


def with_short_rows(layout: Layout, body: list[list[str]], column: str | None) -> Layout:
    """Return `layout`, with a note if every row is short. Refuse if that leaves the SNRs in doubt.

    A user who passes `column` has said where the SNRs are, and gets the note and no refusal.
    """
    lacking = lacking_names(layout, body)
    if not lacking:
        return layout
    width = _width(layout, body)
    name = layout.names[layout.snr_index][:40]
    last = ", ".join(map(repr, naming.shown(lacking)))
    cause = (
        f"the header on line {layout.header_lines} names {width + len(lacking)} columns, but the "
        f"rows under it are short, with only {width} cell{'s' * (width > 1)}"
    )
    fix = "delete from the header each name that has no cells"
    if layout.snr_index >= width:
        raise InputError(f"{cause}, and none is under {name!r}; {fix}")
    if layout.delimiter == SPACES:
        raise InputError(f"{cause}, and spaces do not show which are missing; {fix}")
    further_left = range(max(layout.snr_index - len(lacking), 0), layout.snr_index)
    if column is None and any(_may_be_snrs(layout, body, index) for index in further_left):
        raise InputError(
            f"{cause}, so it is unclear which cell is {name!r}; {fix}, or pass "
            f"snr_column={name!r} if what the rows lack is the last, {last}"
        )
    note = f"{cause}, so they are taken to lack the last, {last}; if they lack another, {fix}"
    return layout._replace(notes=(*layout.notes, note))


def _width(layout: Layout, body: list[list[str]]) -> int:
    """The cells of the widest row. A delimiter that ends the header and every row adds none."""
    width = max(map(len, body))
    is_short = width < len(layout.names)
    ends_in_delimiter = not layout.names[-1] and not any(row[-1] for row in body)
    return width - 1 if is_short and ends_in_delimiter else width


def _may_be_snrs(layout: Layout, body: list[list[str]], index: int) -> bool:
    """Whether a column is anything but text, times, a counter, one id, or far from usual SNRs."""
    cells = [row[index] for row in body if index < len(row) and is_number(row[index])]
    if not cells:
        return False
    if len(cells) < _FEWEST_TO_JUDGE or not all(map(_PLAIN_NUMBER.fullmatch, cells)):
        return True
    values = [float(cell.replace(",", ".")) for cell in cells]
    lowest, highest = _USUAL_DB
    if not lowest <= median(values) <= highest:
        return False
    never_falls = all(earlier <= later for earlier, later in pairwise(values))
    may_count = all(map(float.is_integer, values)) or naming.is_time(layout.names[index])
    return not (never_falls and may_count)
