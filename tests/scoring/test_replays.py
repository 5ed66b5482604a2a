"""A log tells no more than its rows do, however often it is replayed."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import signal, stats

import harq_gym
from harq_gym.envs import MULTI_BIT, RATE, RATE_ONE_BIT
from harq_gym.interop.unwrapping import task_of
from harq_gym.mdp.counting import count

ENOUGH_DB = 10 * np.log10(2**4 - 1)  # for one block to carry a packet


class OnlyRate:
    def predict(self, obs, **_):
        return np.zeros(len(obs), int), None


def drawn_log(seed, rows=300, correlation=0.0):
    """Gaussian decibels, half of which are enough."""
    noise = np.random.default_rng(seed).standard_normal(rows + 200)
    slow = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
    return ENOUGH_DB + 4 * slow[200:]


def played(log, **arguments):
    one_round = {"rates": [4], "joint": "none", "max_rounds": 1}
    return gym.make(RATE, snr_trace=log, snr_unit="db", fading="none", **one_round | arguments)


def test_replays_neither_narrow_the_interval_nor_are_made():
    log = drawn_log(0)
    few, many = (harq_gym.simulate(OnlyRate(), played(log), steps) for steps in (30_000, 10**9))
    assert many.steps < 70_000
    assert many.throughput == pytest.approx(4 * np.mean(log > ENOUGH_DB), abs=many.counting_error)
    assert many.error == pytest.approx(few.error, rel=0.02)
    assert many.counting_error < many.error / 10

    by_stretch = 4 * np.mean(log.reshape(10, -1) > ENOUGH_DB, axis=1)
    expected = stats.ttest_1samp(by_stretch, 0).confidence_interval()
    assert many.interval == pytest.approx(expected, abs=0.005)
    assert "for this very log" in str(many)


def test_a_log_that_loses_nothing_rules_out_only_what_its_rows_can():
    run = harq_gym.simulate(OnlyRate(), played(drawn_log(0) + 20))
    assert run.outage == 0
    assert run.outage_interval[1] >= 0.99 * stats.binomtest(0, 300).proportion_ci().high


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.83])
def test_the_intervals_cover_the_truth_of_the_channel_that_was_logged(correlation):
    logs = [drawn_log(seed, correlation=correlation) for seed in range(60)]
    runs = [harq_gym.simulate(OnlyRate(), played(log), 19_200) for log in logs]
    assert np.mean([run.interval[0] <= 2 <= run.interval[1] for run in runs]) >= 0.85
    lows, highs = np.transpose([run.outage_interval for run in runs])
    assert np.mean((lows <= 0.5) & (highs >= 0.5)) >= 0.85
    scatter = np.std([run.throughput for run in runs])
    assert np.mean([run.error for run in runs]) == pytest.approx(2.2 * scatter, rel=0.3)


def test_fading_on_top_does_not_make_up_for_few_rows():
    log = drawn_log(1, rows=100)
    env = gym.make(MULTI_BIT, snr_trace=log, snr_unit="db", trace_hold=5, max_rounds=1)
    run = harq_gym.simulate(harq_gym.conventional_policy(env), env, 400_000, use_regret=False)
    by_row = 4 * np.exp(-(10 ** ((ENOUGH_DB - log) / 10)))
    expected = stats.ttest_1samp(by_row.reshape(10, -1).mean(axis=1), 0).confidence_interval()
    assert run.interval == pytest.approx(expected, abs=0.02)
    assert run.counting_error < 0.01


def test_a_solvers_own_count_has_the_error_of_the_rows_that_it_plays():
    log = drawn_log(2, rows=600)
    counted = count(OnlyRate(), task_of(played(log)), 2e6)
    by_stretch = 4 * np.mean(log[300:].reshape(10, -1) > ENOUGH_DB, axis=1)
    expected = stats.ttest_1samp(by_stretch, 0).confidence_interval()
    assert counted.long_run.throughput == pytest.approx(by_stretch.mean(), abs=0.005)
    assert counted.half_width == pytest.approx(np.ptp(expected) / 2, rel=0.02)


@pytest.mark.slow
def test_a_policy_that_is_stepped_one_lane_at_a_time_plays_the_whole_log():
    class Counts:
        calls = 0

        def __call__(self, obs):
            self.calls += 1
            return 0

    good_only_at_first = np.repeat([30.0, 1.0], [1000, 3000])
    run = harq_gym.simulate(Counts(), played(good_only_at_first), 4000)
    assert run.throughput == pytest.approx(1)


@pytest.mark.parametrize("env_id", [RATE, RATE_ONE_BIT])
def test_show_snr_tells_nothing_of_the_rows_to_come(env_id):
    def first_observations(later_db):
        log = np.r_[drawn_log(3, rows=20), np.full(80, later_db)]
        env = gym.make(env_id, snr_trace=log, snr_unit="db", fading="none", show_snr=True)
        env.action_space.seed(0)
        first, _ = env.reset(seed=0)
        return [first, *(env.step(env.action_space.sample())[0] for _ in range(19))]

    np.testing.assert_allclose(first_observations(1), first_observations(30), atol=1e-6)
