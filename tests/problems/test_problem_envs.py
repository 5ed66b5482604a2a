"""A problem's environments, as Gymnasium and Stable-Baselines3 expect them."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3.common.env_checker import check_env as check_env_of_sb3

import harq_gym
from harq_gym import Continuous, Counted, InputError
from harq_gym.problems import AgeOfInformation, PaperLink


class Queue(harq_gym.Problem):
    """It has an array, several counted actions, several random inputs, and a hidden variable."""

    def __init__(self):
        self.state = {"waiting": Counted(0, 1, size=3), "fade": Continuous(0, 1, start=0.5)}
        self.actions = {"serve": Counted(0, 2), "tries": Counted(1, 2)}
        self.noise = {"arrives": stats.bernoulli(0.4), "fade": stats.uniform()}
        self.observed = ["waiting"]

    def step(self, state, action, noise):
        served = state.waiting[action.serve] and state.fade * action.tries > 0.5
        state.waiting[action.serve] -= served
        for place in (2, 1):
            state.waiting[place] = state.waiting[place - 1]
        state.waiting[0] = noise.arrives
        state.fade = noise.fade
        return served, action.tries


PROBLEMS = {"link": PaperLink(max_rounds=2), "age": AgeOfInformation([0.5, 0.25]), "queue": Queue()}
each_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def played(env, actions):
    return [
        (obs.tolist(), np.asarray(reward).tolist()) for obs, reward, *_ in map(env.step, actions)
    ]


def some_actions(env, count):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(count)]


@each_problem
def test_both_checkers_pass_without_a_warning(problem):
    with warnings.catch_warnings(action="error"):
        check_env(problem.make_env().unwrapped)
        check_env_of_sb3(problem.make_env())


@pytest.mark.parametrize("max_rounds, joint", [(2, "ts"), (3, "sc"), (4, "ts"), (4, "sc")])
@pytest.mark.slow_except("2-ts", "4-sc")
def test_the_papers_link_is_the_environment_block_for_block(max_rounds, joint):
    link = {"snr_db": 11, "rate": 4, "max_rounds": max_rounds, "joint": joint}
    ours = PaperLink(**link).make_env()
    theirs = gym.make("MultiPacketHARQ-v0", actions="scores", **link)
    assert ours.action_space == theirs.action_space
    assert ours.unwrapped.observation_names == theirs.unwrapped.observation_names
    ours.reset(seed=5)
    theirs.reset(seed=5)
    for action in some_actions(ours, 3000):
        obs, reward, _, truncated, info = ours.step(action)
        their_obs, their_reward, _, their_end, their_info = theirs.step(action)
        assert (reward, truncated, info["cost"]) == (their_reward, their_end, their_info["lost"])
        np.testing.assert_allclose(obs, their_obs, atol=1e-6)


@each_problem
def test_each_lane_with_a_seed_repeats_the_single_environment(problem):
    vector = problem.make_env(lanes=2, max_episode_steps=150)
    actions = some_actions(vector, 400)
    vector.reset(seed=[3, 4])
    steps = [vector.step(action) for action in actions]
    single = problem.make_env(max_episode_steps=150)
    single.reset(seed=4)
    has_ended = False
    for action, (obs, rewards, _, _, info) in zip(actions, steps, strict=True):
        if has_ended:
            expected = single.reset()[0], 0.0, False, False, {"cost": 0.0}
        else:
            expected = single.step(action[1])
        has_ended = expected[3]
        assert (obs[1].tolist(), rewards[1]) == (expected[0].tolist(), expected[1])
        assert info["cost"][1] == expected[4]["cost"]


@each_problem
@pytest.mark.parametrize("lanes", [None, 3])
@pytest.mark.slow
def test_a_copy_or_a_pickle_goes_on_as_the_original_does(problem, lanes):
    env = problem.make_env(lanes)
    env.reset(seed=1)
    actions = some_actions(env, 1100)
    played(env, actions[:30])
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = played(env, actions[30:])
    assert all(played(twin, actions[30:]) == expected for twin in twins)


def test_actions_and_observations_have_names():
    env = PaperLink(max_rounds=2).make_env().unwrapped
    assert env.decode(env.encode(mode=2, p=0.25)) == {"mode": 2, "p": 0.25}
    assert env.read([0.5, 0, 0.75, 0])["ami_head"] == 3
    queue = Queue().make_env().unwrapped
    assert queue.observation_names == ("waiting_0", "waiting_1", "waiting_2")
    assert queue.read([0, 1, 1]) == {"waiting": [0, 1, 1]}
    assert queue.encode(serve=2, tries=2).tolist() == [2, 1]
    with pytest.raises(InputError, match="p must be a number from 0 to 1"):
        env.encode(p=2)
    with pytest.raises(InputError, match="no action 'power'"):
        env.encode(power=1)


@pytest.mark.parametrize("bad", [np.nan, 0.5, [1], "send"])
def test_a_bad_action_is_refused_and_changes_nothing(bad):
    env = AgeOfInformation([0.5, 0.25]).make_env()
    env.reset(seed=0)
    expected = played(env, [1] * 20)
    env.reset(seed=0)
    with pytest.raises(InputError, match="action must"):
        env.step(bad)
    assert played(env, [1] * 20) == expected


@pytest.mark.slow
def test_an_environment_keeps_the_values_that_it_was_made_with():
    problem = AgeOfInformation([0.0])
    env = problem.make_env()
    problem.fails[0] = 1.0
    for each, ages in ((env, [1, 1, 1]), (problem.make_env(), [1, 2, 3])):
        each.reset(seed=0)
        assert [-each.step(1)[1] for _ in ages] == ages
