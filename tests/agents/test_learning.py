"""Every agent learns, and in the right direction."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import harq_agents
import harq_gym
from harq_agents.models import build_model
from harq_agents.rewards import CentredReward
from harq_gym.scoring import quick_estimate

MULTI_BIT = "MultiPacketHARQ-v0"
BRIEF = {"steps": 9600, "lanes": 32, "width": 32, "batch_size": 128, "learning_starts": 1600}


@pytest.mark.slow_except("hybrid-ppo-393216")
@pytest.mark.parametrize(
    ("agent", "steps"), [("ppo", 1_048_576), ("hybrid-ppo", 393_216), ("fitted-q", 10_000)]
)
def test_a_short_run_closes_most_of_the_gap(agent, steps, tmp_path):
    trained = harq_agents.train(
        agent, MULTI_BIT, seed=0, out=tmp_path, overrides={"steps": steps}, curve_points=0
    )
    env = gym.make(trained.env_id, **trained.env_kwargs)
    throughput = harq_gym.evaluate(trained, env, harq_gym.Grid(48, 1, graded=True)).throughput
    conventional, optimum = 3.0064, 3.6752
    assert (throughput - conventional) / (optimum - conventional) > 0.95


@pytest.mark.slow_except("dqn")
@pytest.mark.parametrize("agent", ["sac", "td3", "dqn", "recurrent-ppo"])
def test_a_brief_run_escapes_the_trap_of_even_shares(agent, tmp_path):
    """Here p = 0.5, where an untrained actor stands, earns nothing, and conventional HARQ 3.0."""
    brief = BRIEF if agent != "recurrent-ppo" else {"steps": 32_768, "lanes": 128, "n_steps": 8}
    link = {"max_rounds": 2, "joint": "sc"}
    trained = harq_agents.train(
        agent, MULTI_BIT, link, seed=0, out=tmp_path, overrides=brief, curve_points=0
    )
    assert quick_estimate(trained, gym.make(MULTI_BIT, **trained.env_kwargs)).throughput > 2.7


@pytest.mark.slow_except("0.0-1.0")
@pytest.mark.parametrize(("search", "ends_near"), [(0.0, 1.0), (1.0, -0.4)])
def test_td3_s_search_crosses_a_valley_to_the_critic_s_peak(search, ends_near):
    recipe = harq_agents.recipe("td3", MULTI_BIT, BRIEF | {"actor_search": search})
    model = build_model("td3", recipe, harq_agents.make_vec_env(MULTI_BIT, 32, seed=0), seed=0)
    obs = np.full((32, 4), 0.5, np.float32)
    model.replay_buffer.add(obs, obs, obs[:, :1], obs[:, 0], obs[:, 0] * 0, [{}] * 32)
    model.critic.q1_forward = lambda _, a: torch.maximum(0.1 * a, 1 - 2 * (a + 0.4).abs())
    model.actor.mu[-2].bias.data[:] = 2.0
    torch.manual_seed(0)
    for _ in range(150):
        model.actor.optimizer.zero_grad()
        (-model.critic.q1_forward(None, model.actor(torch.tensor(obs))).mean()).backward()
        model.actor.optimizer.step()
    assert model.predict(obs[0], deterministic=True)[0][0] == pytest.approx(ends_near, abs=0.1)


def centred_means_by_lane(show_snr):
    link = {"snr_spread_db": 12, "show_snr": show_snr}
    centred = CentredReward(harq_agents.make_vec_env(MULTI_BIT, 16, seed=0, **link))
    plain = harq_agents.make_vec_env(MULTI_BIT, 16, seed=0, **link)
    for envs in (centred, plain):
        envs.reset()
        yield np.mean([envs.step(np.ones((16, 1), np.float32))[1] for _ in range(900)], axis=0)


def test_with_the_snr_shown_conventional_harq_s_centred_reward_is_zero_on_every_lane():
    centred, plain = centred_means_by_lane(show_snr=True)
    assert np.abs(centred).max() < 0.05 < np.ptp(plain / 4)


def test_with_the_snr_hidden_every_lane_s_reward_is_shifted_alike():
    centred, plain = centred_means_by_lane(show_snr=False)
    assert np.ptp(centred - plain / 4) < 1e-5


def test_features_span_a_shown_snr_s_range_and_a_soft_threshold_s_amis():
    env = gym.make(MULTI_BIT, snr_db=14, snr_spread_db=10, show_snr=True, decoding_spread=0.4)
    features = harq_agents.HarqFeatures(env.observation_space, snr_range=(4, 24))
    obs = np.array([env.reset(options={"snr_db": db})[0] for db in (4, 14, 24)])
    obs[:, 2] = 0, 1.125, 1.5  # up to R and five spreads
    seen = features(torch.tensor(obs))
    assert seen[:, 2].tolist() == pytest.approx([-1, 0.5, 1])
    assert seen[:, -5].tolist() == pytest.approx([-1, 0, 1], abs=1e-4)
