"""The planner follows the channel while it plays: on logs that change, and on poor CQIs."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import simulate, solve
from harq_gym.mdp.adaptation.sampled_csi import Estimates, SampledLaws
from harq_gym.mdp.adaptation.sizes import Sizes
from harq_gym.policies.tracker.ack_filter import Belief, Estimate
from harq_gym.policies.tracker.fitting import tracked_laws
from harq_gym.policies.tracker.sample import channel_only

RATE, ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
STALE = {"doppler": 0.01, "csi_delay": 4, "csi_period": 20, "cqi_table": 2, "harq_processes": 8}


@pytest.mark.parametrize("outcome", [1, -1])
@pytest.mark.parametrize("threshold", [4.0, 5.0, 5.8])
def test_the_filter_has_the_moments_of_the_draws_that_agree_with_the_ack(outcome, threshold):
    bias, error, noise = np.random.default_rng(0).normal(0, [[0.1], [1], [0.1]], (3, 400_000))
    decodes = np.exp(-bias) * (5 + 0.6 * error) > threshold + noise
    agrees = decodes == (outcome == 1)
    (bias_variance, covariance), (_, error_variance) = np.cov(bias[agrees], error[agrees])
    counted = bias[agrees].mean(), error[agrees].mean(), bias_variance, error_variance, covariance

    one = np.ones(1)
    first = Belief.first(1, bias_variance=0.01)
    belief = first.after(Estimate(5 * one, 0.6), 1.0, Estimate(threshold * one, 0.1), outcome * one)
    allowed = [0.006, 0.06, 0.001, 0.06, 0.006]  # the filter takes exp(-bias) for a straight line
    assert np.all(np.abs(np.ravel(belief) - counted) < allowed)


def test_a_block_with_no_new_packet_leaves_the_belief_as_it_is():
    first = Belief.first(1, bias_variance=0.01)
    after = first.after(Estimate(np.ones(1), 0.2), 1.0, Estimate(np.zeros(1), 0.0), np.zeros(1))
    np.testing.assert_array_equal(after, first)


def test_forecasts_that_are_less_sure_get_wider_laws():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(4, 6, 200_000)
    spread = rng.choice([0.03, 0.3], len(forecast))
    amplitude = forecast * (1 + spread * rng.standard_normal(len(forecast)))
    model = SampledLaws(amplitude**2, Estimates(forecast**2, spread)).model(Sizes(8, 8, 6, 400))
    middles = np.sqrt((model.outcomes[1:] + model.outcomes[:-1]) / 2)
    means = model.law @ middles
    deviations = np.sqrt(model.law @ middles**2 - means**2) / means
    used = deviations[model.reports.weights > 0.01]
    assert used.min() == pytest.approx(0.035, abs=0.005)
    assert used.max() == pytest.approx(0.3, abs=0.02)


@pytest.mark.slow
def test_the_spread_tells_how_far_off_a_stale_forecast_is():
    laws = tracked_laws(channel_only(gym.make(RATE, **STALE).unwrapped.link))
    forecast = np.sqrt(laws.forecast.snr)
    spread = forecast * laws.forecast.spread
    error = np.sqrt(laws.snr) - forecast
    is_sure = spread < np.quantile(spread, 0.2)
    is_unsure = spread > np.quantile(spread, 0.8)
    assert error[is_unsure].std() > 2 * error[is_sure].std()
    for blocks in (is_sure, is_unsure):
        assert error[blocks].std() == pytest.approx(spread[blocks].mean(), rel=0.2)


def fading_db(doppler, rows, seed):
    rng = np.random.default_rng(seed)
    shifts = doppler * np.cos(rng.uniform(0, np.pi, 16))
    phases = 2 * np.pi * (np.outer(np.arange(rows), shifts) + rng.random(16))
    return 20 * np.log10(np.abs(np.exp(1j * phases).sum(axis=1)) / 4)


LOGS = {
    "drops": np.r_[35 + fading_db(0.02, 600, 1), 3 + fading_db(0.02, 600, 2)],
    "speeds up": 14 + np.r_[fading_db(0.002, 1000, 3), fading_db(0.06, 1000, 4)],
    "short": 14 + fading_db(0.02, 200, 5),
}


@pytest.mark.slow
@pytest.mark.parametrize("log", LOGS)
@pytest.mark.long_cases("speeds up", "short")
def test_the_planner_beats_olla_on_rows_unlike_those_that_it_was_fitted_to(log, no_rivals):
    arguments = {"fading": "none", "csi_delay": 4, "rates": [0.5, 1, 1.5, 2, 3, 4, 5, 6]}
    policy = harq_gym.optimal_policy(gym.make(ONE_BIT, snr_trace=LOGS[log], **arguments))
    second_half = gym.make(ONE_BIT, snr_trace=np.array_split(LOGS[log], 2)[1], **arguments)
    olla = simulate(harq_gym.olla_policy(second_half), second_half, 30_000)
    assert simulate(policy, second_half, 30_000).throughput > olla.throughput


@pytest.mark.slow
@pytest.mark.long
def test_the_planner_finds_the_level_of_a_log_far_above_the_highest_cqi(no_rivals):
    def playing(log):
        return gym.make(ONE_BIT, snr_trace=log, fading="none", csi_delay=2, cqi_table=1)

    policy = harq_gym.optimal_policy(playing(22 + fading_db(0.02, 600, 6)))
    for level_db in (23, 33):
        env = playing(np.random.default_rng(level_db).normal(level_db, 2, 300))
        olla = simulate(harq_gym.olla_policy(env), env, 16_000)
        assert simulate(policy, env, 16_000).throughput > olla.throughput


@pytest.mark.slow
@pytest.mark.long
def test_acks_lift_the_planner_above_the_highest_cqi(no_rivals):
    env = gym.make(ONE_BIT, snr_db=22, doppler=0.001, csi_delay=4, cqi_table=1, joint="none")
    olla = simulate(harq_gym.olla_policy(env), env, 200_000)
    assert solve(env).throughput > 1.02 * olla.throughput > 5.5547


@pytest.mark.slow
@pytest.mark.long
def test_the_planner_heeds_the_age_of_a_stale_cqi(no_rivals):
    """A rule that is linear in the CQI, its age and recent NACKs earns 3.14 within this limit."""
    env = gym.make(ONE_BIT, **STALE)
    score = simulate(solve(env, max_outage=0.01).policy, env, 1_000_000, seed=4)
    assert score.outage <= 0.01 and score.throughput > 3.2


@pytest.mark.slow
@pytest.mark.long
def test_the_planner_is_corrected_where_a_saturated_cqi_misleads_its_model(no_rivals):
    """Need-sized OLLA earns 7.375 here, and the table as it is solved 7.23."""
    env = gym.make(ONE_BIT, snr_db=25.6, doppler=0.0027, csi_delay=1, cqi_table=2)
    best = solve(env)
    stored = pickle.loads(pickle.dumps(best.policy))
    score = simulate(stored, env, 400_000, seed=4)
    assert best.kind.name == "planner"
    assert min(best.throughput, score.throughput) > 0.99 * 7.375


@pytest.mark.slow
@pytest.mark.long
def test_the_planner_keeps_a_limit_that_its_penalty_hardly_reaches(no_rivals):
    """The reports tell next to nothing. The best OLLA earns 2.22, and a penalty alone 2.14."""
    channel = {"snr_db": 12.9, "doppler": 0.023, "csi_delay": 20, "csi_period": 320}
    env = gym.make(RATE, joint="none", max_outage=0.01, **channel)
    score = simulate(solve(env).policy, env, 1_000_000, seed=4)
    assert score.outage <= 0.01 and score.throughput > 2.22
