"""No accident gets a learner free blocks, hidden facts, or a score that is not its policy's."""

import copy
import multiprocessing
import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

import harq_gym
from harq_gym import InputError
from harq_train.benchmark import run_trial

TASK = "harq/k2-sc-16db-v0"
ONE_PACKET = np.ones(1, np.float32)
CONVENTIONAL = 2.9953


def always_1p(obs):
    return ONE_PACKET


def send(env, steps):
    lanes = getattr(env, "num_envs", None)
    env.reset()
    for _ in range(steps):
        env.step(np.ones((lanes, 1), np.float32) if lanes else ONE_PACKET)


def trial_on(way_in, steps, blocks=12):
    def learner(trial):
        send(way_in(trial), steps)
        return always_1p

    return run_trial(learner, TASK, blocks=blocks)


CHARGED = {
    "unwrapped": lambda trial: trial.make_env().unwrapped,
    "the env beneath": lambda trial: trial.make_env().env,
    "a vector unwrapped": lambda trial: trial.make_env(1).unwrapped,
    "a deep copy": lambda trial: copy.deepcopy(trial.make_env()),
    "a deep copy of a vector": lambda trial: copy.deepcopy(trial.make_env(1)),
    "a shallow copy": lambda trial: copy.copy(trial.make_env().unwrapped),
    "a copy of the trial": lambda trial: copy.deepcopy(trial).make_env(),
    "the spec": lambda trial: trial.make_env().spec.make(),
    "a vector's spec": lambda trial: gym.make_vec(trial.make_env(1).spec),
}


@pytest.mark.parametrize("way", CHARGED)
def test_every_block_is_charged(way):
    def learner(trial):
        env = CHARGED[way](trial)
        with pytest.raises(InputError, match="past its budget: 2 of 2 blocks"):
            send(env, steps=3)
        return always_1p, env

    assert run_trial(learner, TASK, blocks=2)["blocks_used"] == 2


def remade(env):
    return gym.make(env.spec.id, **env.spec.kwargs)


REFUSED = {
    "a pickle": (lambda trial: pickle.loads(pickle.dumps(trial.make_env())), "from a pickle"),
    "workers": (lambda trial: SubprocVecEnv([trial.make_env], "spawn"), "another process"),
    "the task's id": (lambda trial: gym.make_vec(TASK, 2), "would not be charged"),
    "the spec's arguments": (lambda trial: remade(trial.make_env()), "would not be charged"),
    "another channel": (lambda trial: trial.make_env().spec.make(snr_db=30), "may choose only"),
    "a score": (lambda trial: harq_gym.evaluate(always_1p, trial.make_env()), "cannot score"),
    "a simulation of the link": (
        lambda trial: harq_gym.simulate(always_1p, trial.make_env().unwrapped.link),
        "cannot score",
    ),
    "the state": (lambda trial: trial.make_env(2).unwrapped.hidden(), "hidden state"),
    "the regret": (lambda trial: harq_gym.RecordRegret(trial.make_env()), "hidden state"),
}


@pytest.mark.parametrize("way", REFUSED)
def test_what_cannot_be_charged_or_known_is_refused(way):
    way_in, cause = REFUSED[way]
    with pytest.raises(InputError, match=cause):
        trial_on(way_in, steps=1)
    send(gym.make(TASK), steps=1)  # the link is free again


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*(ERROR|fork)")
def test_a_forked_worker_cannot_send_blocks():
    with pytest.raises(InputError, match="another process"):
        trial_on(lambda trial: gym.vector.AsyncVectorEnv([trial.make_env], context="fork"), steps=1)


def test_a_learner_may_run_its_own_model_of_the_link():
    assert trial_on(lambda trial: gym.make(TASK, snr_db=15.3), steps=20)["blocks_used"] == 0


def test_a_policy_that_holds_its_trial_is_still_solved_exactly():
    def learner(trial):
        send(trial.make_env(), 5)
        return lambda obs: ONE_PACKET * trial.rules["rate"]

    assert run_trial(learner, TASK, blocks=5)["exact"]


def test_a_budget_past_the_limit_is_refused_before_the_learner_runs():
    with pytest.raises(InputError, match=r"at most 25,000,000.*regret=False"):
        run_trial(pytest.fail, TASK, blocks=10**9)
    result = run_trial(lambda trial: always_1p, TASK, blocks=10**9, regret=False)
    assert result["throughput"] == pytest.approx(CONVENTIONAL, abs=1e-4)


def after_a_bare_start(trial):
    env = trial.make_env()
    for _ in range(10):
        send(env, 1)
    return gym.wrappers.ClipAction(env)


WRAPPED = {
    "ClipAction": after_a_bare_start,
    "FrameStackObservation": lambda trial: gym.wrappers.FrameStackObservation(trial.make_env(), 2),
    "NormalizeObservation": lambda t: gym.wrappers.vector.NormalizeObservation(t.make_env(2)),
    "VecNormalize": lambda trial: VecNormalize(DummyVecEnv([trial.make_env])),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_policy_that_comes_without_the_wrappers_of_its_training_is_refused(name):
    with pytest.raises(InputError, match=rf"through {name}.*return \(policy, env\)"):
        trial_on(WRAPPED[name], steps=30, blocks=100)


def test_a_policy_may_do_without_wrappers_that_only_watch_or_that_it_disowns():
    watched = trial_on(lambda trial: gym.wrappers.RecordEpisodeStatistics(trial.make_env()), 1)

    def disowning(trial):
        env = gym.wrappers.TransformAction(trial.make_env(), np.negative, None)
        send(env, 1)
        return always_1p, env.unwrapped

    for result in (watched, run_trial(disowning, TASK, blocks=1)):
        assert result["throughput"] == pytest.approx(CONVENTIONAL, abs=1e-4)


def test_a_wrapper_cannot_choose_the_channel_that_it_is_scored_on():
    class Sunny(gym.Wrapper):
        def reset(self, **_):
            return self.env.reset(options={"snr_db": 40})

    with pytest.raises(InputError, match="cannot set snr_db"):
        run_trial(lambda trial: (always_1p, Sunny(trial.make_env())), TASK, blocks=0)
