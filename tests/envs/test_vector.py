import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import RecordEpisodeStatistics

import harq_gym
from harq_gym.envs import Lanes, Task

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
pytestmark = pytest.mark.filterwarnings("error")


def assert_same_info(ours, theirs):
    for key, values in theirs.items():
        if key == "final_info":
            assert_same_info(ours[key], values)
        elif "final_info" not in theirs or key.endswith("final_obs"):  # theirs is then the reset's
            assert all(np.array_equal(a, b) for a, b in zip(ours[key], values, strict=True)), key


@pytest.mark.slow_except(
    "MultiPacketHARQ-v0-arguments0-AutoresetMode.NEXT_STEP",
    "MultiPacketHARQ-v0-arguments1-AutoresetMode.NEXT_STEP",
    "MultiPacketHARQOneBit-v0-arguments2-AutoresetMode.NEXT_STEP",
    "MultiPacketHARQOneBit-v0-arguments2-AutoresetMode.SAME_STEP",
    "MultiPacketHARQOneBit-v0-arguments3-AutoresetMode.NEXT_STEP",
    "MultiPacketHARQRateOneBit-v0-arguments6-AutoresetMode.NEXT_STEP",
)
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (MULTI_BIT, {"joint": "both", "loss_penalty": 1}),
        (MULTI_BIT, {"actions": "scores", "joint": "sc", "correlation": 0.8, "feedback_bits": 3}),
        (ONE_BIT, {"actions": "discrete", "history": 2, "modulation": "64qam"}),
        (ONE_BIT, {"fading": "rician", "fading_shape": 3}),
        (MULTI_BIT, {"snr_spread_db": 8, "show_snr": True, "correlation": 0.5}),
        ("MultiPacketHARQRate-v0", {"max_rounds": 3, "decoding_spread": 0.2}),
        ("MultiPacketHARQRateOneBit-v0", {"history": 1, "snr_spread_db": 4}),
    ],
)
def test_it_agrees_with_gymnasiums_own_vector_of_single_environments(env_id, arguments, mode):
    lanes, arguments = 9, {**arguments, "snr_db": 12, "max_episode_steps": 40}
    ours = gym.make_vec(env_id, lanes, autoreset_mode=mode, **arguments)
    theirs = gym.make_vec(env_id, lanes, "sync", {"autoreset_mode": mode}, **arguments)
    seeds = list(range(lanes))
    np.testing.assert_array_equal(ours.reset(seed=seeds)[0], theirs.reset(seed=seeds)[0])
    ours.action_space.seed(0)
    for step in range(300):
        actions = ours.action_space.sample()
        (*results, info), (*expected, expected_info) = ours.step(actions), theirs.step(actions)
        assert data_equivalence(results, expected, exact=True)
        if info["_snr"].all():  # not so in a step that only resets
            assert_same_info(info, expected_info)
        mask = results[3] | ((np.arange(lanes) == 2) & (step == 11))
        if mode is AutoresetMode.DISABLED and mask.any():
            observations = (env.reset(options={"reset_mask": mask})[0] for env in (ours, theirs))
            np.testing.assert_array_equal(*observations)


def test_next_step_autoreset_spends_one_empty_step():
    env = RecordEpisodeStatistics(gym.make_vec(MULTI_BIT, 4, max_episode_steps=3, snr_db=40))
    env.reset(seed=0)
    steps = [env.step(np.ones((4, 1))) for _ in range(8)]
    assert [step[3].all() for step in steps] == [False, False, True, False] * 2
    obs, reward, *_, info = steps[3]
    assert not (obs.any() or reward.any() or info["_snr"].any())
    assert steps[6][4]["episode"]["r"].tolist() == [12] * 4


def test_the_autoreset_mode_belongs_to_the_instance():
    modes = [gym.make_vec(MULTI_BIT, 2, autoreset_mode=mode.value) for mode in AutoresetMode]
    assert [env.metadata["autoreset_mode"] for env in modes] == list(AutoresetMode)


def test_without_autoreset_a_truncated_lane_must_be_reset():
    env = gym.make_vec(MULTI_BIT, 2, max_episode_steps=1, autoreset_mode=AutoresetMode.DISABLED)
    env.reset(seed=0)
    env.step(np.ones((2, 1)))
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.ones((2, 1)))


@pytest.mark.parametrize(
    ("arguments", "first"),
    [({}, 999), ({"max_episode_steps": None}, None), ({"max_episode_steps": -1}, None)],
)
def test_the_time_limit_comes_from_make_vec(arguments, first):
    env = gym.make_vec(MULTI_BIT, 2, **arguments)
    env.reset(seed=0)
    truncations = [step for step in range(1100) if env.step(np.ones((2, 1)))[3].any()]
    assert next(iter(truncations), None) == first


def test_one_lane_repeats_the_single_environment_and_seeds_share_no_channel():
    single, vector = gym.make(MULTI_BIT), gym.make_vec(MULTI_BIT, 1)
    single.reset(seed=5)
    vector.reset(seed=5)
    assert single.step([0.0])[4]["snr"] == vector.step([[0.0]])[4]["snr"][0]
    many, channels = gym.make_vec(MULTI_BIT, 8), []
    for seed in (0, 1, 0):
        many.reset(seed=seed)
        channels.append(set(many.step(np.zeros((8, 1)))[4]["snr"]))
    assert channels[0] == channels[2]
    assert not channels[0] & channels[1]


def test_results_are_fresh_and_neither_a_copy_nor_a_bad_action_disturbs_the_run():
    env, actions = gym.make_vec(ONE_BIT, 4, history=1, snr_db=8), np.zeros((4, 1), np.float32)
    env.reset(seed=0)
    obs, reward, *_, info = env.step(actions)
    twin = pickle.loads(pickle.dumps(env))
    for array in (obs, reward, *info.values()):
        array[:] = 0
    for bad in (np.float32([[0], [0], [0], [np.nan]]), actions[:3], actions[:, 0]):
        with pytest.raises(ValueError, match="action must"):
            env.step(bad)
    for _ in range(20):
        result = env.step(actions)
        kept = copy.deepcopy(result)
        assert data_equivalence(result, twin.step(actions), exact=True)
        env.step(actions), twin.step(actions)
        assert data_equivalence(result, kept, exact=True)


def test_each_lane_renders_as_its_single_environment_would():
    vector, single = (
        gym.make_vec(MULTI_BIT, 2, render_mode="ansi"),
        gym.make(MULTI_BIT, render_mode="ansi"),
    )
    vector.reset(seed=[0, 1])
    single.reset(seed=1)
    for _ in range(30):
        vector.step(np.zeros((2, 1)))
        single.step([0.0])
    assert vector.render()[1] == single.render()


@pytest.mark.slow
def test_spawned_workers_find_the_environment():
    env = gym.make_vec(f"harq_gym:{MULTI_BIT}", 2, "async", {"context": "spawn"})
    native = gym.make_vec(MULTI_BIT, 2)
    env.reset(seed=0)
    native.reset(seed=[0, 1])
    actions = np.zeros((2, 1), np.float32)
    np.testing.assert_array_equal(env.step(actions)[4]["snr"], native.step(actions)[4]["snr"])
    assert harq_gym.conventional_policy(env).predict(np.zeros(4))[0] == 1
    env.close()


@pytest.mark.parametrize(
    ("name", "value"),
    [("num_envs", 0), ("num_envs", 10**9), ("max_episode_steps", 0), ("autoreset_mode", "later")],
)
def test_bad_arguments_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        gym.make_vec(MULTI_BIT, **{name: value})


def test_parameters_may_differ_from_lane_to_lane():
    links = [{"rate": 4, "max_rounds": 2}, {"rate": 2.5, "max_rounds": 3, "loss_penalty": 1}]
    rngs = [np.random.default_rng(seed) for seed in (0, 1)]
    lanes = Lanes(Task(harq_gym.Link(snr_db=5)), rngs, 2)
    singles = [gym.make(MULTI_BIT, snr_db=5, **link) for link in links]
    for lane, single in enumerate(singles):
        single.reset(seed=lane)
        for row, value in zip(lanes.parameters, single.unwrapped.task.parameters, strict=True):
            row[lane] = value[0]
    lanes.restart()
    for _ in range(50):
        obs, rewards, _ = lanes.step(np.zeros((2, 1)))
        expected = [single.step([0.0]) for single in singles]
        np.testing.assert_array_equal(obs, [step[0] for step in expected])
        assert rewards.tolist() == [step[1] for step in expected]
