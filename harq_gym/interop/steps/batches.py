"""Indexing and stacking batches of observations or actions.

A batch has one row for each lane. It is usually an array, but a wrapper may have nested arrays in
dictionaries and tuples. The functions here keep that nesting and work on each array inside it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def take(batch: Any, rows: Any) -> Any:
    """Return the batch with each of its arrays indexed by `rows`."""
    if isinstance(batch, Mapping):
        return {key: take(part, rows) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return _tuple_like(batch, (take(part, rows) for part in batch))
    return batch[rows]


def rows_of(batch: Any) -> Sequence[Any]:
    """Split a batch into its rows, each of which is nested as the batch is."""
    if isinstance(batch, Mapping):
        rows = rows_of(tuple(batch.values()))
        return [dict(zip(batch, row, strict=True)) for row in rows]
    if isinstance(batch, tuple):
        rows_by_part = [rows_of(part) for part in batch]
        return list(zip(*rows_by_part, strict=True))
    return batch


def stacked(rows: Sequence[Any], join: Callable[[Any], Any] = np.array) -> Any:
    """Stack rows into one batch. With `join=np.concatenate`, join batches into a longer one."""
    first = rows[0]
    if isinstance(first, Mapping):
        return {key: stacked([row[key] for row in rows], join) for key in first}
    if isinstance(first, tuple):
        parts = zip(*rows, strict=True)
        return _tuple_like(first, (stacked(part, join) for part in parts))
    return join(rows)


def _tuple_like(example: tuple[Any, ...], parts: Iterable[Any]) -> tuple[Any, ...]:
    """Return `parts` as a tuple. If `example` is a named tuple, the result has its type."""
    make = getattr(example, "_make", tuple)
    return make(parts)
