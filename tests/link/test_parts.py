"""The swappable parts of a link, each against a closed form or published values."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import special, stats

import harq_gym
from harq_gym import Link
from harq_gym.link import fading
from harq_gym.link.modulation import capacities


def snrs(lanes=200, blocks=500, **link):
    env = gym.make_vec("MultiPacketHARQ-v0", lanes, **link)
    env.reset(seed=0)
    return np.array([env.step(np.ones((lanes, 1)))[4]["snr"] for _ in range(blocks)])


def test_the_default_stream_is_numpys_exponential():
    env = gym.make("MultiPacketHARQ-v0", correlation=0.0, max_episode_steps=-1)
    env.reset(seed=3)
    seen = [env.step([1.0])[4]["snr"] for _ in range(2500)]
    np.testing.assert_allclose(seen, np.random.default_rng(3).exponential(10**1.6, 2500))


@pytest.mark.parametrize(
    ("link", "amplitude"),
    [
        ({}, stats.rayleigh(scale=0.5**0.5)),
        ({"fading": "nakagami", "fading_shape": 2}, stats.nakagami(2)),
        ({"fading": "rician", "fading_shape": 5}, stats.rice(10**0.5, scale=12**-0.5)),
        ({"fading": "rician", "fading_shape": 0}, stats.rayleigh(scale=0.5**0.5)),
    ],
)
def test_fading_has_its_textbook_amplitude_and_keeps_the_mean(link, amplitude):
    drawn = snrs(snr_db=10, **link).ravel() / 10
    assert stats.kstest(np.sqrt(drawn), amplitude.cdf).pvalue > 1e-3
    x = np.geomspace(0.01, 100, 50)
    cdf = Link(snr_db=10, **link).parts.channel.cdf(x)
    np.testing.assert_allclose(cdf, amplitude.cdf(np.sqrt(x / 10)), atol=1e-6)


def test_correlated_power_decays_as_rho_squared_and_stays_rayleigh():
    power = snrs(lanes=1000, correlation=0.9, snr_db=0)
    assert stats.kstest(power[::60].ravel(), "expon").pvalue > 1e-3
    for lag in (1, 5):
        measured = np.corrcoef(power[lag:].ravel(), power[:-lag].ravel())[0, 1]
        assert measured == pytest.approx(0.9 ** (2 * lag), abs=0.015)


def test_the_agent_sees_the_last_snr_only_under_correlation():
    env = gym.make("MultiPacketHARQ-v0", correlation=0.5, snr_db=10)
    env.reset(seed=0)
    obs, *_, info = env.step([0.0])
    assert obs[4] == pytest.approx(1 - np.exp(-info["snr"] / 10))
    assert env.reset()[0][4] == obs[4]
    assert gym.make("MultiPacketHARQOneBit-v0", correlation=0.5).observation_space.shape == (4,)


@pytest.mark.parametrize(
    ("modulation", "snr_db", "bits"),
    [("16qam", 5.375, 2.061), ("64qam", 10, 3.268), ("64qam", 20, 5.801)],
)
def test_constellations_match_published_values(modulation, snr_db, bits):
    # From the L-HARQ-AMC repository of Mohammed Jabi, good to about 0.003.
    curve = Link(modulation=modulation).parts.input.curve
    assert capacities(np.array([10 ** (snr_db / 10)]), curve)[0] == pytest.approx(bits, abs=3e-3)


@pytest.mark.parametrize(("modulation", "levels"), [("qpsk", 2), ("16qam", 4), ("256qam", 16)])
def test_constellations_match_the_entropy_of_the_output(modulation, levels):
    points = np.arange(1.0 - levels, levels, 2)
    for snr in np.geomspace(0.01, 1e4, 25):
        sent = points * np.sqrt(snr / np.mean(points**2))
        y = np.linspace(sent[0] - 9, sent[-1] + 9, 6001)
        density = stats.norm.pdf(y[:, None] - sent).mean(axis=1)
        bits = 2 * (np.trapezoid(special.entr(density), y) - stats.norm.entropy()) / np.log(2)
        ours = capacities(np.array([snr]), Link(modulation=modulation).parts.input.curve)[0]
        assert ours == pytest.approx(bits, abs=2e-4)


@pytest.mark.parametrize("snr_db", [-30, 0, 16, 60])
def test_ergodic_capacity_matches_the_exponential_integral(snr_db):
    exact = special.hyperu(1, 1, 10 ** (-snr_db / 10)) / np.log(2)
    assert Link(snr_db=snr_db).ergodic_capacity == pytest.approx(exact, rel=1e-4, abs=2e-6)


def test_measured_snrs_are_drawn_as_they_are_unless_snr_db_shifts_them(tmp_path):
    path = tmp_path / "snr.txt"
    path.write_text("0\n10\n10\n20\n")
    values, counts = np.unique(snrs(snr_file=str(path)), return_counts=True)
    assert values.tolist() == [1, 10, 100]
    np.testing.assert_allclose(counts / counts.sum(), [0.25, 0.5, 0.25], atol=0.006)
    assert Link(snr_file=path).snr_db == pytest.approx(10 * np.log10(121 / 4))
    assert snrs(snr_file=path, snr_db=0).mean() == pytest.approx(1, abs=0.02)


def test_a_link_holds_its_measurements_when_the_file_changes_or_goes(tmp_path):
    path = tmp_path / "snr.txt"
    path.write_text("0\n20\n")
    before = Link(snr_file=path, snr_db=10)
    path.write_text("5\n20\n")
    assert Link(snr_file=path, snr_db=10) != before
    path.unlink()
    moved = pickle.loads(pickle.dumps(before)).replace(rate=2.0)
    assert (moved.rate, moved.ergodic_capacity) == (2, before.ergodic_capacity)


def test_a_registered_law_runs_in_the_environment_and_the_solver(monkeypatch):
    monkeypatch.setitem(fading.LAWS, "mine", None)  # so that it is gone after the test
    del fading.LAWS["mine"]
    harq_gym.register_fading("mine", lambda shape: stats.gamma(shape, scale=7))
    mine, nakagami = (
        Link(max_rounds=2, fading=name, fading_shape=2) for name in ("mine", "nakagami")
    )
    best = harq_gym.solve(mine, harq_gym.PAPER_GRID).throughput
    assert best == pytest.approx(harq_gym.solve(nakagami, harq_gym.PAPER_GRID).throughput)
    np.testing.assert_allclose(
        *(snrs(2, 5, fading=n, fading_shape=2) for n in ("mine", "nakagami"))
    )
    with pytest.raises(ValueError, match="name must be"):
        harq_gym.register_fading("rayleigh", stats.gamma)
