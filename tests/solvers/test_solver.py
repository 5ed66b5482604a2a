"""Policy iteration against reference values, peer libraries and the environment itself."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from mdptoolbox.mdp import RelativeValueIteration
from quantecon.markov import DiscreteDP
from scipy import sparse

import harq_gym
from harq_gym import PAPER_GRID, Grid, Link, evaluate, export_mdp, simulate, solve
from harq_gym.mdp.markov_chain import long_run_distribution

# R = 4, Rayleigh: K, dB, joint, paper grid, continuous. From a solver written apart from this one.
REFERENCE = [
    (2, 10, "ts", 1.9724, 1.9734),
    (2, 10, "sc", 2.0413, 2.0420),
    (2, 16, "ts", 3.4036, 3.4056),
    (2, 16, "sc", 3.5722, 3.5754),
    (4, 16, "ts", 3.6739, 3.6752),
    (4, 16, "sc", 3.7690, 3.7711),
]


@pytest.mark.parametrize(("K", "snr_db", "joint", "on_paper_grid", "continuous"), REFERENCE)
def test_it_gives_the_reference_values(K, snr_db, joint, on_paper_grid, continuous):
    link = Link(max_rounds=K, snr_db=snr_db, joint=joint)
    paper, best = solve(link, PAPER_GRID), solve(link)
    assert paper.throughput == pytest.approx(on_paper_grid, abs=1e-4)
    assert 2 <= paper.iterations <= 5
    assert best.throughput == pytest.approx(continuous, abs=2e-4)
    assert 0 < best.error < 5e-4
    assert paper.error > continuous - on_paper_grid - 1e-4


def test_superposition_at_a_high_rate_needs_and_gets_shares_near_one():
    link = Link(rate=8, max_rounds=2, snr_db=28, joint="sc")
    assert solve(link).throughput == pytest.approx(7.560, abs=1e-3)
    assert solve(link, PAPER_GRID).throughput == pytest.approx(7.505, abs=1e-3)


@pytest.mark.slow_except("arguments0")
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"joint": "sc", "actions": "scores"},
        {"joint": "both", "actions": "discrete", "max_rounds": 3},
        {"joint": "sc", "rate": 8, "snr_db": 28, "max_rounds": 3},
        {"max_rounds": 8, "snr_db": 8},
    ],
)
def test_the_optimal_policy_earns_the_optimum_in_the_environment(arguments):
    env = gym.make("MultiPacketHARQ-v0", **arguments)
    best = solve(env)
    assert simulate(best.policy, env, 100_000).throughput == pytest.approx(
        best.throughput, abs=5e-4
    )
    plain = simulate(best.policy, env, 3_000_000, use_regret=False)
    assert plain.throughput == pytest.approx(best.throughput, abs=2 * plain.error)
    assert plain.outage == pytest.approx(best.outage, rel=0.15)


def test_discrete_actions_have_their_own_lower_optimum():
    link = {"max_rounds": 2, "joint": "sc"}
    discrete = solve(gym.make("MultiPacketHARQ-v0", actions="discrete", **link))
    assert discrete.throughput == pytest.approx(3.5722, abs=5e-4)
    assert discrete.upper_bound < solve(Link(**link)).throughput


@pytest.mark.parametrize(
    "link",
    [
        Link(max_rounds=4, joint="both", snr_db=13),
        Link(max_rounds=4, joint="sc", modulation="16qam", rate=3, snr_db=10, loss_penalty=3),
        Link(max_rounds=4, correlation=0.8),
    ],
)
def test_peer_libraries_solve_the_exported_matrices_to_the_same_answer(link):
    grid = Grid(cells=8, shares=6, channel_states=3)
    mdp, ours = export_mdp(link, grid), solve(link, grid)
    states, actions = mdp.rewards.shape
    for matrix in mdp.transitions:
        np.testing.assert_allclose(matrix.sum(axis=1), 1, atol=1e-14)
        assert matrix.data.min() > 0

    dense = np.array([matrix.toarray() for matrix in mdp.transitions])
    toolbox = RelativeValueIteration(dense, mdp.rewards, epsilon=1e-9)
    toolbox.run()
    assert ours.reward == pytest.approx(toolbox.average_reward, abs=1e-7)

    pairs = np.tile(np.arange(states), actions), np.repeat(np.arange(actions), states)
    stacked, discount = sparse.vstack(mdp.transitions).tocsr(), 1 - 1e-7
    values = DiscreteDP(mdp.rewards.T.ravel(), stacked, discount, *pairs).solve("pi").v
    np.testing.assert_allclose(ours.values, values - values[0], atol=1e-4)
    np.testing.assert_array_equal(ours.states, mdp.states)


def test_the_exported_actions_are_the_discrete_environments():
    env = gym.make("MultiPacketHARQ-v0", actions="discrete", joint="both", max_rounds=2)
    mdp = export_mdp(env)
    assert list(zip(mdp.modes, mdp.shares, strict=True)) == [
        env.unwrapped.decode(a) for a in range(62)
    ]


def test_several_traps_count_by_the_probability_of_falling_into_each():
    chain = [[0.5, 0.125, 0.375, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    distribution = long_run_distribution(sparse.csr_array(np.array(chain)), singles=3)
    np.testing.assert_allclose(distribution, [0, 0.25, 0.375, 0.375], atol=1e-12)


@pytest.mark.parametrize("K", [1, 2, 3])
@pytest.mark.parametrize(
    ("snr_db", "rate"), [(-30, 0.05), (-30, 12), (60, 0.05), (60, 12), (-14, 0.05)]
)
def test_the_corners_of_the_limits_give_sound_answers(snr_db, rate, K):
    link = Link(snr_db=snr_db, rate=rate, max_rounds=K, joint="both")
    best, conventional = solve(link, Grid(24, 24, graded=True)), harq_gym.conventional_policy(link)
    lowest = evaluate(conventional, link, Grid(24, 1, graded=True)).throughput
    assert lowest - 1e-7 * rate <= best.throughput <= min(rate, link.ergodic_capacity)
    assert 0 <= best.outage <= 1


def test_a_solution_survives_pickling():
    best = solve(Link(max_rounds=2), PAPER_GRID)
    obs = np.float32([0.5, 0, 0.8, 0])
    assert pickle.loads(pickle.dumps(best)).policy.predict(obs)[0] == best.policy.predict(obs)[0]


def test_what_cannot_be_solved_is_refused_at_once():
    with pytest.raises(ValueError, match=r"GB at max_rounds=8.*fewer cells"):
        solve(Link(max_rounds=8), Grid(2000, 30))
    with pytest.raises(ValueError, match="grid must be"):
        solve(Link(), 31)
    with pytest.raises(ValueError, match="cells must be"):
        Grid(0, 30)
    with pytest.raises(ValueError, match="env must be"):
        solve(gym.make("CartPole-v1"))
