"""`action, _ = policy.predict(obs)` acts as if the caller had passed the memory back in."""

import copy
import pickle
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy

import harq_agents
import harq_gym
from harq_agents.agent import Agent
from harq_agents.models import build_model
from harq_gym import InputError

JAKES, ONE_BIT = "harq/one-bit-jakes-cqi-v0", "MultiPacketHARQOneBit-v0"
LANES, BLOCKS = 3, 60


def baseline(make, env_id, **env_kwargs):
    return make(gym.make(env_id, **env_kwargs)), {"id": env_id, **env_kwargs}


def rough_optimum(env):
    return harq_gym.solve(env, harq_gym.Grid(8, 8)).policy


def untrained(agent, env_id):
    recipe = harq_agents.recipe(agent, env_id, {"lanes": 2})
    env_kwargs = {name: recipe[name] for name in ("actions", "history") if name in recipe}
    model = build_model(agent, recipe, harq_agents.make_vec_env(env_id, 2, **env_kwargs), 0)
    return Agent(model, {"env_id": env_id}, env_kwargs), {"id": env_id, **env_kwargs}


@cache
def loaded():
    return harq_agents.load("shipped:one-bit-jakes-cqi")


def shipped():
    agent = copy.copy(loaded())
    return agent, {"id": agent.env_id, **agent.env_kwargs}


POLICIES = {
    "olla": lambda: baseline(harq_gym.olla_policy, JAKES),
    "shipped": shipped,
    "recurrent": lambda: untrained("recurrent-ppo", ONE_BIT),
    "controller": lambda: baseline(rough_optimum, ONE_BIT, max_rounds=3),
    "adaptive": lambda: baseline(
        harq_gym.adaptive_policy, "MultiPacketHARQ-v0", max_rounds=2, snr_spread_db=2
    ),
}


class Holding:
    """The caller holds the memory, as Stable-Baselines3 has it."""

    def __init__(self, policy):
        self.policy = policy
        self.state = None

    def __call__(self, obs):
        action, self.state = self.policy.predict(obs, self.state)
        return action


def plainly(policy):
    return lambda obs: policy.predict(obs)[0]


def played(act, link, blocks=BLOCKS, lanes=LANES):
    """Return the actions of one episode. With `lanes=None` it is a single environment's."""
    env = gym.make(**link) if lanes is None else gym.make_vec(num_envs=lanes, **link)
    obs, _ = env.reset(seed=0)
    actions = []
    for _ in range(blocks):
        actions.append(act(obs))
        obs, *_ = env.step(actions[-1])
    return np.array(actions)


@pytest.mark.slow_except("olla", "shipped", "recurrent")
@pytest.mark.parametrize("name", POLICIES)
def test_a_call_without_state_keeps_the_memory(name):
    for lanes in (None, LANES):
        policy, link = POLICIES[name]()
        wanted = played(Holding(policy), link, 200, lanes)
        assert np.array_equal(played(plainly(policy), link, 200, lanes), wanted)
    forgetful = played(lambda obs: policy.predict(obs, state=None)[0], link, 200)
    assert not np.array_equal(forgetful, wanted)


def test_a_wrapper_that_passes_on_none_for_both_keeps_it_too():
    policy, link = POLICIES["olla"]()
    actions = played(lambda obs: policy.predict(obs, None, None, True)[0], link)
    assert np.array_equal(actions, played(Holding(policy), link))


@pytest.mark.parametrize("name", ["olla", "shipped", "recurrent"])
def test_episode_start_alone_clears_just_the_lanes_that_it_marks(name):
    policy, link = POLICIES[name]()
    starts = np.random.default_rng(0).random((BLOCKS, LANES)) < 0.05
    starts[BLOCKS // 2] = True
    rows = iter(starts)
    state = None

    def act(obs):
        nonlocal state
        row = next(rows)
        wanted, state = policy.predict(obs, state, row)
        assert policy.predict(obs, episode_start=row)[0] == pytest.approx(wanted, abs=1e-5)
        return wanted

    played(act, link)


def test_a_caller_who_passes_the_state_back_has_taken_it_over():
    policy, link = POLICIES["olla"]()
    obs, _ = gym.make(**link).reset(seed=0)
    _, state = policy.predict(obs)
    policy.predict(obs, state)
    assert np.array_equal(played(plainly(policy), link), played(Holding(policy), link))


def test_another_batch_size_is_refused_unless_it_starts_afresh():
    policy, link = POLICIES["olla"]()
    played(plainly(policy), link)
    obs, _ = gym.make(**link).reset(seed=0)
    with pytest.raises(InputError, match=r"1 lane.*remembers 3.*episode_start=True"):
        policy.predict(obs)
    with pytest.raises(InputError, match="episode_start must be one flag"):
        policy.predict(obs, episode_start=[True, False])
    fresh, _ = policy.predict(obs, state=None)
    assert np.array_equal(policy.predict(obs, episode_start=True)[0], fresh)


def test_a_policy_without_memory_takes_any_batch():
    policy, link = baseline(harq_gym.conventional_policy, ONE_BIT)
    assert played(plainly(policy), link, 2, lanes=2).shape[1] == 2
    assert played(plainly(policy), link, 2, lanes=5).shape[1] == 5


def test_means_over_an_episode_do_not_run_on_where_each_episode_draws_its_own_bias():
    agent, link = untrained("memory-ppo", "harq/hidden-bias-v0")
    obs, _ = gym.make(**link).reset(seed=0)
    for _ in range(1001):  # a vector also shows an episode's final observation
        agent.predict(obs)
    with pytest.raises(InputError, match="episode_start is needed"):
        agent.predict(obs)
    _, past = agent.predict(obs, episode_start=False)
    assert past.blocks == 1002


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda policy: pickle.loads(pickle.dumps(policy))]
)
def test_a_copy_goes_on_alike_with_a_memory_of_its_own(duplicate):
    policy, link = POLICIES["olla"]()
    first = played(plainly(policy), link)
    other = duplicate(policy)
    second = played(plainly(policy), link)
    assert np.array_equal(played(plainly(other), link), second)
    assert not np.array_equal(first, second)


def test_each_call_of_solve_gives_a_policy_with_its_own_memory():
    env = gym.make("MultiPacketHARQ-v0", max_rounds=2, feedback_bits=1)  # its solution is cached
    assert harq_gym.optimal_policy(env) is not harq_gym.optimal_policy(env)


def scores_of(policy, link):
    """Ours, Stable-Baselines3's, and ours of a function that calls the policy."""
    env = gym.make(**link, max_episode_steps=50)
    lanes = harq_agents.make_vec_env(link["id"], 2, seed=0, max_episode_steps=50)
    return (
        harq_gym.simulate(policy, env, 2000, seed=0).throughput,
        evaluate_policy(policy, lanes, 2, warn=False)[0],
        harq_gym.simulate(plainly(policy), env, 300, seed=0).throughput,
    )


def test_scoring_neither_reads_nor_changes_the_kept_memory():
    policy, link = POLICIES["olla"]()
    before = scores_of(policy, link)
    holding = Holding(policy)
    assert np.array_equal(played(plainly(policy), link), played(holding, link))
    assert scores_of(policy, link) == before
    assert np.array_equal(played(plainly(policy), link), played(holding, link))


def test_a_function_that_calls_our_policy_is_scored_with_its_memory_episode_by_episode():
    class WithReset(Holding):
        def reset(self):
            self.state = None

    policy, link = POLICIES["olla"]()
    env = gym.make(**link, max_episode_steps=50)
    wanted = harq_gym.simulate(WithReset(policy), env, 500, seed=0).throughput
    assert harq_gym.simulate(plainly(policy), env, 500, seed=0).throughput == wanted
