"""The reference, scores and adaptive policy where the mean SNR moves."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate

import harq_gym
from harq_gym import Link, RecordRegret, adaptive_policy, compare, evaluate, simulate, solve
from harq_gym.link.action import Action
from harq_gym.link.modes import TIME_SHARING
from harq_gym.scoring.regrets import regret

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
WIDE = {"max_rounds": 2, "snr_db": 14, "snr_spread_db": 10}
pytestmark = pytest.mark.filterwarnings("error")


def rolled_out(policy, env_id, lanes=2000, blocks=300, **arguments):
    """Each lane's throughput, and mean SNR at the start, by a user's own loop."""
    env = gym.make_vec(env_id, lanes, **arguments)
    obs, state, total = env.reset(seed=0)[0], None, 0
    means = env.unwrapped.hidden().mean_snr_db
    for block in range(blocks):
        actions, state = policy.predict(obs, state, np.full(lanes, block == 0))
        obs, reward, *_ = env.step(actions)
        total += reward
    return total / blocks, means


@pytest.fixture
def trace(tmp_path):
    np.save(tmp_path / "trace.npy", [6.0, 12.0, 20.0, 12.0])
    return {"max_rounds": 2, "snr_trace": tmp_path / "trace.npy", "trace_hold": 250}


@pytest.mark.slow
def test_the_reference_is_the_mean_of_each_snrs_optimum():
    shown = gym.make(MULTI_BIT, show_snr=True, **WIDE)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    each = [solve(Link(max_rounds=2, snr_db=14 + 10 * node)).throughput for node in nodes]
    best, conventional = solve(shown), evaluate(harq_gym.conventional_policy(shown), shown)
    assert best.throughput == pytest.approx(weights @ each / 2, abs=best.error + 2e-5)
    assert (conventional.throughput, best.throughput) == pytest.approx((2.472, 2.723), abs=1e-3)
    assert best.error < 3e-4
    score = evaluate(best.policy, shown)
    assert (score.exact, score.gap_closed) == (True, pytest.approx(1, abs=2e-3))


@pytest.mark.slow
def test_each_reference_says_what_it_is(trace):
    envs = [
        gym.make(MULTI_BIT, show_snr=True, **WIDE),
        gym.make(MULTI_BIT, **WIDE),
        gym.make(ONE_BIT, show_snr=True, **WIDE),
        gym.make(MULTI_BIT, show_snr=True, **trace),
    ]
    kinds = ["optimal", "upper bound", "upper bound", "reference"]
    assert [str(solve(env).kind) for env in envs] == kinds
    assert "upper bound" in str(compare({}, envs[1]))
    steady = [solve(Link(max_rounds=2, snr_db=db)).throughput for db in (6, 12, 20, 12)]
    assert solve(envs[3]).throughput == pytest.approx(np.mean(steady), abs=2e-4)
    with pytest.raises(ValueError, match="needs one mean SNR"):
        harq_gym.export_mdp(envs[1])


def test_capacity_is_averaged_too():
    def at(snr_db):
        return Link(snr_db=snr_db).ergodic_capacity

    mean = integrate.fixed_quad(np.vectorize(at), 4, 24, n=6)[0] / 20
    assert Link(**WIDE).ergodic_capacity == pytest.approx(mean, abs=1e-5)


def test_a_policy_that_jumps_with_the_shown_snr_is_integrated_right():
    class Switching:
        def predict(self, obs, *_, **__):
            return np.where(obs[:, -1:] * 110 - 40 > 9.3, 1.0, -1.0), None

    def dropping(snr_db):
        return 4 * np.exp(-15 / 10 ** (snr_db / 10))

    above = Link(max_rounds=2, snr_db=16.65, snr_spread_db=7.35)
    whole = evaluate(harq_gym.conventional_policy(above), above).throughput
    truth = (integrate.quad(dropping, 4, 9.3)[0] + 14.7 * whole) / 20
    score = evaluate(Switching(), gym.make(MULTI_BIT, show_snr=True, **WIDE))
    assert score.throughput == pytest.approx(truth, abs=score.error + 1e-4)
    assert score.error < 2e-3


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("use_regret", [True, False])
def test_a_simulation_over_a_spread_finds_the_exact_score(use_regret):
    link = Link(**WIDE)
    policy = harq_gym.fixed_policy(link, "ts", 0.5)
    run = simulate(policy, link, 200_000, use_regret=use_regret)
    assert run.error < 0.015
    assert run.throughput == pytest.approx(evaluate(policy, link).throughput, abs=2 * run.error)


@pytest.mark.slow
def test_regret_over_a_spread_adds_up_to_the_shortfall():
    env, link = RecordRegret(gym.make_vec(MULTI_BIT, 4000, **WIDE)), Link(**WIDE)
    env.reset(seed=0)
    regrets = [env.step(np.ones((4000, 1)))[4]["regret"] for _ in range(40)]
    shortfall = solve(link).reward - evaluate(harq_gym.conventional_policy(link), link).reward
    assert np.mean(regrets[10:]) == pytest.approx(shortfall, abs=0.008)


def test_under_correlation_regret_reads_the_fading_gain_at_the_nearest_mean():
    """One seed gives the same fading at any mean, and 13.8 and 14.2 dB share the optimum of 14."""
    found = []
    for snr_db in (13.8, 14.0, 14.2):
        env = gym.make_vec(MULTI_BIT, 200, **WIDE | {"snr_spread_db": 1, "correlation": 0.9})
        env.reset(seed=0, options={"snr_db": snr_db})
        env.step(np.ones((200, 1)))
        found.append(env.unwrapped.hidden())
    action = Action(TIME_SHARING, 0.5).repeated(200)
    low, middle, high = (
        regret(env.unwrapped.task, each._replace(state=found[1].state), action) for each in found
    )
    assert middle.max() > 0.1
    np.testing.assert_allclose([low, high], [middle, middle], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"joint": "sc", "actions": "discrete"}])
@pytest.mark.long_cases("more1")
def test_the_adaptive_policy_all_but_reaches_the_bound(more):
    env = gym.make(MULTI_BIT, **WIDE, **more)
    score = simulate(adaptive_policy(env), env, 200_000)
    assert score.error < 0.005
    assert 0.97 < score.gap_closed < 1.02
    assert score.plain_throughput == pytest.approx(score.throughput, abs=2 * score.plain_error)


@pytest.mark.slow_except("more1")
@pytest.mark.parametrize(
    "more",
    [
        {"joint": "both", "max_rounds": 3},
        {"joint": "sc"},
        {"fading": "nakagami", "fading_shape": 3},
    ],
)
def test_its_estimate_is_unbiased_whatever_is_sent(more):
    arguments = {"max_rounds": 2, "snr_db": 12, "snr_spread_db": 2} | more
    env = gym.make_vec(MULTI_BIT, 300, **arguments)
    policy, state = adaptive_policy(env), None
    obs, _ = env.reset(seed=0, options={"snr_db": 11.5})
    for _ in range(300):
        actions, state = policy.predict(obs, state)
        obs = env.step(actions)[0]
    np.testing.assert_allclose(state.posterior.sum(axis=1), 1)
    estimates = state.posterior @ np.arange(10, 14.1, 0.5)
    assert estimates.mean() == pytest.approx(11.5, abs=0.07)
    assert estimates.std() < 0.4


@pytest.mark.slow
@pytest.mark.long
def test_it_tracks_a_trace_and_the_score_is_that_of_a_rollout(trace):
    env = gym.make(MULTI_BIT, **trace)
    policy = adaptive_policy(env)
    score = simulate(policy, env, 200_000)
    assert score.gap_closed > 0.85 > evaluate(solve(Link(max_rounds=2)).policy, env).gap_closed
    by_lane, _ = rolled_out(policy, MULTI_BIT, 200, 1000, **trace)
    assert score.throughput == pytest.approx(by_lane.mean(), abs=0.012)


@pytest.mark.slow
def test_with_one_bit_feedback_it_beats_conventional_harq():
    link = {"max_rounds": 2, "snr_db": 19, "snr_spread_db": 1.9}
    env = gym.make(ONE_BIT, **link)
    score = simulate(adaptive_policy(env), env, 100_000)
    steady = solve(gym.make(ONE_BIT, max_rounds=2, snr_db=19), harq_gym.Grid(20, 32, True))
    gain = (
        steady.throughput
        - evaluate(harq_gym.conventional_policy(env), Link(snr_db=19, max_rounds=2)).throughput
    )
    conventional = evaluate(harq_gym.conventional_policy(env), env).throughput
    assert score.throughput - conventional == pytest.approx(gain, rel=0.15)


@pytest.mark.slow
def test_a_literal_replay_is_scored_as_it_plays(tmp_path):
    np.save(tmp_path / "trace.npy", 10 * np.log10([1, 7, 31, 31]))  # 1, 3, 5 and 5 bits
    env = gym.make(MULTI_BIT, snr_trace=tmp_path / "trace.npy", fading="none", rate=3.9)
    table = compare({}, env)
    assert table.rows[0]["throughput"] == pytest.approx(3.9 * 3 / 4, abs=0.005)
    assert table.rows[1]["kind"] == "reference"
