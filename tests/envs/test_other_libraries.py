"""What other libraries, and their users, do to an environment."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import harq_gym
from harq_agents import make_vec_env
from harq_gym.envs.single import MultiPacketHARQEnv, MultiPacketHARQOneBitEnv
from harq_gym.interop import stack_of

MULTI_BIT, ONE_BIT = IDS = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"


def observations(env):
    env.reset(seed=np.int64(0))
    return [env.step([0.0])[0].tolist() for _ in range(20)]


def test_numpy_scalars_and_whole_floats_mean_their_values():
    plain = {"feedback_bits": 8, "max_rounds": 2, "snr_db": 9, "show_snr": True}
    narrow = {"feedback_bits": np.uint8(8), "max_rounds": 2.0, "snr_db": np.array(9, np.int8)}
    env = gym.make(MULTI_BIT, show_snr=np.True_, **narrow)
    assert observations(env) == observations(gym.make(MULTI_BIT, **plain))
    assert gym.make(ONE_BIT, history=np.uint8(64)).observation_space.shape == (260,)
    assert harq_gym.Grid(np.uint8(200), 30.0) == harq_gym.Grid(200, 30)
    link = harq_gym.Link(max_rounds=2)
    policy = harq_gym.fixed_policy(link, np.int8(2), np.float32(0.5))
    assert harq_gym.simulate(policy, link, 1e3, np.uint8(1)) == harq_gym.simulate(
        policy, link, 1000, 1
    )
    assert harq_gym.solve(link, harq_gym.Grid(np.uint8(200), np.uint8(255))).throughput > 3.4


def test_rllib_passes_one_dictionary():
    env = MultiPacketHARQOneBitEnv({"snr_db": 5, "history": 1})
    assert (env.link.snr_db, env.observation_space.shape) == (5, (8,))


def test_torchrl_knows_an_unknown_argument_by_pythons_own_words():
    for make in (gym.make, partial(gym.make_vec, num_envs=2)):
        with pytest.raises(TypeError, match="got an unexpected keyword argument 'frameskip'"):
            make(MULTI_BIT, frameskip=1)


@pytest.mark.parametrize("wrap", [lambda env: env, harq_gym.RecordRegret])
@pytest.mark.parametrize("make", [gym.make, partial(gym.make_vec, num_envs=2)])
def test_minari_gets_the_same_info_from_reset_and_step(make, wrap):
    env = wrap(make(MULTI_BIT, max_rounds=2))
    infos = env.reset(seed=0)[1], env.step(env.action_space.sample())[4]
    first, second = ({k: np.asarray(v).dtype for k, v in info.items()} for info in infos)
    assert first == second


def test_what_a_wrapper_writes_into_one_info_shows_in_no_other():
    env, actions = make_vec_env(MULTI_BIT, 2), np.zeros((2, 1), np.float32)
    env.reset()
    infos = env.step(actions)[3]
    infos[0]["note"] = 1
    assert infos[1] == {} and env.step(actions)[3] == [{}, {}]


@pytest.mark.parametrize(
    "change",
    [
        lambda: setattr(gym.make(MULTI_BIT).unwrapped, "snr_db", 5),
        lambda: setattr(gym.make(MULTI_BIT).unwrapped.link, "snr_db", 5),
        lambda: setattr(gym.make(MULTI_BIT).unwrapped, "link", harq_gym.Link(snr_db=5)),
        lambda: setattr(gym.make_vec(MULTI_BIT, 2), "rate", 2),
        lambda: gym.make(MULTI_BIT).set_wrapper_attr("rate", 2),
        lambda: gym.make_vec(MULTI_BIT, 2, "sync").set_attr("snr_db", 5),
        lambda: DummyVecEnv([MultiPacketHARQEnv]).set_attr("max_rounds", 2),
    ],
)
def test_an_argument_cannot_be_changed_in_silence(change):
    with pytest.raises(AttributeError):
        change()


def test_an_argument_set_on_a_wrapper_is_refused_when_the_link_is_solved():
    env, vector = gym.make(MULTI_BIT), DummyVecEnv([lambda: Monitor(gym.make(MULTI_BIT))])
    env.snr_db = 5
    vector.set_attr("snr_db", 5)
    for changed in (env, vector):
        with pytest.raises(harq_gym.InputError, match=r"snr_db cannot be set to 5.*options"):
            harq_gym.solve(changed)


def test_a_users_own_classes_keep_their_attributes():
    class Keeping(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.history, self.rate = [], 0.1

    class Subclass(MultiPacketHARQEnv):
        def __init__(self):
            super().__init__()
            self.history = [1]

    assert Keeping(Subclass()).reset()[0].shape == (4,)
    assert (Subclass().history, Subclass().rate) == ([1], 4)


def test_a_long_history_keeps_baselines_exact_and_too_many_such_lanes_are_refused():
    env = gym.make(ONE_BIT, history=64, max_rounds=3)
    policy = harq_gym.fixed_policy(env, "ts", 0.4)
    score = harq_gym.evaluate(policy, env)
    assert score.exact
    assert score.throughput == harq_gym.evaluate(policy, gym.make(ONE_BIT, max_rounds=3)).throughput
    with pytest.raises(harq_gym.InputError, match=r"num_envs=1048576 with history=64"):
        gym.make_vec(ONE_BIT, 2**20, history=64)


def test_rl_zoo_puts_a_time_limit_of_its_own_in_gymnasiums_place(monkeypatch):
    class PatchedTimeLimit(gym.wrappers.TimeLimit):
        __module__ = "rl_zoo3.gym_patches"

        def step(self, action):
            return super().step(action)

    before = gym.make(MULTI_BIT, max_rounds=2, max_episode_steps=7)
    monkeypatch.setattr(gym.wrappers, "TimeLimit", PatchedTimeLimit)
    assert stack_of(before).time_limit == 7
    assert stack_of(PatchedTimeLimit(MultiPacketHARQEnv(), 1000)).is_bare


def test_rl_zoos_wrappers_write_their_space_into_the_env_beneath():
    class Doubled(gym.ObservationWrapper):
        def __init__(self, env):
            env.observation_space = gym.spaces.Box(0, 1, (8,))
            super().__init__(env)

        def observation(self, obs):
            return np.tile(obs, 2)

    env = VecNormalize(DummyVecEnv([lambda: Doubled(gym.make(MULTI_BIT, max_rounds=2))] * 8))
    assert harq_gym.evaluate(lambda obs: [1.0], env).throughput == pytest.approx(2.9953, abs=1e-4)
