import copy
import pickle
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

import harq_gym
from harq_agents import make_vec_env
from harq_gym.interop import task_of

ENV_ID = "MultiPacketHARQ-v0"


def halves(lanes):
    return np.zeros((lanes, 1), np.float32)


def snrs(env, steps=20):
    env.reset()
    rows = []
    for _ in range(steps):
        env.step(halves(env.num_envs))
        rows.append(env.last_info["snr"])
    return np.array(rows)


@pytest.mark.parametrize("env_id", [ENV_ID, "MultiPacketHARQOneBit-v0"])
def test_steps_match_the_native_environment(env_id):
    adapter, native = make_vec_env(env_id, 8, seed=3), gym.make_vec(env_id, 8)
    np.testing.assert_array_equal(adapter.reset(), native.reset(seed=3)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 8, 1)).astype(np.float32):
        obs, rewards, dones, _ = adapter.step(actions)
        native_obs, native_rewards, *_ = native.step(actions)
        np.testing.assert_array_equal(obs, native_obs)
        np.testing.assert_array_equal(rewards, native_rewards)
        assert not dones.any()


def test_truncation_gives_what_bootstrapping_and_episode_statistics_need():
    env = make_vec_env(ENV_ID, 16, seed=0, snr_db=8, max_episode_steps=5)
    endless = make_vec_env(ENV_ID, 16, seed=0, snr_db=8, max_episode_steps=-1)
    env.reset(), endless.reset()
    last_obs = [endless.step(halves(16))[0] for _ in range(5)][-1]
    for episode in range(2):
        steps = [env.step(halves(16)) for _ in range(5)]
        obs, _, dones, infos = steps[-1]
        assert dones.all() and not obs.any()
        assert not any(info for step in steps[:-1] for info in step[3])
        assert all(info["TimeLimit.truncated"] and info["episode"]["l"] == 5 for info in infos)
        assert [info["episode"]["r"] for info in infos] == list(sum(step[1] for step in steps))
        if episode == 0:
            assert last_obs.any()
            np.testing.assert_array_equal([i["terminal_observation"] for i in infos], last_obs)


def test_the_caller_may_keep_and_edit_what_a_step_returns():
    env = make_vec_env(ENV_ID, 4, seed=0, max_episode_steps=2)
    env.reset()
    first = env.step(halves(4))
    delivered = first[1].copy()
    first[1][:] += 100  # as PPO does when it bootstraps
    second = env.step(halves(4))
    assert not any(np.shares_memory(a, b) for a, b in zip(first[:3], second[:3], strict=True))
    assert [info["episode"]["r"] for info in second[3]] == list(delivered + second[1])


def test_a_seed_repeats_and_neighbouring_seeds_share_no_channel():
    env = make_vec_env(ENV_ID, 4, seed=0)
    first, unseeded_reset = snrs(env), snrs(env)
    env.seed(0)
    np.testing.assert_array_equal(snrs(env), first)
    assert not np.isin(unseeded_reset, first).any()
    assert not np.isin(snrs(make_vec_env(ENV_ID, 4, seed=1)), first).any()


def test_an_ordinary_step_runs_no_python_per_lane():
    def lines_run(lanes):
        env, events = make_vec_env(ENV_ID, lanes, seed=0), []
        env.reset(), env.step(halves(lanes))

        def trace(frame, event, _):
            events.append(event)
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            env.step(halves(lanes))
        finally:
            sys.settrace(previous)
        return len(events)

    assert lines_run(2) == lines_run(500)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(clone):
    env = make_vec_env(ENV_ID, 4, seed=0)
    snrs(env, 3)
    twin = clone(env)
    for _ in range(10):
        np.testing.assert_array_equal(env.step(halves(4))[0], twin.step(halves(4))[0])


@pytest.mark.filterwarnings("error")
def test_sb3_evaluates_a_baseline_at_its_true_throughput():
    env = make_vec_env(ENV_ID, 64, seed=0, max_rounds=2)
    mean_return, _ = evaluate_policy(harq_gym.conventional_policy(env), env, n_eval_episodes=64)
    assert mean_return / 1000 == pytest.approx(2.9953, abs=0.03)  # four standard errors


@pytest.mark.filterwarnings("error")
def test_sb3_learns_through_its_own_wrappers():
    env = VecNormalize(make_vec_env(ENV_ID, 4, max_episode_steps=6, max_rounds=3))
    assert task_of(env).link.max_rounds == 3
    model = PPO("MlpPolicy", VecFrameStack(env, 2), n_steps=16, n_epochs=1, seed=0).learn(64)
    assert [episode["l"] for episode in model.ep_info_buffer] == [6] * 8


def test_lanes_render_and_encode():
    env = make_vec_env(ENV_ID, 2, seed=0, render_mode="rgb_array")
    snrs(env, 3)
    assert env.render().shape[2] == 3
    assert env.env_method("decode", np.array([-1.0]), indices=[1]) == [(1, 0.0)]


def test_bad_arguments_are_refused_by_name():
    with pytest.raises(ValueError, match="lanes must be"):
        make_vec_env(ENV_ID, 0)
    with pytest.raises(ValueError, match="seed must be"):
        make_vec_env(ENV_ID, 2, seed=-1)
    with pytest.raises(AttributeError, match="snr_db cannot be set"):
        make_vec_env(ENV_ID, 2).set_attr("snr_db", 3)


@pytest.mark.slow
def test_sb3s_own_subprocesses_see_the_same_channels_under_spawn():
    env = SubprocVecEnv([partial(gym.make, f"harq_gym:{ENV_ID}")] * 2, start_method="spawn")
    try:
        env.seed(3)
        env.reset()
        seen = [info["snr"] for info in env.step(halves(2))[3]]
        assert task_of(env).link == harq_gym.Link()
    finally:
        env.close()
    native = gym.make_vec(ENV_ID, 2)
    native.reset(seed=[3, 4])
    assert seen == native.step(halves(2))[4]["snr"].tolist()
