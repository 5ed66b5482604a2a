"""Hidden thresholds in the environments."""

import copy
import pickle
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

from harq_gym import Link, fixed_policy, simulate

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"


def run(env, actions):
    """Observations, then each entry of `info`, by step."""
    steps = [env.step(action) for action in actions]
    infos = {key: np.array([step[-1][key] for step in steps]) for key in ("snr", "ack_head")}
    return {"obs": np.array([step[0] for step in steps]), **infos}


def random_actions(*shape):
    return np.random.default_rng(0).uniform(-1, 1, (*shape, 1)).astype(np.float32)


def test_a_packet_keeps_one_normal_threshold_even_when_promoted():
    # Every block carries one bit. A packet is sent behind the head, promoted, and sent alone.
    link = {"fading": "none", "snr_db": 0, "rate": 1.5, "decoding_spread": 1, "max_rounds": 8}
    env, lanes = gym.make_vec(MULTI_BIT, 40_000, **link), 40_000
    env.reset(seed=0)

    def step(mode, p=None):
        return env.step(np.tile(env.unwrapped.encode(mode, p), (lanes, 1)))[-1]

    followed = ~step("1p")["ack_head"]
    shared, dropped, alone = step("ts", 0.25), step("drop"), step("1p")
    followed &= ~shared["ack_head"]
    acks = [shared["ack_next"], dropped["ack_next"], alone["ack_head"]]
    decoded = np.logical_or.accumulate(acks)[:, followed].mean(axis=1)
    np.testing.assert_allclose(decoded, stats.norm(1.5, 1).cdf([0.75, 1.75, 2.75]), atol=0.015)


@dataclass(frozen=True)
class UniformThreshold:
    ami_limit: float = 4.0

    def survival(self, k, ami):
        return np.clip(1 - ami / 4, 0, 1)


@pytest.mark.slow
def test_a_users_decoder_is_simulated_from_its_survival_function():
    # Every block carries one bit, so a packet takes 1, 2, 3 or 4 rounds, each as likely.
    link = Link(fading="none", snr_db=0, rate=2.5, max_rounds=5)
    link = link.with_parts(decoder=UniformThreshold())
    run = simulate(fixed_policy(link, "1p"), link, 50_000, use_regret=False)
    assert run.throughput == pytest.approx(1, abs=0.015)


def test_a_packet_that_is_not_sent_never_decodes():
    env = gym.make_vec(MULTI_BIT, 500, rate=0.5, snr_db=-10, decoding_spread=2)
    env.reset(seed=0)
    for action in random_actions(40, 500):
        info = env.step(action)[-1]
        assert not info["ack_next"][info["mode"] == 0].any()
        assert not info["ack_head"][info["mode"] == 1].any()


def test_one_seed_gives_one_channel_whatever_the_spread():
    runs = []
    for spread in (0, 0.5):
        env = gym.make(MULTI_BIT, decoding_spread=spread)
        env.reset(seed=3)
        runs.append(run(env, random_actions(900)))
    np.testing.assert_array_equal(runs[0]["snr"], runs[1]["snr"])
    assert runs[0]["obs"].max() <= 1 < runs[1]["obs"].max() <= env.observation_space.high[2]
    assert env.observation_space.high[2] == np.float32(6.5 / 4)


def test_a_lane_with_its_own_seed_repeats_the_single_environment():
    arguments, action = {"decoding_spread": 1, "max_episode_steps": 70}, np.float32([0.1])
    vector, single = gym.make_vec(MULTI_BIT, 2, **arguments), gym.make(MULTI_BIT, **arguments)
    vector.reset(seed=[5, 6])
    single.reset(seed=6)
    over = False
    for _ in range(700):
        obs, *_, over, _ = (single.reset()[0], False, None) if over else single.step(action)
        np.testing.assert_array_equal(vector.step(np.tile(action, (2, 1)))[0][1], obs)


@pytest.mark.parametrize("lanes", [None, 3])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_with_the_same_thresholds(clone, lanes):
    make = {"id": MULTI_BIT, "decoding_spread": 1}
    env = gym.make_vec(num_envs=lanes, **make) if lanes else gym.make(**make)
    actions = random_actions(300, lanes) if lanes else random_actions(300)
    env.reset(seed=0)
    run(env, actions[:20])
    twin = clone(env)
    np.testing.assert_array_equal(run(twin, actions)["obs"], run(env, actions)["obs"])


@pytest.mark.parametrize("env_id", [MULTI_BIT, ONE_BIT])
def test_gymnasium_accepts_it(env_id):
    check_env(gym.make(env_id, decoding_spread=0.3).unwrapped)


def test_the_text_picture_keeps_an_ami_above_the_rate_inside_its_bar():
    env = gym.make(MULTI_BIT, decoding_spread=0.8, render_mode="ansi")
    obs, _ = env.reset(seed=0)
    while obs[2] < 1.15:
        obs, *_ = env.step(np.float32([1]))
    head = env.render().splitlines()[-2]
    assert head.index("]") - head.index("[") == 21
    assert "[==========|=" in head
    assert "of ~4" in head


@pytest.mark.parametrize("spread", [-0.1, 4.1, float("nan"), "0.2", None, True])
def test_a_bad_spread_is_refused(spread):
    with pytest.raises(ValueError, match="decoding_spread"):
        Link(decoding_spread=spread)
