"""Linear systems whose matrix is known only by its product with a vector."""

from collections.abc import Callable

from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, gmres

from harq_gym._runtime import Array

_TOLERANCE = 1e-13
_WORST_RESIDUAL = 1e-9
# Where rounding keeps the tolerance out of reach, SciPy takes every step that it is allowed.
_STEP_LIMITS = (70, 200, 1000)


def solve_linear(apply: Callable[[Array], Array], constant: Array) -> Array:
    """Return the x with apply(x) = constant, by GMRES without restarts."""
    matrix = LinearOperator((len(constant), len(constant)), apply, dtype=float)
    for steps in _STEP_LIMITS:
        solution, _ = gmres(matrix, constant, rtol=_TOLERANCE, restart=steps, maxiter=1)
        # Rounding alone leaves a residual in proportion to the solution.
        residual = norm(apply(solution) - constant) - _TOLERANCE * norm(solution)
        if residual <= _TOLERANCE * norm(constant):
            return solution
    if residual <= _WORST_RESIDUAL * norm(constant):
        return solution
    raise RuntimeError("the policy's linear system did not converge; try another grid")
