"""New arrays for each step's results, since callers keep and edit them."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from harq_gym.link.records import block_rows, rate_block_rows

_FLOAT32, _INT64, _BOOL = np.dtype(np.float32), np.dtype(np.int64), np.dtype(bool)
# With few lanes, making a step's arrays costs a quarter of the step, and slicing them far less.
_OUTPUTS_AT_ONCE, _FEWEST_STEPS_AT_ONCE, _WIDEST_AT_ONCE = 4096, 8, 16
_MOST_REMEMBERED_BYTES = 30 * 2**20  # glibc takes no notice of a freed block above 32 MiB


def fresh_outputs(count: int, observation_size: int, adapts: bool) -> Iterator[tuple[Any, ...]]:
    """For each step: obs, the tables of a `Block`, a mask of all lanes, and the `Block`'s rows."""
    steps = _OUTPUTS_AT_ONCE // count
    named, reals, integers = (rate_block_rows, 6, 3) if adapts else (block_rows, 3, 2)

    def for_one_step() -> tuple[Any, ...]:
        tables = (
            np.empty((reals, count)),
            np.empty((integers, count), _INT64),
            np.empty((2, count), _BOOL),
        )
        obs = np.empty((count, observation_size), _FLOAT32)
        return obs, *tables, every_lane.copy(), named(*tables)

    def for_many_steps() -> Iterator[tuple[Any, ...]]:
        kinds = (reals, np.float64), (integers, _INT64), (2, _BOOL)
        tables = [np.empty((steps, rows, count), kind) for rows, kind in kinds]
        obs = np.empty((steps, count, observation_size), _FLOAT32)
        rows = zip(*named(*(table.swapaxes(0, 1) for table in tables)), strict=False)
        return zip(obs, *tables, np.ones((steps, count), bool), rows, strict=False)

    every_lane = np.ones(count, bool)
    if steps < _FEWEST_STEPS_AT_ONCE or observation_size > _WIDEST_AT_ONCE:
        _keep_freed_pages(count * (4 * observation_size + 8 * (reals + integers)))
        return iter(for_one_step, None)
    return chain.from_iterable(iter(for_many_steps, None))


def _keep_freed_pages(step_bytes: int) -> None:
    """glibc keeps up to twice the largest block ever freed, and gives the rest back to the system.

    So free one of a step's size. Fetching its pages anew would double the time of a large step.
    """
    np.empty(min(step_bytes, _MOST_REMEMBERED_BYTES), np.uint8)
