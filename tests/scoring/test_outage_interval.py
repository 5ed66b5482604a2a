"""A counted outage has an interval that holds for few losses, and for losses in bursts."""

import numpy as np
import pytest
from scipy import stats

from harq_gym import Link, conventional_policy, evaluate, simulate
from harq_gym.mdp.outage_interval import blocks_in_a_fade, outage_interval
from harq_gym.scoring.wording import probability_within


class OnlyRate:
    def predict(self, obs, **_):
        return np.zeros(len(obs), int), None


def link_that_loses(outage, **channel):
    """A packet of one bit has one round, and is lost if the Rayleigh SNR is below 1."""
    snr_db = -10 * np.log10(-np.log1p(-outage))
    return Link(rates=[1], joint="none", max_rounds=1, snr_db=snr_db, **channel)


def test_a_count_with_no_loss_does_not_claim_that_there_is_none():
    run = simulate(OnlyRate(), link_that_loses(2e-7), steps=100_000)
    assert run.outage == 0
    expected = stats.binomtest(0, run.steps).proportion_ci()
    assert run.outage_interval == pytest.approx(expected)
    assert "outage 0 (up to 3.7e-05)" in str(run)


def test_a_solved_outage_has_no_interval():
    link = Link(max_rounds=2)
    assert evaluate(conventional_policy(link), link).outage_interval is None


@pytest.mark.parametrize("outage", [0.002, 0.3, 0.999, 1])
def test_independent_losses_get_about_the_interval_of_clopper_and_pearson(outage):
    lost = np.random.default_rng(0).binomial(50, outage, 2000)
    low, high = outage_interval(lost, np.full(2000, 50), 1)
    expected = stats.binomtest(lost.sum(), 100_000).proportion_ci()
    assert low <= expected.low + 1e-12 and expected.high - 1e-12 <= high
    assert high - low == pytest.approx(np.ptp(expected), rel=0.1)


@pytest.mark.parametrize(
    ("doppler", "outage"), [(0.03, 3e-5), (0.001, 1e-4), (0.001, 0.01), (1e-4, 0.003), (1e-5, 0.02)]
)
def test_the_interval_covers_losses_that_come_in_slow_fades(doppler, outage):
    link = link_that_loses(outage, doppler=doppler)
    channel = link.parts.channel
    rng = np.random.default_rng(0)
    counts, lanes, blocks = 100, 64, 500
    snr, _ = channel.draw(rng, blocks, channel.start(rng, counts * lanes)[1])
    burst = blocks_in_a_fade(link, blocks)
    lost = np.sum(snr < 1, axis=0).reshape(counts, lanes)
    low, high = np.transpose([outage_interval(row, np.full(lanes, blocks), burst) for row in lost])
    assert np.mean((low <= outage) & (outage <= high)) >= 0.9


def test_on_a_slow_channel_a_count_with_no_loss_rules_out_little():
    # Each of the 64 lanes meets about one SNR, so most counts see no loss at this outage.
    outage = 5e-4
    link = link_that_loses(outage, doppler=1e-5)
    runs = [simulate(OnlyRate(), link, 32_000, seed) for seed in range(4)]
    assert any(run.outage == 0 for run in runs)
    assert all(run.outage_interval[0] <= outage <= run.outage_interval[1] for run in runs)


def test_an_outage_is_worded_with_its_interval():
    assert probability_within(0.0123, (0.0119, 0.0127)) == "0.0123 (0.0119 to 0.0127)"
    assert probability_within(6e-6, None) == "6.0e-06"
