"""The linear algebra of one fixed policy: its relative values and its long-run distribution.

States with two packets pending only lead onward or back to the `singles` states before them, so one
sweep eliminates them. What is left is a small system over the singles, which GMRES solves.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled
from harq_gym.mdp.krylov import solve_linear

# On a nearly constant channel a policy can split into cycles that never meet, and then it has no
# relative values. Forgetting this little per block always gives it some, and changes no digit
# shown.
DISCOUNT = 1 - 1e-8
# A link can take 1e16 blocks to fall into a trap, which double precision cannot tell from never.
_STAYING_OUTSIDE = 1 - 1e-12
_MOST_POLISHING_SWEEPS = 20


def relative_values(matrix: sparse.csr_array, rewards: Array, singles: int) -> tuple[float, Array]:
    """The gain g and the values h with g + h = r + P h and h[0] = 0."""
    parts, nothing = (matrix.indptr, matrix.indices, matrix.data), np.zeros(len(rewards))

    def residual(unknowns: Array, rewards: Array) -> tuple[Array, Array]:
        # h[0] is known, so its slot carries g.
        h = np.empty(len(rewards))
        h[:singles], h[0] = unknowns, 0.0
        return _sweep_back(*parts, rewards, unknowns[0], h, singles), h

    constant, _ = residual(np.zeros(singles), rewards)
    unknowns = solve_linear(lambda x: -residual(x, nothing)[0], constant)
    return float(unknowns[0]), residual(unknowns, rewards)[1]


def long_run_distribution(matrix: sparse.csr_array, singles: int) -> Array:
    """The long-run share of blocks spent in each state, starting from state 0.

    Some policies trap the link in states that it never leaves, and some have several such traps.
    Each trap counts by the probability of ending up in it.
    """
    parts = matrix.indptr, matrix.indices, matrix.data

    def flow(mass: Array) -> Array:
        return _sweep_forward(*parts, mass)[0]

    traps = _reachable_closed_classes(matrix, singles)
    weights = [1.0]
    if len(traps) > 1:
        outside = _STAYING_OUTSIDE * ~np.any(traps, axis=0)
        visits = solve_linear(lambda x: x - outside * flow(x), np.eye(1, singles)[0])
        arrivals = flow(visits)
        # Rounding can leave a trap that is hardly ever reached with a weight of 0 or less.
        weights = [max(arrivals[trap].sum(), 1e-300) for trap in traps]

    distribution = np.zeros(matrix.shape[0])
    for trap, weight in zip(traps, weights, strict=True):
        everywhere = _sweep_forward(*parts, _stationary(flow, trap))[1]
        distribution += weight * everywhere / everywhere.sum()
    return distribution / distribution.sum()


def _stationary(flow: Callable[[Array], Array], members: Array) -> Array:
    spread = members / members.sum()
    mass = solve_linear(lambda x: x - flow(x) + spread * x.sum(), spread)
    # The solve is good to 1e-13 of the largest entry. Rare states, whose entries give a tiny outage
    # its digits, get theirs by flowing from the common ones.
    mass[mass < 1e-12] = 0
    for _ in range(_MOST_POLISHING_SWEEPS):
        before, mass = mass, flow(mass)
        if np.all(np.abs(mass - before) <= 1e-6 * before + 1e-30):
            break
    return mass


def _reachable_closed_classes(matrix: sparse.csr_array, singles: int) -> list[Array]:
    """Each as a mask over the singles."""
    _, labels = csgraph.connected_components(matrix, connection="strong")
    reached, left = _reached_and_left(matrix.indptr, matrix.indices, labels)
    return [labels[:singles] == label for label in np.flatnonzero(reached > left)]


@compiled
def _sweep_back(
    starts: Array, successors: Array, P: Array, r: Array, g: float, h: Array, singles: int
) -> Array:
    """Fill in h beyond the singles, and return r - g + P h - h on them."""
    residual = np.empty(singles)
    for state in range(len(h) - 1, -1, -1):
        ahead = 0.0
        for entry in range(np.uint32(starts[state]), np.uint32(starts[state + 1])):
            ahead += P[entry] * h[np.uint32(successors[entry])]
        value = r[state] - g + DISCOUNT * ahead
        if state >= singles:
            h[state] = value
        else:
            residual[state] = value - h[state]
    return residual


@compiled
def _sweep_forward(starts: Array, successors: Array, P: Array, mass: Array) -> tuple[Array, Array]:
    """Send `mass` on from the singles: where it next meets them, and its visits meanwhile."""
    singles, arrived = len(mass), np.zeros(len(starts) - 1)
    for state in range(len(arrived)):
        here = mass[state] if state < singles else arrived[state]
        if here:
            for entry in range(np.uint32(starts[state]), np.uint32(starts[state + 1])):
                arrived[np.uint32(successors[entry])] += here * P[entry]
    returned = np.empty(singles)
    for state in range(singles):  # assigning to a slice would take two seconds to compile
        returned[state], arrived[state] = arrived[state], mass[state]
    return returned, arrived


@compiled
def _reached_and_left(starts: Array, successors: Array, labels: Array) -> tuple[Array, Array]:
    """For each class of communicating states: 1 if state 0 reaches it, and if it is left."""
    reached, left, seen = np.zeros(len(labels)), np.zeros(len(labels)), np.zeros(len(labels))
    waiting, count = np.empty(len(labels), np.int32), 1
    waiting[0], seen[0] = 0, 1
    while count:
        count -= 1
        state = waiting[count]
        reached[labels[state]] = 1
        for entry in range(starts[state], starts[state + 1]):
            successor = successors[entry]
            if labels[successor] != labels[state]:
                left[labels[state]] = 1
            if not seen[successor]:
                seen[successor], waiting[count] = 1, successor
                count += 1
    return reached, left
