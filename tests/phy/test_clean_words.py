"""Noiseless words: the decoder never gives up on one that it can finish."""

import gymnasium as gym
import numpy as np
import pytest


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
