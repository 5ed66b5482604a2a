"""A score is what the policy earns through the environment as given: see its plain rollouts."""

import copy
import random
from collections import deque
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import harq_agents
import harq_gym
from harq_gym import InputError, evaluate, simulate
from harq_gym.envs.single import MultiPacketHARQEnv

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
make = partial(gym.make, MULTI_BIT, max_rounds=2)


@pytest.fixture(autouse=True)
def short_fallbacks(monkeypatch):
    monkeypatch.setattr("harq_gym.scoring.evaluation._FALLBACK_STEPS", 20_000)
    monkeypatch.setattr("harq_gym.scoring.simulation._FEWEST_LANES", 20)


def by_need(ami):
    """A good action in the bare space, for the head's AMI over R."""
    return np.stack([0.8 - 1.5 * np.asarray(ami, np.float32)], axis=-1)


class Batched:
    def __init__(self, rule):
        self.predict = lambda obs, **_: (rule(obs), None)


def bare_score():
    return evaluate(Batched(lambda obs: by_need(obs[:, 2])), make()).throughput


def rolled_out(policy, env, steps=40_000):
    """Throughput by a user's own loop. Its standard error is under 0.012."""
    obs, delivered = env.reset(seed=1)[0], 0
    for _ in range(steps):
        obs, _, terminated, truncated, info = env.step(policy(obs))
        delivered += info["ack_head"] + info["ack_next"]
        if terminated or truncated:
            obs, _ = env.reset()
    return 4 * delivered / steps


def assert_simulated_near(score, truth, slack=0.0):
    assert not score.exact
    assert score.error < 0.04
    assert score.throughput == pytest.approx(truth, abs=2 * score.error + slack)


class Flipped(gym.ObservationWrapper):
    def observation(self, obs):
        obs[:] = obs[::-1].copy()  # in place, as careless wrappers are
        return obs


def as_dictionary(env):
    space = spaces.Dict({"rounds": spaces.Box(0, 1, (2,)), "ami": spaces.Box(0, 1, (2,))})
    return wrappers.TransformObservation(env, lambda o: {"rounds": o[:2], "ami": o[2:]}, space)


MAPS = {
    "rescaled action": (
        lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
        lambda obs: (by_need(obs[2]) + 1) / 2,
    ),
    "rescaled observation": (
        lambda env: wrappers.RescaleObservation(env, np.float32(-1), np.float32(1)),
        lambda obs: by_need((obs[2] + 1) / 2),
    ),
    "dictionary": (as_dictionary, lambda obs: by_need(obs["ami"][0])),
    "flattened": (
        lambda env: wrappers.FlattenObservation(as_dictionary(env)),
        lambda obs: by_need(obs[0]),
    ),
    "own class": (lambda env: wrappers.ClipAction(Flipped(env)), lambda obs: by_need(obs[1])),
    "rewards": (
        lambda env: Monitor(wrappers.NormalizeReward(wrappers.TransformReward(env, lambda r: -r))),
        lambda obs: by_need(obs[2]),
    ),
}


@pytest.mark.slow_except("rescaled observation")
@pytest.mark.parametrize("name", MAPS)
def test_wrappers_that_are_maps_stay_exact(name):
    wrap, policy = MAPS[name]
    score = evaluate(policy, wrap(make()))
    assert score.exact
    assert score.throughput == pytest.approx(bare_score(), abs=1e-5)
    assert score.throughput == pytest.approx(rolled_out(policy, wrap(make()), 20_000), abs=0.05)


class Late(gym.ObservationWrapper):
    """It looks like a map, and has a memory."""

    last = np.zeros(4, np.float32)

    def observation(self, obs):
        seen, self.last = self.last, obs
        return seen


class Timed(gym.ActionWrapper):
    def action(self, action):
        return action if self.get_wrapper_attr("_elapsed_steps") % 2 else -np.ones(1)


def late_by_closure(env):
    past = deque([np.zeros(4, np.float32)] * 2, maxlen=2)
    return wrappers.TransformObservation(env, lambda obs: past.append(obs) or past[0], None)


MEMORIES = {
    "older frame": (partial(wrappers.FrameStackObservation, stack_size=2), lambda o: o[..., 0, 2]),
    "time": (wrappers.TimeAwareObservation, lambda o: o[..., 2] * (o[..., 4] % 1000 < 500)),
    "sticky": (partial(wrappers.StickyAction, repeat_action_probability=0.5), lambda o: o[..., 2]),
    "own class": (Late, lambda o: o[..., 2]),
    "reads the env": (Timed, lambda o: o[..., 2]),
    "closure": (late_by_closure, lambda o: o[..., 2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEMORIES)
def test_wrappers_with_a_memory_are_rolled_out(name):
    wrap, ami = MEMORIES[name]
    truth = rolled_out(lambda obs: by_need(ami(obs)), wrap(make()))
    assert abs(truth - bare_score()) > 0.09  # so ignoring the wrapper would not pass
    score = evaluate(Batched(lambda obs: by_need(ami(obs))), wrap(make()))
    assert_simulated_near(score, truth, 0.03)


@pytest.mark.slow
def test_a_wrapper_that_repeats_steps_is_counted_by_blocks():
    env = wrappers.MaxAndSkipObservation(make(), skip=4)
    assert_simulated_near(evaluate(lambda obs: np.ones(1), env), 2.9953, 0.003)


@pytest.mark.slow
def test_running_statistics_are_frozen_and_the_users_objects_untouched():
    env = wrappers.NormalizeObservation(make())
    rolled_out(lambda obs: np.ones(1), env, 500)
    twin, mean, std = copy.deepcopy(env), env.obs_rms.mean[2], np.sqrt(env.obs_rms.var[2] + 1e-8)
    score = evaluate(lambda obs: by_need(obs[2] * std + mean), env)
    assert (score.exact, score.throughput) == (True, pytest.approx(bare_score(), abs=1e-5))
    simulate(lambda obs: by_need(obs[0, 2]), wrappers.FrameStackObservation(env, 2), 4000)
    assert env.update_running_mean
    for _ in range(5):
        np.testing.assert_array_equal(env.step(np.ones(1))[0], twin.step(np.ones(1))[0])


@pytest.mark.slow_except("sync")
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_gymnasiums_vector_wrappers_count(mode):
    env = gym.make_vec(MULTI_BIT, 7, mode, max_rounds=2)
    env = wrappers.vector.RescaleAction(env, np.float32(0), np.float32(1))
    env = wrappers.vector.NormalizeObservation(env)
    env.obs_rms.mean[:], env.obs_rms.var[:] = 0.5, 0.25
    score = evaluate(Batched(lambda obs: (by_need(obs[:, 2] / 2 + 0.5) + 1) / 2), env)
    assert (score.exact, score.throughput) == (True, pytest.approx(bare_score(), abs=1e-5))


@pytest.mark.slow
def test_wrappers_inside_workers_count():
    wrap, policy = MAPS["rescaled action"]
    env = gym.make_vec(MULTI_BIT, 2, "async", wrappers=[wrap], max_rounds=2)
    try:
        assert evaluate(policy, env).throughput == pytest.approx(bare_score(), abs=1e-5)
        assert env.reset(seed=0)[0].shape == (2, 4)  # the workers live on
    finally:
        env.close()


@pytest.mark.slow
def test_lanes_with_different_wrappers_give_their_mean_and_different_links_are_refused():
    shifted = [
        partial(wrappers.TransformAction, make(), lambda a, s=s: a + s, None) for s in (0, 9)
    ]
    score = evaluate(Batched(lambda obs: by_need(obs[:, 2])), DummyVecEnv(shifted))
    assert score.throughput == pytest.approx((bare_score() + 2.9953) / 2, abs=0.02)
    with pytest.raises(InputError, match=r"snr_db is 5.0 on lane 0 and 16.0 on lane 1"):
        evaluate(lambda obs: [1], gym.vector.SyncVectorEnv([partial(make, snr_db=5), make]))


def test_sb3s_frame_stack_is_rolled_out():
    env = VecFrameStack(harq_agents.make_vec_env(MULTI_BIT, 5, max_rounds=2), 2)
    assert_simulated_near(evaluate(Batched(lambda obs: by_need(obs[:, 6])), env), bare_score())


@pytest.fixture(scope="module")
def normalised():
    """A model whose action depends much on its observation, and what it earns if fed right."""
    env = VecNormalize(DummyVecEnv([make]))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(128)
    with torch.no_grad():
        model.policy.action_net.weight *= 60
    fed = Batched(lambda obs: model.predict(env.normalize_obs(obs), deterministic=True)[0])
    raw = Batched(lambda obs: model.predict(obs, deterministic=True)[0])
    truth = evaluate(fed, make()).throughput
    assert abs(truth - evaluate(raw, make()).throughput) > 0.02
    return model, env, truth


@pytest.mark.slow
def test_a_model_is_fed_what_it_was_trained_on(normalised):
    model, env, truth = normalised
    count = env.obs_rms.count
    for given in (env, make(), harq_gym.Link(max_rounds=2)):
        assert evaluate(model, given).throughput == pytest.approx(truth, abs=1e-5)
    callback = harq_agents.ExactScoreCallback(make())
    model.learn(0, callback)
    callback._add_point()
    assert callback.curve[-1]["throughput"] == pytest.approx(
        evaluate(model, env).throughput, abs=0.01
    )
    assert env.training and env.obs_rms.count <= count + 1.1  # `learn` resets once
    with pytest.raises(InputError, match="trained under VecNormalize"):
        evaluate(model, Flipped(make()))


@pytest.mark.slow
def test_a_model_is_refused_where_its_observation_means_something_else(normalised):
    with pytest.raises(InputError, match="made for env_id"):
        evaluate(normalised[0], gym.make(ONE_BIT, max_rounds=2))


def test_baselines_and_stored_agents_act_in_the_bare_spaces():
    env = wrappers.FrameStackObservation(MAPS["rescaled action"][0](make()), 3)
    score = evaluate(harq_gym.optimal_policy(env), env)
    assert (score.exact, score.throughput) == (True, pytest.approx(3.4056, abs=2e-4))


@pytest.mark.slow_except("own generator-MultiPacketHARQOneBit-v0")
@pytest.mark.parametrize("env_id", [MULTI_BIT, ONE_BIT])
@pytest.mark.parametrize("source", ["own generator", "numpy", "python", "rarely"])
def test_a_policy_that_samples_is_simulated(env_id, source):
    rng = np.random.default_rng(0)
    draw = {"numpy": np.random.random, "python": random.random}.get(source, rng.random)
    chance = 0.01 if source == "rarely" else 0.5

    def policy(obs):
        return np.array([-1.0 if draw() < chance else 1.0])

    before = random.getstate(), np.random.get_state()[1].copy()  # noqa: NPY002
    score = evaluate(policy, gym.make(env_id, max_rounds=2))
    assert random.getstate() == before[0]
    np.testing.assert_array_equal(np.random.get_state()[1], before[1])  # noqa: NPY002
    # A drop starts a new packet, so this is a renewal process with two states.
    fails = 1 - np.exp(-15 / 10**1.6)
    pending = fails / (1 + fails - chance * fails)
    second_round = 1 - 0.016078 / fails  # conventional HARQ's outage is failing twice
    truth = 4 * ((1 - fails) * (1 - pending * (1 - chance)) + pending * (1 - chance) * second_round)
    assert_simulated_near(score, truth)


@pytest.mark.slow
def test_a_function_that_remembers_is_rolled_out_one_lane_at_a_time():
    past = deque([0.0], maxlen=2)

    def policy(obs):
        past.append(obs[2])
        return by_need(past[0])

    assert_simulated_near(evaluate(policy, make()), rolled_out(policy, make()), 0.03)


@pytest.mark.slow
def test_an_sb3_model_can_be_scored_as_it_samples():
    model = PPO("MlpPolicy", make(), seed=0)
    with torch.no_grad():
        model.policy.action_net.weight.zero_()
        model.policy.action_net.bias.fill_(0.4)
    rng, before = np.random.default_rng(0), torch.get_rng_state()
    truth = simulate(Batched(lambda obs: rng.normal(0.4, size=(len(obs), 1))), make(), 400_000)
    assert abs(truth.throughput - evaluate(model, make()).throughput) > 0.04
    score = evaluate(model, make(), deterministic=False)
    assert_simulated_near(score, truth.throughput, truth.error)
    assert score == evaluate(model, make(), deterministic=False)
    assert torch.get_rng_state().equal(before)

    greedy = DQN("MlpPolicy", make(actions="discrete"), buffer_size=1)
    greedy.exploration_rate = 0.001
    assert not evaluate(greedy, greedy.env, deterministic=False).exact


class ForOneObservation(torch.nn.Module):
    def forward(self, obs):
        return 0.8 - 1.5 * obs[2:3]


@pytest.mark.slow
def test_a_torch_module_is_a_policy():
    layer = torch.nn.Linear(4, 1).double()
    layer.weight.data[:], layer.bias.data[:] = torch.tensor([0, 0, -1.5, 0]), 0.8
    needs_a_batch = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Dropout(), layer)
    for module in (layer, needs_a_batch, ForOneObservation()):
        score = evaluate(module, make())
        assert (score.exact, score.throughput) == (True, pytest.approx(bare_score(), abs=1e-5))
        assert module.training


def test_short_episodes_cost_what_they_cut_off():
    env = make(max_episode_steps=1)
    score = evaluate(harq_gym.conventional_policy(env), env)
    assert_simulated_near(score, 4 * np.exp(-15 / 10**1.6))


def test_what_cannot_be_rolled_out_is_refused_with_the_cause(tmp_path):
    class Logging(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    class Altered(MultiPacketHARQEnv):
        def step(self, action):
            return super().step(-action)

    env = Logging(make())
    with (tmp_path / "log").open("w") as env.file, pytest.raises(InputError, match="its file"):
        evaluate(lambda obs: [1.0], env)
    with pytest.raises(InputError, match="own step cannot be scored"):
        evaluate(lambda obs: [1.0], Altered())


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0, 3])
def test_a_simulation_warns_when_the_solver_and_the_environment_disagree(monkeypatch, penalty):
    link = harq_gym.Link(max_rounds=2, snr_db=15.5, loss_penalty=penalty)
    policy = harq_gym.fixed_policy(link, "ts", 0.4)
    honest = simulate(policy, link, 200_000)
    assert honest.plain_throughput == simulate(policy, link, 200_000, use_regret=False).throughput
    assert honest.error < honest.plain_error

    draw = link.parts.channel.draw
    weaker = lambda *given: (0.9 * draw(*given)[0], given[-1])  # noqa: E731
    monkeypatch.setattr(link.parts.channel, "draw", weaker)
    with pytest.warns(RuntimeWarning, match="disagree"):
        score = simulate(policy, link, 200_000)
    assert score.throughput == score.plain_throughput < honest.throughput - 0.05
