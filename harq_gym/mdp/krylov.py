"""GMRES without restarts (Saad and Schultz, 1986).

Our systems converge in a dozen steps of 50 microseconds each, and SciPy's `gmres` spends three
times that on its own bookkeeping.
"""

from collections.abc import Callable

import numpy as np

from harq_gym._runtime import Array

_MOST_STEPS = 1000
_TOLERANCE = 1e-13


def solve_linear(apply: Callable[[Array], Array], constant: Array) -> Array:
    """The x with apply(x) = constant."""
    scale, most = np.linalg.norm(constant), min(len(constant), _MOST_STEPS)
    if not scale:
        return np.zeros_like(constant)
    basis, hessenberg = np.empty((most + 1, len(constant))), np.zeros((most, most + 1)).T
    # The left null vector of `hessenberg`. The relative residual is one over its length.
    null = np.ones(most + 1)
    basis[0] = constant / scale
    for steps in range(1, most + 1):
        vector, known, column = apply(basis[steps - 1]), basis[:steps], hessenberg[:, steps - 1]
        for _ in range(2):  # twice is enough to keep the basis orthogonal
            overlap = known @ vector
            vector = vector - overlap @ known
            column[:steps] += overlap
        column[steps] = length = np.sqrt(vector @ vector)
        unexplained = null[:steps] @ column[:steps]
        if length <= _TOLERANCE * abs(unexplained):
            break
        basis[steps], null[steps] = vector / length, -unexplained / length

    target = scale * np.eye(1, steps + 1)[0]
    solution = np.linalg.lstsq(hessenberg[: steps + 1, :steps], target)[0] @ basis[:steps]
    if not np.linalg.norm(apply(solution) - constant) <= 1e-9 * scale + 1e-13 * np.linalg.norm(
        solution
    ):
        raise RuntimeError("the policy's linear system did not converge; try another grid")
    return solution
