"""Beside the throughput: rewards, gaps and errors mean what their names say."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from scipy import integrate, special, stats

import harq_gym
from harq_gym import Link, compare, conventional_policy, evaluate, simulate

make = partial(gym.make, "MultiPacketHARQ-v0", max_rounds=2)


def failing(snr_db):
    """The chances of failing after one round and after two, at R=4."""
    mean = 10 ** (snr_db / 10)
    second = lambda x: np.exp(-x / mean) / mean * -np.expm1(-(16 / (1 + x) - 1) / mean)  # noqa: E731
    return -np.expm1(-15 / mean), integrate.quad(second, 0, 15)[0]


def conventional(snr_db):
    once, twice = failing(snr_db)
    return 4 * (1 - twice) / (1 + once)


def test_a_simulated_reward_is_charged_for_lost_packets():
    link = Link(max_rounds=1, snr_db=12, loss_penalty=3)
    lost, run = failing(12)[0], simulate(conventional_policy(link), link, 200_000, use_regret=False)
    assert run.reward == pytest.approx(4 * (1 - lost) - 3 * lost, abs=0.03)
    spread = 4 * np.sqrt(lost * (1 - lost) / run.steps)  # with one round, blocks are independent
    assert run.plain_error == pytest.approx(1.96 * spread, rel=0.25)


def test_under_a_penalty_gaps_and_decibels_go_by_the_reward():
    link = Link(max_rounds=2, snr_db=14, loss_penalty=2)
    best = harq_gym.optimal_policy(link)
    assert evaluate(best, link).gap_closed == pytest.approx(1, abs=0.01)
    plain, ours, _ = compare({"ours": best}, link).rows
    assert (plain["gap_closed"], ours["gap_closed"]) == pytest.approx((0, 1), abs=0.01)
    weaker = harq_gym.solve(link.replace(snr_db=14 - plain["db_lost"]))
    assert weaker.reward == pytest.approx(plain["reward"], abs=0.01)


def test_an_exact_scores_error_is_of_the_size_of_its_true_error():
    link = Link(max_rounds=2)
    score = evaluate(conventional_policy(link), link, harq_gym.Grid(8, 1))
    assert score.error / 10 < abs(score.throughput - conventional(16)) < 2 * score.error


@pytest.mark.filterwarnings("ignore:.*blocks were counted")
def test_the_interval_over_a_spread_is_as_wide_as_the_scatter_of_seeds():
    env = make(max_rounds=1, snr_spread_db=6, max_episode_steps=200)
    policy = conventional_policy(env)
    runs = [simulate(policy, env, 1, seed, use_regret=False) for seed in range(40)]
    scatter = np.std([run.throughput for run in runs], ddof=1)
    width = np.mean([run.error for run in runs]) / stats.t.ppf(0.975, 32)
    assert width == pytest.approx(scatter, rel=0.3)


class Tosses:
    """One coin for all lanes, thrown every hundred blocks or so; and always 1P if deterministic."""

    def predict(self, obs, state=None, deterministic=True, **_):
        if deterministic:
            return np.ones((len(obs), 1)), None
        side = 1.0 if state is None else state * (-1 if np.random.random() < 0.01 else 1)  # noqa: NPY002
        return np.full((len(obs), 1), side), side


@pytest.mark.slow
def test_lanes_that_sample_in_step_do_not_narrow_the_interval():
    link = Link(max_rounds=2)
    runs = [
        simulate(Tosses(), link, 128_000, seed, use_regret=False, deterministic=False)
        for seed in range(8)
    ]
    scatter = np.std([run.throughput for run in runs], ddof=1)
    assert np.mean([run.error for run in runs]) > 1.2 * scatter


def test_compare_and_sweep_let_a_policy_sample(monkeypatch):
    monkeypatch.setattr("harq_gym.scoring.evaluation._FALLBACK_STEPS", 64_000)
    for scorer in (compare, partial(harq_gym.sweep, snr_db=[16])):
        row = scorer({"tosses": Tosses()}, make(), deterministic=False).rows[1]
        assert not row["exact"] and row["throughput"] < conventional(16) - 0.02


@pytest.mark.slow
def test_actions_pass_the_wrappers_from_the_outside_in_also_as_the_snr_is_sought():
    doubled = wrappers.TransformAction(make(), lambda action: 2 * action, None)
    env = wrappers.TransformAction(doubled, lambda action: action + 1, None)
    policy = lambda _: np.float32([-0.5])  # noqa: E731
    score = evaluate(policy, env)
    assert (score.exact, score.throughput) == (True, pytest.approx(conventional(16), abs=1e-4))
    assert harq_gym.snr_needed(env, conventional(11), policy) == pytest.approx(11, abs=0.01)


def test_snr_db_shifts_a_trace_for_the_solver_too(tmp_path):
    np.save(tmp_path / "trace.npy", [4.0, 4.0, 4.0, 4.0])
    link, mean = Link(snr_trace=tmp_path / "trace.npy", snr_db=20), 100
    capacity = np.exp(1 / mean) * special.exp1(1 / mean) / np.log(2)
    assert link.ergodic_capacity == pytest.approx(capacity, abs=1e-3)


def test_the_last_snr_is_shown_against_the_links_snr_db_whatever_the_episodes_mean():
    env = make(correlation=0.5)
    env.reset(seed=0, options={"snr_db": 10})
    for _ in range(5):
        obs, *_, info = env.step(np.ones(1))
        assert obs[4] == pytest.approx(1 - np.exp(-info["snr"] / 10**1.6), abs=1e-6)


def test_the_outage_over_a_spread_is_of_packets():
    env = make(max_rounds=1, snr_db=12, snr_spread_db=3)
    lost = integrate.quad(lambda snr_db: failing(snr_db)[0], 9, 15)[0] / 6
    assert evaluate(conventional_policy(env), env).outage == pytest.approx(lost, abs=1e-3)


def test_a_policy_on_quantised_amis_switches_at_the_quantisers_edge():
    mean = 10**1.6
    density = lambda x: np.exp(-x / mean) / mean  # noqa: E731
    # The top level is an AMI above 3, which is an SNR above 7. A drop sends a new packet.
    saved = integrate.quad(lambda x: density(x) * np.exp(-(16 / (1 + x) - 1) / mean), 7, 15)[0]
    truth = 4 * (np.exp(-15 / mean) + saved) / (1 + integrate.quad(density, 7, 15)[0])
    score = evaluate(
        lambda obs: [1.0 if obs[2] > 0.75 else -1.0], make(feedback_bits=2), harq_gym.Grid(50, 1)
    )
    assert score.throughput == pytest.approx(truth, abs=2e-4)


def test_the_penalty_behind_an_outage_limit_is_not_charged():
    best = harq_gym.solve(Link(max_rounds=2), harq_gym.PAPER_GRID, max_outage=0.03)
    assert best.loss_penalty > 0 and best.reward == best.throughput


def test_the_interval_covers_the_truth_where_all_lanes_keep_step():
    link = Link(fading="none", snr_db=10, rate=9, max_rounds=3)  # three blocks to every packet
    run = simulate(conventional_policy(link), link, 64_000, use_regret=False)
    assert 0 < abs(run.throughput - 3) < run.error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "more"),
    [
        ("MultiPacketHARQ-v0", {"snr_spread_db": 1}),
        ("MultiPacketHARQ-v0", {"correlation": 0.5}),
        ("MultiPacketHARQOneBit-v0", {}),
    ],
)
def test_shares_that_just_reach_the_rate_at_a_constellations_top_are_scored_right(env_id, more):
    env = gym.make(env_id, max_rounds=2, snr_db=26.2, modulation="64qam", rate=5.99, **more)
    policy = harq_gym.fixed_policy(env, "ts", 0.9)
    score, run = evaluate(policy, env), simulate(policy, env, 400_000, 1, use_regret=False)
    assert score.throughput == pytest.approx(run.throughput, abs=2 * run.error + score.error)
    assert score.error < 0.02
