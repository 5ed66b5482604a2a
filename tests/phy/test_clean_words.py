"""Noiseless words: the decoder finishes all that it can, and a link warns of the rest."""

import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest

import harq_gym

TOO_SHORT = {"code": "ldpc", "modulation": "64qam", "rate": 5.7, "blocklength": 10}


def make(modulation, rate, blocklength, **more):
    return gym.make(
        "MultiPacketHARQ-v0", code="ldpc", modulation=modulation, rate=rate,
        blocklength=blocklength, snr_db=40, fading="none", **more,
    )  # fmt: skip


def rewards(env, blocks):
    env.reset(seed=0)
    return [env.step(np.ones(1, np.float32))[1] for _ in range(blocks)]


@pytest.mark.parametrize(
    ("modulation", "rate", "blocklength"),
    [("64qam", 5.4, 32), ("64qam", 5.4, 35), ("qpsk", 1.85, 100)],
)
def test_a_short_high_rate_link_earns_its_rate(modulation, rate, blocklength):
    assert rewards(make(modulation, rate, blocklength), 50) == [rate] * 50


@pytest.mark.parametrize(("modulation", "bits_per_symbol"), [("qpsk", 2), ("256qam", 8)])
def test_a_link_warns_if_and_only_if_one_round_is_not_enough(modulation, bits_per_symbol):
    outcomes = []
    for code_rate in (0.2, 0.92, 0.93, 0.94, 0.95):
        rate = code_rate * bits_per_symbol
        for bits in (*range(40, 210, 7), 292, 300):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                env = make(modulation, rate, round(bits / rate + 0.5))
            outcomes.append((bool(caught), rewards(env, 6) == [rate] * 6))
    assert set(outcomes) == {(True, False), (False, True)}


@pytest.mark.parametrize(
    "make_env",
    [
        lambda: gym.make("MultiPacketHARQ-v0", **TOO_SHORT),
        lambda: gym.make("MultiPacketHARQOneBit-v0", **TOO_SHORT),
        lambda: gym.make_vec("MultiPacketHARQ-v0", 3, **TOO_SHORT),
    ],
)
def test_the_warning_comes_once_for_each_link(make_env):
    for _ in range(2):
        with pytest.warns(UserWarning, match="blocklength=10 cannot decode in one round") as caught:
            env = make_env()
            env.reset(seed=0)
            env.step(env.action_space.sample())
        assert len(caught) == 1


def test_a_changed_link_warns_too():
    link = harq_gym.Link(**TOO_SHORT | {"rate": 4})
    with pytest.warns(UserWarning, match="one round"):
        link.replace(rate=5.7)


def test_making_a_link_loads_no_compiler():
    program = f"import sys, harq_gym; harq_gym.Link(**{TOO_SHORT})"
    subprocess.run(
        [sys.executable, "-c", f"{program}; sys.exit('numba' in sys.modules)"], check=True
    )
