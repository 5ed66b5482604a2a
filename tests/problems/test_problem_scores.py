"""`evaluate`, `simulate` and `compare` on problems."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import harq_gym
from harq_gym import InputError
from harq_gym.problems import AgeOfInformation, PaperLink

pytestmark = pytest.mark.slow

AGE = AgeOfInformation([0.5])
IDLE, SEND = 0, 1


def test_a_policy_without_memory_is_solved():
    link = gym.make("MultiPacketHARQ-v0", max_rounds=2, actions="scores")
    policy = harq_gym.fixed_policy(link, "ts", 0.6)
    score = harq_gym.evaluate(policy, PaperLink(max_rounds=2).make_env())
    assert (score.exact, score.method, score.interval) == (True, "solved", None)
    assert score.reward == pytest.approx(harq_gym.evaluate(policy, link).reward, abs=1e-4)


def test_a_solution_is_scored_as_it_was_solved():
    best = harq_gym.solve(AGE, max_cost=0.3)
    score = harq_gym.evaluate(best.policy, AGE.make_env())
    assert (score.reward, score.cost, score.exact) == (best.reward, best.cost, True)
    run = harq_gym.simulate(best.policy, AGE, steps=100_000)
    assert run.interval[0] < best.reward < run.interval[1]


class EveryOtherStep:
    """It sends in half of the steps, so the mean age is 3.5."""

    def reset(self):
        self.steps = 0

    def __call__(self, obs):
        self.steps += 1
        return self.steps % 2


class EveryOtherStepInState:
    def predict(self, obs, state=None, episode_start=None, deterministic=True):
        sends = np.ones(len(obs), int) if state is None else 1 - state
        return sends, sends


class Coin:
    """It sends in half of the steps at random, so the mean age is 4."""

    def predict(self, obs, state=None, episode_start=None, deterministic=True):
        return np.random.randint(2, size=len(obs)), None  # noqa: NPY002


@pytest.mark.parametrize(
    "policy, age", [(EveryOtherStep(), 3.5), (EveryOtherStepInState(), 3.5), (Coin(), 4.0)]
)
def test_any_other_policy_is_simulated(policy, age):
    score = harq_gym.evaluate(policy, AGE.make_env(), steps=30_000)
    assert score.method == "simulated"
    assert score.reward == pytest.approx(-age, abs=1.5 * score.error)
    assert score.error < 0.15
    assert score.cost == pytest.approx(0.5, abs=0.01)


def test_a_count_that_meets_no_cost_does_not_call_it_zero():
    env = PaperLink(snr_db=60, max_rounds=2).make_env()
    whole = env.unwrapped.encode(mode=0)
    run = harq_gym.simulate(lambda obs: whole, env, steps=2000)
    assert run.cost == 0
    assert run.cost_error > harq_gym.evaluate(lambda obs: whole, env).cost > 0


def test_a_policy_acts_through_the_wrappers():
    env = AGE.make_env()
    in_steps = gym.wrappers.TransformObservation(env, lambda obs: 1 + 149 * obs, None)
    score = harq_gym.evaluate(lambda obs: int(obs[0] > 3.5), in_steps)
    assert score.exact
    assert (score.reward, score.cost) == pytest.approx((-3.2, 0.4), abs=1e-4)


def test_a_ppo_model_is_scored_through_its_normaliser():
    problem = PaperLink(max_rounds=2)
    envs = VecNormalize(make_vec_env(problem.make_env, n_envs=8, seed=0))
    model = PPO("MlpPolicy", envs, n_steps=256, batch_size=512, gamma=0.9, seed=0).learn(4096)
    score = harq_gym.evaluate(model, envs)
    assert score.exact
    assert harq_gym.evaluate(model, problem).reward == pytest.approx(score.reward)
    envs.training = False
    envs.norm_reward = False
    obs = envs.reset()
    rewards = []
    for _ in range(4000):
        obs, reward, _, _ = envs.step(model.predict(obs, deterministic=True)[0])
        rewards.append(reward)
    assert np.mean(rewards) == pytest.approx(score.reward, abs=0.04)


@pytest.fixture(scope="module")
def table():
    policies = {"=always": lambda obs: SEND, "from 6": lambda obs: int(obs[0] * 149 > 4.5)}
    return harq_gym.compare(policies, AGE.make_env(), max_cost=0.3)


def test_a_table_runs_from_the_best_constant_action_to_the_optimum(table):
    constant, always, late, optimal = table.rows
    assert constant["reward"] == pytest.approx(-1 / (0.3 * 0.5), abs=1e-4)
    assert (constant["gap_closed"], optimal["gap_closed"], always["gap_closed"]) == (0, 1, None)
    assert late["reward"] == pytest.approx(-29 / 7, abs=1e-4)
    assert late["gap_closed"] == pytest.approx((20 / 3 - 29 / 7) / (20 / 3 - 4), abs=1e-4)
    assert "over the limit" in str(table)
    assert "\n'=always," in table.to_csv()


def test_a_table_draws_each_policy_and_pickles_without_them(table):
    titles = [axes.get_title() for axes in table.plot().axes]
    assert titles[:3] == ["optimal", "=always", "from 6"]
    again = pickle.loads(pickle.dumps(table))
    assert str(again) == str(table)
    with pytest.raises(InputError, match="keeps no policies"):
        again.plot()


def test_a_policy_of_other_spaces_is_refused():
    with pytest.raises(InputError, match="mine: policy has the observation_space"):
        harq_gym.compare({"mine": harq_gym.solve(PaperLink(max_rounds=2)).policy}, AGE)
