"""The matrix products in which the upper bound spends its time.

When the genie of `harq_gym.pomdp.upper_bound` reveals a later state s', the bound needs

    max over a of sum over s' of Q(s', c2, a) M(s, s').

M holds the probability of going from s to s' with the acknowledgements (ACKs) of the older blocks
c1 of a history, and c2 stands for its newer blocks. The maximum is needed for every state s and for
every choice of a share p in each block. This module skips the choices that cannot bring the
history's ACKs, and takes the maximum in pieces, so that the whole product is never stored.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym.pomdp.model import NEGLIGIBLE, Move

# A dense product of this size is still in the processor's cache when its maximum is taken.
_CHUNK_ENTRIES = 2**16
_FEWEST_DENSE_COLUMNS = 64  # of M, in one dense product
_SPARSE_ROWS = 64  # of Q, which one sparse product aims to take


class Passage(NamedTuple):
    """The matrix M of one or more blocks in a row, with given modes and ACKs, transposed.

    A row is a state after the blocks. A column is a share for each block, newest first, and a state
    before the blocks.

    Attributes:
        matrix: The columns that can bring those ACKs. It may be sparse or dense.
        possible: For every column, whether it is one of those.
    """

    matrix: Any
    possible: Array


def passage(move: Move, before: Passage | None = None) -> Passage:
    """Return the passage through the blocks `before`, if there are any, and then through `move`."""
    if before is None:
        M = move.matrix.T
        possible = np.ones(move.matrix.shape[0], bool)
    else:
        earlier = before.matrix.toarray("C") if sparse.issparse(before.matrix) else before.matrix
        M = np.hstack([matrix.T @ earlier for matrix in move.by_action])
        M *= M > NEGLIGIBLE  # sets the negligible entries to 0
        possible = np.tile(before.possible, move.count)

    # M has only the columns that were possible so far, and some of those have become all zero.
    kept = M.sum(axis=0) > 0
    possible[np.flatnonzero(possible)] = kept
    kept_columns = M[:, kept] if sparse.issparse(M) else M.compress(kept, axis=1)
    return Passage(kept_columns, possible)


class BestOfProducts:
    """A function that takes a table Q and returns the maximum over actions a of Q[a] M.

    Q[a] is read as a matrix with a row for each choice of shares in the newer blocks, and a column
    for each state. Most choices of shares cannot bring a given sequence of ACKs, so those rows of
    Q[a] and columns of M are skipped.

    Args:
        probability: The probability of the newer blocks' ACKs, laid out like Q[a]. Where it is 0,
            Q must be 0 too.
        through: M, the passage through the older blocks.
    """

    def __init__(self, probability: Array, through: Passage) -> None:
        self._M = through.matrix
        self._possible_columns = through.possible
        states = self._M.shape[0]
        self._possible_rows: Array = probability.reshape(-1, states).max(axis=1) > 0

    def __call__(self, Q: Array) -> Array:
        """Take Q of shape (actions, rows * states), and return the maxima as (rows, columns)."""
        rows = len(self._possible_rows)
        columns = len(self._possible_columns)
        best = np.zeros((rows, columns), np.float32)
        Q = Q.reshape(len(Q), rows, -1).compress(self._possible_rows, axis=1)
        if Q.size > 0 and self._M.shape[1] > 0:
            maximum = _sparse_maximum if sparse.issparse(self._M) else _dense_maximum
            of_possible_rows = np.zeros((Q.shape[1], columns), np.float32)
            of_possible_rows[:, self._possible_columns] = maximum(Q, self._M)
            best[self._possible_rows] = of_possible_rows
        return best


def _sparse_maximum(Q: Array, M: sparse.csc_array) -> Array:
    """Return the maximum over a of Q[a] M, for a sparse M, taking a few actions at a time.

    Q has the shape (actions, rows, states), M (states, columns), and the result (rows, columns).
    """
    actions, rows, states = Q.shape
    columns = M.shape[1]
    group = max(_SPARSE_ROWS // rows, 1)  # the number of actions in one product
    best = np.full((columns, rows), -np.inf, np.float32)
    for first in range(0, actions, group):
        stacked_rows = Q[first : first + group].reshape(-1, states)
        products = M.T @ stacked_rows.T
        by_action = products.reshape(columns, -1, rows)
        np.maximum(best, by_action.max(axis=1), out=best)
    return best.T


def _dense_maximum(Q: Array, M: Array) -> Array:
    """Return the maximum over a of Q[a] M, for a dense M, in chunks that fit the cache.

    The shapes are those of `_sparse_maximum`.
    """
    actions, rows, states = Q.shape
    # One product takes `width` columns of M and `group` actions.
    width = max(_CHUNK_ENTRIES // max(rows, actions), _FEWEST_DENSE_COLUMNS)
    width = min(width, M.shape[1])
    group = max(_CHUNK_ENTRIES // (rows * width), 1)

    parts = []
    for first_column in range(0, M.shape[1], width):
        chunk = M[:, first_column : first_column + width]
        best = np.full((rows, chunk.shape[1]), -np.inf, np.float32)
        for first_action in range(0, actions, group):
            stacked_rows = Q[first_action : first_action + group].reshape(-1, states)
            products = stacked_rows @ chunk
            if group > 1:
                products = products.reshape(-1, *best.shape).max(axis=0)
            np.maximum(best, products, out=best)
        parts.append(best)
    return np.hstack(parts)
