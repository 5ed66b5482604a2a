"""New arrays for each step's results, since callers keep and edit them."""

from collections.abc import Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np

from harq_gym.link.records import BOOLEAN_ROWS, INTEGER_ROWS, REAL_ROWS, as_block

_TABLES = (
    (REAL_ROWS, np.dtype(np.float64)),
    (INTEGER_ROWS, np.dtype(np.int64)),
    (BOOLEAN_ROWS, np.dtype(bool)),
)
# With few lanes, making a step's arrays costs a quarter of the step, and slicing them far less.
_OUTPUTS_AT_ONCE, _FEWEST_STEPS_AT_ONCE, _WIDEST_AT_ONCE = 4096, 8, 16
_MOST_REMEMBERED_BYTES = 30 * 2**20  # glibc takes no notice of a freed block above 32 MiB


def fresh_outputs(
    lanes: int, observation_size: int, fields: Sequence[str]
) -> Iterator[tuple[Any, ...]]:
    """Yield empty arrays for one step after another.

    Each step gets its observations, the three tables of a `Block`, a mask that is true for all
    lanes, and a tuple of the rows of those tables that hold the named `fields`.
    """
    steps = _OUTPUTS_AT_ONCE // lanes
    named_rows = attrgetter(*fields)
    every_lane = np.ones(lanes, bool)

    def for_one_step() -> tuple[Any, ...]:
        obs = np.empty((lanes, observation_size), np.float32)
        tables = [np.empty((rows, lanes), kind) for rows, kind in _TABLES]
        return obs, *tables, every_lane.copy(), named_rows(as_block(*tables))

    def for_many_steps() -> Iterator[tuple[Any, ...]]:
        obs = np.empty((steps, lanes, observation_size), np.float32)
        tables = [np.empty((steps, rows, lanes), kind) for rows, kind in _TABLES]
        blocks = as_block(*(table.swapaxes(0, 1) for table in tables))  # fields by step and lane
        rows_by_step = zip(*named_rows(blocks), strict=False)
        return zip(obs, *tables, np.ones((steps, lanes), bool), rows_by_step, strict=False)

    bytes_per_lane = 4 * observation_size + 8 * (REAL_ROWS + INTEGER_ROWS)
    _keep_freed_pages(max(lanes, 4 * _OUTPUTS_AT_ONCE) * bytes_per_lane)
    if steps < _FEWEST_STEPS_AT_ONCE or observation_size > _WIDEST_AT_ONCE:
        return iter(for_one_step, None)
    return chain.from_iterable(iter(for_many_steps, None))


def _keep_freed_pages(step_bytes: int) -> None:
    """glibc keeps up to twice the largest block ever freed, and gives the rest back to the system.

    So free one as large as the arrays to come. Fetching their pages anew can double a step's time.
    """
    np.empty(min(step_bytes, _MOST_REMEMBERED_BYTES), np.uint8)
