"""The compiled rules against a plain restatement that keeps a queue of packets."""

import math

import gymnasium as gym
import numpy as np
import pytest

from harq_gym.link.fast_math import exp2, one_minus_exp
from harq_gym.link.modulation import capacities

ONE_PACKET, DROP, TS, SC = range(4)


def C(snr):
    return math.log2(1 + snr)


def send(queue, mode, p, snr, R, K):
    """`queue` holds [rounds, AMI] of each pending packet. Returns both ACKs and the losses."""
    if not queue:
        mode = ONE_PACKET
    head, following = [*queue, [0, 0.0], [0, 0.0]][:2]
    if mode != DROP:
        head[0] += 1
        head[1] += [C(snr), None, p * C(snr), C(p * snr / (1 + (1 - p) * snr))][mode]
    if mode != ONE_PACKET:
        jamming = 0 if head[1] > R else p * snr
        following[0] += 1
        following[1] += [None, C(snr), (1 - p) * C(snr), C((1 - p) * snr / (1 + jamming))][mode]
    lost = head[1] <= R and (mode == DROP or head[0] == K)
    queue[:] = [x for x in [head, following][lost:] if x[0] and x[1] <= R]
    return head[1] > R, following[1] > R, int(lost)


@pytest.mark.slow_except("0", "1", "2", "3", "10", "11")
@pytest.mark.parametrize("seed", range(12))
def test_random_links_follow_the_rules_and_conserve_packets(seed):
    rng = np.random.default_rng(seed)
    R, K, penalty = rng.uniform(0.5, 8), int(rng.integers(1, 7)), float(rng.choice([0, 2.5]))
    env = gym.make(
        "MultiPacketHARQ-v0", rate=R, max_rounds=K, snr_db=3 * R + rng.uniform(-6, 6),
        joint="both", loss_penalty=penalty, max_episode_steps=-1,
    )  # fmt: skip
    env.reset(seed=seed)
    queue, started, finished = [], 0, 0
    for _ in range(1500):
        action = rng.uniform(-1.1, 1.1, 2).astype(np.float32)
        mode, p = env.unwrapped.decode(action) if queue else (ONE_PACKET, 1.0)
        started += not queue or (len(queue) == 1 and mode != ONE_PACKET)
        obs, reward, _, _, info = env.step(action)
        ack_head, ack_next, lost = send(queue, mode, p, info["snr"], R, K)
        finished += info["ack_head"] + info["ack_next"] + info["lost"]

        (k1, I1), (k2, I2) = [*queue, [0, 0], [0, 0]][:2]
        np.testing.assert_allclose(obs, [k1 / K, k2 / K, I1 / R, I2 / R], atol=1e-7)
        assert reward == pytest.approx(R * (ack_head + ack_next) - penalty * lost)
        applied = {"mode": mode, "p": p, "ack_head": ack_head, "ack_next": ack_next, "lost": lost}
        assert info == {"snr": info["snr"], **applied}
    assert started == finished + len(queue)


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
