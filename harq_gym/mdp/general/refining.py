"""Finer and finer grids, until the answer stands still or the next grid would take too long.

An answer's error is estimated by how much it changed from the grid before. That is cautious: with
an error that falls as the square of the spacing, it is three times the true one.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.general.chain import Chain
from harq_gym.mdp.general.grid import size_at
from harq_gym.mdp.general.model import MOST_ENTRIES, MOST_NODES, GridModel

Answer = TypeVar("Answer")

_FINEST_RESOLUTION = 1025
# The steps that a further grid may take: if the error is within its tolerance, and if it is just
# above. Beyond that, they grow with the square of the error.
_CHEAP = 3e6
_WORTH_A_TOLERANCE = 1.5e7
_LUCK = 8  # two grids may agree by chance, so an error is taken to fall at most so many times


class OnOneGrid(NamedTuple, Generic[Answer]):
    """An answer on one model, with what guides the next.

    Attributes:
        figures: What should stand still.
        tolerances: How much each figure may still change.
        values: Relative values by node. The next grid is finest where they bend.
    """

    model: GridModel
    chain: Chain
    figures: Array
    tolerances: Array
    values: list[Array]
    answer: Answer


def refined(
    first: OnOneGrid[Answer],
    on_grid: Callable[[GridModel, Answer], OnOneGrid[Answer]],
    most_steps: float,
    falls_short: Callable[[float], bool] = lambda error: False,
) -> tuple[OnOneGrid[Answer], Array]:
    """Return the answer on the finest grid, and the error of each of its figures.

    Args:
        on_grid: Finds the answer on a model, given that of the grid before.
        most_steps: The steps that one grid may take. Counting steps and not seconds makes the
            answer the same on every machine.
        falls_short: From the first figure's error: whether to go on, where it would else stop.
    """
    last = first
    change = np.zeros_like(first.figures)
    if first.model.definition.is_finite:
        return first, change
    while True:
        finer = on_grid(last.model.finer(last.chain, last.values), last.answer)
        errors = np.maximum(np.abs(finer.figures - last.figures), change / _LUCK)
        steps = _steps_of_the_next(last, finer)
        excess = float(np.max(errors / np.maximum(finer.tolerances, 1e-300)))
        excess = max(excess, 1.01) if last is first else excess  # one change may be luck
        is_worth_it = steps <= (
            _WORTH_A_TOLERANCE * min(excess, 1e9) ** 2 if excess > 1 else _CHEAP
        )
        if steps > most_steps or not (is_worth_it or falls_short(errors[0])):
            return finer, errors
        last = finer
        change = errors


def _steps_of_the_next(before: OnOneGrid[Answer], last: OnOneGrid[Answer]) -> float:
    """Return the steps of one more grid, if it grows as the last did. Infinity if it cannot fit."""
    resolution = 2 * last.model.resolution - 1
    growth = last.chain.matrix.nnz / before.chain.matrix.nnz
    fits = (
        resolution <= _FINEST_RESOLUTION
        and size_at(last.model.definition.state, resolution) <= MOST_NODES
        and last.chain.matrix.nnz * growth <= MOST_ENTRIES / 2
    )
    return last.model.steps_taken * max(growth, 2) if fits else math.inf
