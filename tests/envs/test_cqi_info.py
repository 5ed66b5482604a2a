"""`info["cqi"]` and `info["cqi_age"]` tell of the report that the observation shows."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym.link.cqi import CQI_TABLES

ENV_ID = "MultiPacketHARQRateOneBit-v0"
LATE = {"joint": "none", "cqi_table": 2, "doppler": 0.1, "csi_delay": 3, "csi_period": 7}


def cqi_of(snr):
    """The highest CQI whose spectral efficiency the capacity reaches."""
    return np.searchsorted(CQI_TABLES[2], np.log2(1 + np.asarray(snr)), side="right")


def cqi_shown(obs):
    return cqi_of(1.001 * 10 ** ((110 * obs[..., 6] - 40) / 10))


@pytest.mark.parametrize("processes", [1, 3])
def test_the_cqi_is_that_of_the_block_so_many_blocks_ago(processes):
    env = gym.make(ENV_ID, **LATE, harq_processes=processes, max_episode_steps=50)
    _, info = env.reset(seed=0)
    snrs, told = [], []
    for block in range(1100):  # past the SNRs that are drawn at once
        told.append((info["cqi"], info["cqi_age"]))
        *_, truncated, info = env.step(0)
        snrs.append(info["snr"])
        if truncated:
            _, info = env.reset()
        if block == 500:
            env = pickle.loads(pickle.dumps(env))
    assert type(info["cqi"]) is type(info["cqi_age"]) is int
    assert {age for _, age in told} == set(range(3, 10))
    for block, (cqi, age) in list(enumerate(told))[10:]:
        assert cqi == cqi_of(snrs[block - age])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("seed", [0, [0, 1, 2]])
def test_a_vector_tells_of_its_observations_through_resets(mode, seed):
    envs = gym.make_vec(
        ENV_ID, 3, **LATE, csi_bias_spread_db=6, max_episode_steps=9, autoreset_mode=mode
    )
    obs, info = envs.reset(seed=seed)
    for _ in range(300):
        assert np.array_equal(info["cqi"], cqi_shown(obs))
        assert info["_cqi"].all() and info["_cqi_age"].all()
        before = info
        obs, _, _, truncated, info = envs.step(np.zeros(3, int))
        if "final_info" in info:
            assert np.array_equal(info["final_info"]["cqi"], cqi_shown(np.stack(info["final_obs"])))
        is_new = info["cqi_age"] == 3
        if before["_lost"].all() and info["_lost"].all() and not truncated.any():
            assert np.array_equal(is_new, before["cqi_age"] == 9)
            assert np.all(is_new | (info["cqi"] == before["cqi"]))


def test_a_lane_with_its_own_seed_tells_what_a_single_environment_does():
    envs = gym.make_vec(ENV_ID, 2, **LATE, max_episode_steps=5)
    env = gym.make(ENV_ID, **LATE, max_episode_steps=5)
    envs.reset(seed=[3, 4])
    env.reset(seed=4)
    truncated = False
    for _ in range(700):
        of_lanes = envs.step(np.zeros(2, int))[-1]
        if truncated:
            truncated = False
            _, info = env.reset()
        else:
            *_, truncated, info = env.step(0)
        assert (of_lanes["cqi"][1], of_lanes["cqi_age"][1]) == (info["cqi"], info["cqi_age"])


def test_only_a_link_with_a_cqi_table_has_the_keys():
    assert not {"cqi", "cqi_age"} & gym.make(ENV_ID, doppler=0.1).reset(seed=0)[1].keys()
    assert gym.make(ENV_ID, cqi_table=1).reset(seed=0)[1]["cqi_age"] == 0


def test_a_scored_wrapper_may_read_them():
    seen = []

    class Reader(gym.Wrapper):
        def reset(self, **arguments):
            obs, info = self.env.reset(**arguments)
            seen.append(info["cqi"] == cqi_shown(obs))
            return obs, info

        def step(self, action):
            obs, *rest, info = self.env.step(action)
            seen.append(info["cqi"] == cqi_shown(obs) and info["cqi_age"] >= 3)
            return obs, *rest, info

    env = gym.make(ENV_ID, **LATE, harq_processes=2, snr_spread_db=10, max_episode_steps=20)
    harq_gym.simulate(lambda obs: 0, Reader(env), steps=1000, use_regret=False)
    assert len(seen) > 1000 and all(seen)
