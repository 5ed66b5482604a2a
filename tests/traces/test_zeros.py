"""Zeros that stand for no reading are warned of, and those that are readings are not."""

import warnings

import numpy as np
import pytest

from harq_gym import Link
from harq_gym.traces import read_snr_series

IDLE = [0, 0, 33.1, 0, 34.6, 0, 0, 32.4, 0, 0]


def rayleigh_db(mean_db, size, seed=0):
    return mean_db + 10 * np.log10(np.random.default_rng(seed).exponential(size=size))


def idle_every(period, snrs):
    return np.where(np.arange(len(snrs)) % period, snrs, 0)


def warning(snrs, unit=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_snr_series(snrs, unit=unit)
    return "".join(str(item.message) for item in caught)


@pytest.mark.parametrize("argument", ["snr_file", "snr_trace"])
@pytest.mark.parametrize("as_file", [True, False])
def test_idle_zeros_are_kept_with_their_share_and_the_way_out(argument, as_file, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("ul_sinr\n" + "\n".join(map(str, IDLE)))
    expected = r"7 of 10 values \(70%\) are exactly 0.* 28.24 dB, and 33.47 without.* write NaN"
    with pytest.warns(UserWarning, match=expected):
        link = Link(**{argument: path if as_file else IDLE})
    assert link.snr_db == pytest.approx(28.24, abs=0.005)


@pytest.mark.parametrize(
    ("snrs", "share"),
    [
        (idle_every(4, rayleigh_db(5, 400)), "(25%)"),
        (idle_every(50, rayleigh_db(5, 400)), "(2%)"),
        (idle_every(4, rayleigh_db(30, 400).round()), "(25%)"),
        (idle_every(3, rayleigh_db(8, 600).round()), "exactly 0"),
        (idle_every(5, rayleigh_db(-20, 400)), "(20%)"),
        ([0] * 30 + list(rayleigh_db(15, 70)), "(30%)"),
        ([31, 33, 0, 32, 30], "(20%)"),
        ([0, np.nan, 0, 21.5, 0, 0], "4 of 5 values (80%)"),
    ],
)
def test_zeros_that_stand_out_are_warned_of(snrs, share):
    assert share in warning(snrs)


@pytest.mark.parametrize("to_steps", [np.round, np.trunc, lambda snrs: 3 * np.round(snrs / 3)])
@pytest.mark.parametrize("size", [20, 200, 5000])
def test_a_log_in_whole_db_that_passes_through_zero_is_not(to_steps, size):
    for seed, mean_db in enumerate(range(-5, 20)):
        assert "exactly 0" not in warning(to_steps(rayleigh_db(mean_db, size, seed)))


@pytest.mark.parametrize(
    "snrs",
    [
        [4, 3, 2, 1, *[0] * 40, -1, -2, -1, 0, 0, 1, 3],
        np.repeat([0, 10, 20], 50),
        [0, 20],
        range(0, 31, 5),
    ],
)
def test_a_rest_at_zero_and_a_sweep_from_it_are_not(snrs):
    assert warning(snrs) == ""


def test_a_linear_zero_gets_its_share_and_a_linear_one_is_no_zero():
    assert "2 of 8 values (25%)" in warning([0, 9, 0, 8, 7, 9, 6, 5], "linear")
    assert warning([1, 1, 900, 1, 1, 800, 1, 700, 1], "linear") == ""
