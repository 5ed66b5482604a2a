"""The matrix products in which the bound spends its time."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym.pomdp.model import NEGLIGIBLE, Move

_CHUNK_ENTRIES = 2**16  # a product this size is reduced while it is still in the cache


class Passage(NamedTuple):
    """M over one or more blocks. A column is a share for each block, and a state before them."""

    matrix: Any  # by the state after them, and only the columns that can bring these ACKs
    possible: Array  # which those are


def passage(move: Move, before: Passage | None = None) -> Passage:
    """Through `move`, after the blocks `before` it."""
    if before is None:
        M, possible = move.matrix.T, np.ones(move.matrix.shape[0], bool)
    else:
        earlier = before.matrix.toarray("C") if sparse.issparse(before.matrix) else before.matrix
        M = np.hstack([matrix.T @ earlier for matrix in move.by_action])
        M *= M > NEGLIGIBLE
        possible = np.tile(before.possible, move.count)
    possible[possible.copy()] = kept = M.sum(axis=0) > 0
    return Passage(M[:, kept] if sparse.issparse(M) else M.compress(kept, axis=1), possible)


class BestOfProducts:
    """The max over a of Q[a] M, where Q[a] has a column per state, and is 0 where `probability` is.

    Most runs of shares cannot bring a given run of ACKs, and those rows and columns are skipped.
    """

    def __init__(self, probability: Array, through: Passage) -> None:
        self._M, self._columns = through
        self._rows: Array = probability.reshape(-1, self._M.shape[0]).max(axis=1) > 0

    def __call__(self, Q: Array) -> Array:
        best = np.zeros((len(self._rows), len(self._columns)), np.float32)
        Q = Q.reshape(len(Q), len(self._rows), -1).compress(self._rows, axis=1)
        if Q.size and self._M.shape[1]:
            some = np.zeros((Q.shape[1], len(self._columns)), np.float32)
            some[:, self._columns] = (_sparse if sparse.issparse(self._M) else _dense)(Q, self._M)
            best[self._rows] = some
        return best


def _sparse(Q: Array, M: sparse.csc_array) -> Array:
    actions, rows, states = Q.shape
    best, group = np.full((M.shape[1], rows), -np.inf, np.float32), max(64 // rows, 1)
    for first in range(0, actions, group):
        products = M.T @ Q[first : first + group].reshape(-1, states).T
        np.maximum(best, products.reshape(len(best), -1, rows).max(axis=1), out=best)
    return best.T


def _dense(Q: Array, M: Array) -> Array:
    actions, rows, states = Q.shape
    width = min(max(_CHUNK_ENTRIES // max(rows, actions), 64), M.shape[1])
    group, parts = max(_CHUNK_ENTRIES // (rows * width), 1), []
    for first in range(0, M.shape[1], width):
        columns = M[:, first : first + width]
        best = np.full((rows, columns.shape[1]), -np.inf, np.float32)
        for a in range(0, actions, group):
            products = Q[a : a + group].reshape(-1, states) @ columns
            if group > 1:
                products = products.reshape(-1, *best.shape).max(axis=0)
            np.maximum(best, products, out=best)
        parts.append(best)
    return np.hstack(parts)
