"""The linear algebra of a Markov chain, held against dense matrices."""

import numpy as np
import pytest
from scipy import sparse

from harq_gym.mdp import markov_chain
from harq_gym.mdp.krylov import solve_linear

STATES = 400
TRAPS = 3


def chain_with_traps(leak):
    """A random chain that leaks into its last states, which it never leaves."""
    rng = np.random.default_rng(0)
    matrix = np.eye(STATES)
    for row in matrix[:-TRAPS]:
        row[:] = 0
        row[rng.choice(STATES - TRAPS, 4, replace=False)] = (1 - leak) * rng.dirichlet(np.ones(4))
        row[-1 - rng.integers(TRAPS)] = leak
    return matrix


@pytest.mark.parametrize("leak", [0.1, 1e-5])
def test_each_trap_counts_by_the_probability_of_ending_in_it(leak):
    matrix = chain_with_traps(leak)
    staying = matrix[:-TRAPS, :-TRAPS]
    endings = np.linalg.solve(np.eye(STATES - TRAPS) - staying, matrix[:-TRAPS, -TRAPS:])
    found = markov_chain.long_run_distribution(sparse.csr_array(matrix), STATES)
    assert found[-TRAPS:] == pytest.approx(endings[0], abs=1e-9)


def test_a_nearly_singular_system_takes_fewer_products_than_it_has_unknowns():
    matrix = np.eye(STATES) - markov_chain.DISCOUNT * chain_with_traps(0.1)
    rewards = np.linspace(0, 1, STATES)
    products = []

    def apply(values):
        products.append(values)
        return matrix @ values

    assert solve_linear(apply, rewards) == pytest.approx(np.linalg.solve(matrix, rewards), rel=1e-6)
    assert len(products) < STATES


def test_a_system_without_a_solution_is_an_error():
    with pytest.raises(RuntimeError, match="did not converge"):
        solve_linear(np.zeros_like, np.ones(3))
