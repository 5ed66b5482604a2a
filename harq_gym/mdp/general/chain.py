"""One policy's Markov chain over the nodes that can be reached, and its linear algebra.

The gain g and the relative values h solve g + h = r + P h, with h = 0 at the start. So the start's
slot can carry g, and the matrix A of that system is I - P with the start's column set to ones. The
long-run distribution solves the transposed system.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from harq_gym._runtime import Array

REWARD, COST = range(2)
#: A chain with several traps has no relative values. Forgetting this little in each step gives it
#: some, and shifts a mean by only 1e-10 of what the start is worth.
DISCOUNT = 1 - 1e-10
_MOST_FACTORISED_AT_ONCE = 5000  # entries of the matrix
_GMRES = {"rtol": 1e-12, "restart": 60, "maxiter": 4}


def prices_at(penalty: float, outcomes: int) -> Array:
    """Return the worth of each outcome. At an infinite `penalty` on cost, only the cost counts."""
    prices = np.zeros(outcomes)
    prices[REWARD] = math.isfinite(penalty)
    prices[COST] = -penalty if math.isfinite(penalty) else -1
    return prices


class Outcomes(NamedTuple):
    """Their means and their mean squares. The last axis is that of the outcomes."""

    means: Array
    squares: Array

    def reward(self, penalty: float) -> Array:
        return self.means @ prices_at(penalty, self.means.shape[-1])


class Chain:
    """Arrays by *row* are for `nodes` in order. Arrays by *node* cover the whole grid.

    Attributes:
        start: The row of the start.
        counts: What a step from each row brings.
    """

    def __init__(
        self, nodes: Array, start: int, matrix: sparse.csr_array, counts: Outcomes, size: int
    ) -> None:
        self.nodes = nodes
        self.start = start
        self.matrix = matrix
        self.counts = counts
        self._size = size

    def by_node(self, by_row: Array) -> Array:
        spread = np.zeros(self._size)
        spread[self.nodes] = by_row
        return spread

    def relative_values(self, rewards: Array) -> tuple[float, Array]:
        """Return the gain, and the relative values by node."""
        h = self._solved(rewards, transposed=False)
        gain = float(h[self.start])
        h[self.start] = 0.0
        return gain, self.by_node(h)

    @cached_property
    def distribution(self) -> Array:
        """By row. If the chain can end in several traps, each counts by its probability."""
        at_start = np.eye(1, len(self.nodes), self.start)[0]
        shares = np.maximum(self._solved(at_start, transposed=True), 0)
        return shares / shares.sum()

    def long_run(self) -> Outcomes:
        return Outcomes(*(self.distribution @ each for each in self.counts))

    def scale(self, penalty: float = 0.0) -> float:
        """Return the mean size of a step's expected reward. Tolerances are parts of it."""
        prices = prices_at(penalty if math.isinf(penalty) else 0.0, self.counts.means.shape[1])
        sizes = np.abs(self.counts.means @ prices)
        return float(self.distribution @ sizes) or float(sizes.mean()) or 1.0

    def traps(self) -> list[Array]:
        """Return the rows of each set of states that is never left."""
        count, labels = csgraph.connected_components(self.matrix, connection="strong")
        sources = np.repeat(labels, np.diff(self.matrix.indptr))
        is_left = np.zeros(count, bool)
        is_left[sources[sources != labels[self.matrix.indices]]] = True
        rows = np.argsort(labels, kind="stable")
        members = np.split(rows, np.cumsum(np.bincount(labels))[:-1])
        return [members[label] for label in np.flatnonzero(~is_left)]

    def _solved(self, constant: Array, transposed: bool) -> Array:
        """GMRES is quick if the chain soon forgets its past. A factorisation solves the rest."""
        if self.matrix.nnz > _MOST_FACTORISED_AT_ONCE and "_factors" not in vars(self):
            apply = self._apply_transposed if transposed else self._apply
            operator = linalg.LinearOperator(self.matrix.shape, apply, dtype=float)
            solution, has_failed = linalg.gmres(operator, constant, **_GMRES)
            if not has_failed:
                return solution
        return self._factors.solve(constant, "T" if transposed else "N")

    def _apply(self, unknowns: Array) -> Array:
        h = unknowns.copy()
        h[self.start] = 0.0
        return unknowns[self.start] + h - DISCOUNT * (self.matrix @ h)

    def _apply_transposed(self, shares: Array) -> Array:
        balance = shares - DISCOUNT * (self.matrix.T @ shares)
        balance[self.start] = shares.sum()
        return balance

    @cached_property
    def _factors(self) -> linalg.SuperLU:
        rows = len(self.nodes)
        system = sparse.csc_array(sparse.eye_array(rows) - DISCOUNT * self.matrix)
        ones = sparse.csc_array(np.ones((rows, 1)))
        columns = system[:, : self.start], ones, system[:, self.start + 1 :]
        return linalg.splu(sparse.hstack(columns, format="csc"))
