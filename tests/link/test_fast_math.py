"""The mathematical functions that the compiled rules use. `test_plain_link.py` has the rules."""

import numpy as np

from harq_gym.link.fast_math import exp2, one_minus_exp
from harq_gym.link.modulation import capacities


def test_capacity_matches_numpy_to_rounding():
    snr = np.geomspace(1e-12, 1e12, 20001)
    np.testing.assert_allclose(capacities(snr, None), np.log2(1 + snr), rtol=1e-15)
    assert capacities(np.array([0.0, 1, 15]), None).tolist() == [0, 1, 4]


def test_the_rayleigh_cdf_matches_numpy_to_rounding():
    x = np.geomspace(1e-14, 1e3, 20001)
    np.testing.assert_allclose(one_minus_exp(x), -np.expm1(-x), rtol=0, atol=5e-16)
    assert one_minus_exp(np.array([0, np.inf])).tolist() == [0, 1]


def test_the_fast_power_of_two_matches_numpys():
    x = np.random.default_rng(0).uniform(-60, 1000, 2000)
    np.testing.assert_allclose([exp2(each) for each in x], np.exp2(x), rtol=1e-15)
    assert [exp2(each) for each in (0.0, 4.0, 1024.0, np.inf)] == [1, 16, np.inf, np.inf]
