"""A scored policy knows only what the transmitter could, whatever its wrappers pass on."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import harq_gym

PROCESSES = 8
# With K=1 an observation shows the ACK of its own process's last block.
LINK = {"joint": "none", "max_rounds": 1, "correlation": 0.95, "harq_processes": PROCESSES}
RATE = "MultiPacketHARQRateOneBit-v0"
make = partial(gym.make, RATE, **LINK)
ACK = make().unwrapped.observation_names.index("ack_head")
HIGH_RATE = 9  # the index of 5 bits, which fails about half the time


class Appends(gym.Wrapper):
    def __init__(self, env, read):
        super().__init__(env)
        self.read = read
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (8,))

    def reset(self, **arguments):
        obs, info = self.env.reset(**arguments)
        return np.append(obs, np.float32(0)), info

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        obs = np.append(obs, np.float32(self.read(self.unwrapped, reward, info)))
        return obs, reward, terminated, truncated, info


class GoesByAck:
    def __init__(self, entry):
        self.entry = entry

    def predict(self, obs, **_):
        return np.where(obs[:, self.entry] > 0, HIGH_RATE, 5), None


def last_reward(env, reward, info):
    return reward


def last_ack(env, reward, info):
    return info["ack_head"]


@pytest.mark.parametrize("read", [last_reward, last_ack])
@pytest.mark.parametrize("beneath", [lambda env: env, harq_gym.DelayFeedback])
def test_a_wrapper_learns_an_outcome_no_sooner_than_the_observation_does(read, beneath):
    env = Appends(beneath(make()), read)
    from_wrapper = harq_gym.simulate(GoesByAck(-1), env, 2000)
    from_observation = harq_gym.simulate(GoesByAck(ACK), env, 2000)
    assert from_wrapper.throughput == from_observation.throughput


@pytest.mark.parametrize(
    ("read", "cause"),
    [
        (lambda env, reward, info: info["snr"], r'reads info\["snr"\]'),
        (lambda env, reward, info: env.hidden().mean_snr_db, "hidden state"),
        (lambda env, reward, info: copy.deepcopy(env).step(0)[1], "copies the link"),
    ],
)
def test_a_wrapper_that_reads_what_no_transmitter_knows_is_refused(read, cause):
    with pytest.raises(harq_gym.InputError, match=cause):
        harq_gym.evaluate(GoesByAck(-1), Appends(make(), read))


def test_a_delayed_reward_comes_with_the_observation_that_shows_its_ack():
    env = harq_gym.DelayFeedback(make(max_episode_steps=30))
    env.reset(seed=0)
    rewards = []
    for _ in range(100):
        obs, reward, _, truncated, info = env.step(HIGH_RATE)
        assert reward == 5 * obs[ACK] == 5 * info["ack_head"]
        rewards.append(reward)
        if truncated:
            env.reset()
    assert any(rewards)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_and_so_it_does_on_a_vector(mode):
    envs = gym.make_vec(RATE, 20, max_episode_steps=12, autoreset_mode=mode, **LINK)
    envs = harq_gym.DelayFeedback(envs)
    envs.reset(seed=0)
    earned = 0
    for step in range(40):
        obs, reward, _, truncated, info = envs.step(np.full(20, HIGH_RATE))
        if "final_obs" in info:
            obs[truncated] = np.stack(info["final_obs"][truncated])
            assert np.array_equal(info["final_info"]["ack_head"][truncated], obs[truncated, ACK])
        assert np.array_equal(reward, 5 * obs[:, ACK])
        assert np.array_equal(info["ack_head"], obs[:, ACK])
        earned += reward.sum()
        if mode == "Disabled":
            envs.reset(options={"reset_mask": truncated | (np.arange(20) == step)})
    assert earned > 0
