"""Batches of observations or actions, which wrappers may have nested in dictionaries and tuples."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def take(batch: Any, rows: Any) -> Any:
    if isinstance(batch, Mapping):
        return {key: take(part, rows) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return _like(batch, (take(part, rows) for part in batch))
    return batch[rows]


def rows_of(batch: Any) -> Sequence[Any]:
    if isinstance(batch, Mapping):
        return [dict(zip(batch, row, strict=True)) for row in rows_of(tuple(batch.values()))]
    if isinstance(batch, tuple):
        return list(zip(*map(rows_of, batch), strict=True))
    return batch


def stacked(rows: Sequence[Any], join: Callable[[Any], Any] = np.array) -> Any:
    """The batch of these rows; or with `np.concatenate`, of these batches."""
    if isinstance(rows[0], Mapping):
        return {key: stacked([row[key] for row in rows], join) for key in rows[0]}
    if isinstance(rows[0], tuple):
        return _like(rows[0], (stacked(part, join) for part in zip(*rows, strict=True)))
    return join(rows)


def _like(example: tuple[Any, ...], parts: Iterable[Any]) -> tuple[Any, ...]:
    """A named tuple stays one."""
    return getattr(example, "_make", tuple)(parts)
