"""Set-ups in which a wrapper or a policy keeps, draws or reads more than it seems to."""

import random
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import harq_agents
from harq_gym import InputError, evaluate, simulate

MULTI_BIT = "MultiPacketHARQ-v0"
ONE_BIT = "MultiPacketHARQOneBit-v0"
make = partial(gym.make, MULTI_BIT, max_rounds=2)
ALWAYS_1P = 2.9953  # the action 1
ALWAYS_DROP = 4 * np.exp(-15 / 10**1.6)  # the action -1


@pytest.fixture(autouse=True)
def short_fallbacks(monkeypatch):
    monkeypatch.setattr("harq_gym.scoring.evaluation._FALLBACK_STEPS", 20_000)
    monkeypatch.setattr("harq_gym.scoring.simulation._FEWEST_LANES", 20)
    monkeypatch.setattr("harq_gym.interop.steps.classify._LANES", 13)


class Batched:
    def __init__(self, rule):
        self.predict = lambda obs, **_: (rule(obs), None)


def either(keeps):
    return np.where(keeps, 1, -1).astype(np.float32)[..., None]


def rolled_out(policy, env, steps=30_000):
    """Throughput by a user's own loop. Its standard error is under 0.015."""
    obs = env.reset(seed=1)[0]
    state = None
    start = True
    delivered = 0
    for _ in range(steps):
        action, state = policy.predict(obs[None], state=state, episode_start=np.array([start]))
        obs, _, _, start, info = env.step(action[0])
        delivered += info["ack_head"] + info["ack_next"]
        obs = env.reset()[0] if start else obs
    return 4 * delivered / steps


def assert_simulated_near(score, truth, slack=0.0):
    assert not score.exact
    assert score.throughput == pytest.approx(truth, abs=2 * min(score.error, 0.025) + slack)


class ShowsReward(gym.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return np.append(obs[:3], np.float32(reward)), reward, *rest


def test_a_wrapper_that_shows_the_reward_gets_it_from_the_wrappers_beneath():
    env = ShowsReward(wrappers.TransformReward(make(), lambda reward: reward + 1))
    assert_simulated_near(evaluate(Batched(lambda obs: either(obs[:, 3] > 0)), env), ALWAYS_1P)


@pytest.mark.slow
def test_a_time_limit_above_a_wrapper_that_repeats_steps_counts_its_own_steps():
    env = wrappers.TimeLimit(wrappers.MaxAndSkipObservation(make(), skip=2), 1)
    policy = Batched(lambda obs: np.ones((len(obs), 1)))
    fails = 1 - ALWAYS_DROP / 4
    fails_twice = 0.016078
    truth = 2 * ((1 - fails) * (2 - fails) + fails - fails_twice)  # an episode is two blocks
    assert_simulated_near(evaluate(policy, env), truth)


class Explores(gym.ActionWrapper):
    """It drops in all of an episode or in none."""

    def __init__(self, env, draw):
        super().__init__(env)
        self.action_space.seed(0)
        self.sources = {"numpy": np.random.default_rng(0), "own": random.Random(0)}
        self.draw = draw

    def reset(self, **arguments):
        self.kept = self.draw(self) > 0.5
        return super().reset(**arguments)

    def action(self, action):
        return either(self.kept)


@pytest.mark.slow_except("<lambda>0")
@pytest.mark.parametrize(
    "draw",
    [
        lambda wrapper: wrapper.sources["numpy"].random(),
        lambda wrapper: wrapper.sources["own"].random(),
        lambda wrapper: wrapper.action_space.sample()[0] + 0.5,
    ],
)
def test_copies_of_a_wrapper_draw_numbers_of_their_own(draw):
    env = Explores(make(), draw)
    policy = Batched(lambda obs: np.ones((len(obs), 1)))
    assert simulate(policy, env, 20_000).throughput == pytest.approx(
        (ALWAYS_1P + ALWAYS_DROP) / 2, abs=0.08
    )


class CountsInState:
    def predict(self, obs, state, episode_start, **_):
        clock = np.where(episode_start, 0, 0 if state is None else state)
        return either(clock >= 400), np.minimum(clock + 1, 400)


class CountsInItself:
    def predict(self, obs, episode_start, **_):
        self.clock = 0 if episode_start[0] else self.clock + 1
        return either(np.full(len(obs), self.clock >= 400)), None


@pytest.mark.slow_except("CountsInState-MultiPacketHARQ-v0")
@pytest.mark.parametrize("env_id", [MULTI_BIT, ONE_BIT])
@pytest.mark.parametrize("kind", [CountsInState, CountsInItself])
def test_a_policy_starts_afresh_with_each_episode(kind, env_id):
    env = gym.make(env_id, max_rounds=2)
    truth = 0.4 * ALWAYS_DROP + 0.6 * ALWAYS_1P
    assert_simulated_near(evaluate(kind(), env), truth)
    assert_simulated_near(simulate(kind(), env, 20_000), truth)


@pytest.mark.slow
def test_a_reset_frees_the_link_from_a_trap():
    env = make(joint="sc", snr_db=34)
    policy = Batched(lambda obs: np.zeros((len(obs), 1)))
    assert evaluate(policy, env.unwrapped.link).throughput == 0
    truth = rolled_out(policy, make(joint="sc", snr_db=34), 60_000)
    for score in (evaluate(policy, env), simulate(policy, env, 400_000)):
        assert truth > 0.5 and not score.exact
        assert score.throughput == pytest.approx(truth, abs=score.error + 0.4)


class KeepsOneRow:
    """Written for one environment: it drops unless the last block left nothing pending."""

    def __init__(self):
        self.idle = True

    def predict(self, obs, **_):
        actions = []
        for row in obs:
            actions.append(either(self.idle) * 0.5 - 0.5)
            self.idle = row[0] == 0
        return np.array(actions), None


class KeepsABatch:
    def __init__(self, idle=None):
        self.idle = idle

    def predict(self, obs, episode_start, **_):
        if self.idle is None:
            self.idle = np.ones(len(obs), bool)
        self.idle[episode_start] = True
        actions = either(self.idle) * 0.5 - 0.5
        self.idle[:] = obs[:, 0] == 0
        return actions, None


class KeepsInAModule(torch.nn.Module):
    idle = True

    def forward(self, obs):
        action = torch.tensor([0.0 if self.idle else -1.0])
        self.idle = bool(obs[0] == 0)
        return action


@pytest.fixture(scope="module")
def earned_by_keeping():
    return rolled_out(KeepsOneRow(), make(snr_db=13))


@pytest.mark.slow_except("KeepsABatch")
@pytest.mark.parametrize(
    "kind", [KeepsOneRow, KeepsABatch, lambda: KeepsABatch(np.ones(1, bool)), KeepsInAModule]
)
def test_a_policy_that_keeps_its_memory_in_itself_gets_lanes_as_in_its_env(kind, earned_by_keeping):
    assert_simulated_near(evaluate(kind(), make(snr_db=13)), earned_by_keeping, 0.02)


@pytest.mark.slow
def test_a_policy_that_looks_across_its_batch_gets_the_batch_of_its_env():
    policy = Batched(lambda obs: either(obs[:, 0] > obs[:, 0].mean()))
    assert_simulated_near(evaluate(policy, make()), ALWAYS_DROP)


@pytest.mark.slow
def test_every_lanes_own_statistics_count_under_a_wide_vector_wrapper(monkeypatch):
    monkeypatch.setattr("harq_gym.interop.steps.classify._LANES", 2)

    def lane(index):
        env = wrappers.NormalizeObservation(make())
        env.obs_rms.mean[:] = 9 * (index > 0)
        return env

    env = gym.vector.SyncVectorEnv([partial(lane, index) for index in range(9)])
    policy = Batched(lambda obs: either(obs[:, 0] >= 0))
    score = evaluate(policy, wrappers.vector.ClipAction(env))
    assert_simulated_near(score, (ALWAYS_1P + 8 * ALWAYS_DROP) / 9)


@pytest.fixture(scope="module")
def normalised():
    """A model whose action depends much on its observation."""
    model = PPO("MlpPolicy", VecNormalize(DummyVecEnv([make])), n_steps=64, n_epochs=1, seed=0)
    model.learn(128)
    with torch.no_grad():
        model.policy.action_net.weight *= 60
    return model


@pytest.mark.slow
def test_the_callback_feeds_the_models_statistics_to_an_env_with_its_own(normalised):
    check_callback(normalised, VecNormalize(DummyVecEnv([make] * 16), training=False))


@pytest.mark.slow
def test_and_so_it_does_with_gymnasiums_normalisation():
    env = wrappers.NormalizeObservation(make())
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(128)
    with torch.no_grad():
        model.policy.action_net.weight *= 60
    check_callback(model, wrappers.NormalizeObservation(make()))


def check_callback(model, fresh):
    points = []
    for env in (model.env, fresh):
        callback = harq_agents.ExactScoreCallback(env)
        callback.init_callback(model)
        callback._add_point()
        points.append(callback.curve[-1]["throughput"])
    assert points[1] == pytest.approx(points[0], abs=1e-6)
    assert not fresh.obs_rms.mean.any()
    with pytest.raises(InputError, match="has seen next to no observations"):
        evaluate(model, fresh)


class Flipped(gym.ObservationWrapper):
    def observation(self, obs):
        return obs[::-1]


def fresh_normaliser():
    return VecNormalize(DummyVecEnv([make]))


@pytest.mark.parametrize(
    ("loaded_into", "scored_on"),
    [
        (lambda: None, make),
        (lambda: None, lambda: Flipped(make())),
        (lambda: None, fresh_normaliser),
        (make, make),
        (fresh_normaliser, make),
    ],
)
def test_a_model_that_was_loaded_without_its_statistics_is_refused(
    normalised, tmp_path, loaded_into, scored_on
):
    normalised.save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip", loaded_into())
    with pytest.raises(InputError, match=r"VecNormalize\.load"):
        evaluate(loaded, scored_on())


@pytest.mark.slow
def test_a_model_that_was_loaded_with_its_statistics_keeps_its_score(normalised, tmp_path):
    normalised.save(tmp_path / "model.zip")
    normalised.env.save(tmp_path / "statistics.pkl")
    env = VecNormalize.load(tmp_path / "statistics.pkl", DummyVecEnv([make]))
    score = evaluate(PPO.load(tmp_path / "model.zip"), env)
    assert score.throughput == pytest.approx(evaluate(normalised, make()).throughput)


def test_a_model_that_does_not_fit_a_gymnasium_wrapper_is_refused():
    with pytest.raises(InputError, match="observation_space"):
        evaluate(PPO("MlpPolicy", make()), wrappers.FrameStackObservation(make(), 2))


class ReadsTheClock(gym.ActionWrapper):
    """It looks like a map, and it works even where there is no clock to read."""

    def action(self, action):
        return either((getattr(self.env, "_elapsed_steps", None) or 0) < 40)


def test_a_wrapper_that_reads_the_layers_beneath_it_is_not_taken_for_a_map():
    env = ReadsTheClock(make())
    score = evaluate(Batched(lambda obs: np.ones((len(obs), 1))), env)
    assert_simulated_near(score, 0.04 * ALWAYS_1P + 0.96 * ALWAYS_DROP)


class NeverSends(gym.Wrapper):
    def step(self, action):
        return np.zeros(4, np.float32), 0.0, False, False, {}


def test_wrappers_that_never_step_the_link_are_refused():
    with pytest.raises(InputError, match="never stepped the link"):
        evaluate(lambda obs: [1.0], NeverSends(make()))
