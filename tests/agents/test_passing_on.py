"""The thin layers around Stable-Baselines3 lose nothing on the way."""

from pathlib import Path

import numpy as np

import harq_agents

RUN = Path(__file__).parents[1] / "release" / "recorded" / "runs" / "ppo"


def test_the_last_info_of_an_episode_tells_of_its_last_block():
    env = harq_agents.make_vec_env("MultiPacketHARQ-v0", 32, seed=0, max_episode_steps=2)
    env.reset()
    for _ in range(2):
        rewards, info = env.step(np.ones((32, 1), np.float32))[1], env.last_info
        assert "final_info" not in info
        np.testing.assert_array_equal(rewards, 4.0 * info["ack_head"])


def test_an_agent_samples_when_asked_and_only_then():
    agent, obs = harq_agents.load(RUN), np.tile(np.float32([0.5, 0, 0.3, 0]), (8, 1))
    assert np.ptp(agent.predict(obs)[0], axis=0).max() < 1e-5
    assert np.ptp(agent.predict(obs, deterministic=False)[0], axis=0).max() > 0.1
