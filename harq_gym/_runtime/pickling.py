"""Pickles as records of plain values with a format version, which outlive the code's layout."""

from collections.abc import Callable
from typing import Any

from harq_gym._runtime.checks import InputError

FORMAT = 3
_VERSION = "harq_gym_format"

Record = dict[str, Any]

#: By format: from an empty object and a record of that format, to a record of the next.
#: Format 0 is a release's bare attributes. `harq_gym._compat` enters them.
MIGRATIONS: dict[int, Callable[[Any, Record], Record]] = {}


class Stored:
    """A record holds numbers, arrays, other `Stored` objects and whatever a user handed in."""

    def _record(self) -> Record:
        return dict(vars(self))

    def _restore(self, record: Record) -> None:
        vars(self).update(record)

    def __getstate__(self) -> Record:
        return {_VERSION: FORMAT, **self._record()}

    def __setstate__(self, state: Record) -> None:
        record = dict(state)
        written = record.pop(_VERSION, 0)
        if written > FORMAT:
            raise InputError(
                f"this {type(self).__name__} was pickled in format {written}, and this release "
                f"reads up to {FORMAT}: upgrade harq-gym"
            )
        for each in range(written, FORMAT):
            record = MIGRATIONS[each](self, record)
        self._restore(record)
