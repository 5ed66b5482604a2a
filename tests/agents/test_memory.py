"""What the agents need on the hard tasks: a memory, credit across turns, and a limit on loss."""

import signal

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.buffers import RolloutBuffer

import harq_agents
import harq_gym
from harq_agents.loss_limit import loss_penalty_of
from harq_agents.models import build_model
from harq_agents.past import policy_of
from harq_agents.turns import TurnBuffer
from harq_gym.envs import read_db

HIDDEN, JAKES = "harq/hidden-snr-k2-ts-v0", "harq/one-bit-jakes-cqi-v0"
SMALL = {"steps": 1536, "lanes": 8, "leg_blocks": 32, "n_steps": 16, "batch_size": 64, "width": 8}
SPACES = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(-9, 9, (1,))


def untrained(env_id, lanes, agent="memory-ppo", max_outage=None):
    recipe = harq_agents.recipe(agent, env_id, {"lanes": lanes, "batch_size": lanes})
    choices = {name: recipe[name] for name in ("actions", "history") if name in recipe}
    envs = harq_agents.make_vec_env(env_id, lanes, seed=0, max_episode_steps=-1, **choices)
    return build_model(agent, recipe, envs, 0, max_outage)


def lived(model, blocks):
    """The extended observations of a run with random actions, by block, lane and entry."""
    rng, envs = np.random.default_rng(0), model.env
    shape = envs.num_envs, *envs.action_space.shape
    return np.array(
        [envs.reset(), *(envs.step(rng.uniform(-1, 1, shape))[0] for _ in range(blocks))]
    )


def filled(buffer, rewards, values, is_first):
    for block, (reward, value) in enumerate(zip(rewards, values, strict=True)):
        starts = np.full(2, is_first and block == 0)
        buffer.add(
            value[:, None], value[:, None], reward, starts, torch.tensor(value), torch.ones(2)
        )
    return buffer


@pytest.mark.parametrize("processes", [1, 3, 4])
def test_each_process_gets_the_advantages_that_sb3_gives_it_alone(processes):
    rewards, values = np.random.default_rng(0).normal(size=(2, 24, 2)).astype(np.float32)
    settings = {"gamma": 0.9, "gae_lambda": 0.6, "n_envs": 2}
    turns = TurnBuffer(12, *SPACES, processes=processes, **settings)
    filled(turns, rewards[:12], values[:12], True).compute_returns_and_advantage(None, None)
    turns.reset()
    filled(turns, rewards[12:], values[12:], False).compute_returns_and_advantage(None, None)

    start = 12 - processes  # the blocks that had to wait come first
    assert (turns.observations[..., 0] == values[start : start + 12]).all()
    for process in range(processes):
        own = slice(start + process, None, processes)
        alone = RolloutBuffer(12 // processes, *SPACES, **settings)
        filled(alone, rewards[own][:-1], values[own][:-1], False)
        alone.compute_returns_and_advantage(torch.tensor(values[own][-1]), np.zeros(2))
        assert turns.advantages[process::processes] == pytest.approx(alone.advantages, abs=1e-5)


def test_the_network_sees_the_mean_of_each_feature_over_the_episode():
    model = untrained(HIDDEN, lanes=4)
    features = model.policy.features_extractor
    seen = features(torch.tensor(lived(model, 49)).flatten(0, 1)).numpy().reshape(50, 4, -1)
    now, means = np.split(seen[..., :-1], 2, axis=-1)
    assert now.std(axis=0).max() > 0.3
    assert means == pytest.approx(now.cumsum(axis=0) / np.arange(1, 51)[:, None, None], abs=1e-5)


@pytest.mark.parametrize("env_id", [HIDDEN, JAKES])
def test_a_scored_policy_sees_what_it_saw_in_training_and_forgets_at_a_start(env_id):
    model = untrained(env_id, lanes=4)
    extended, policy = lived(model, 30), policy_of(model)
    bare = extended[..., : len(model.policy.features_extractor.names)]
    state = None
    for _ in range(2):  # the second time round, the state holds the first episode
        for block, obs in enumerate(bare):
            actions, state = policy.predict(obs, state, np.full(4, block == 0))
            wanted = model.predict(extended[block], deterministic=True)[0]
            assert actions == pytest.approx(wanted, abs=1e-5)


def test_the_forecast_from_reports_alone_beats_the_newest_report():
    model = untrained(JAKES, lanes=256)
    features = model.policy.features_extractor
    reports = 10 ** (read_db(lived(model, 300)[..., features.names.index("report")]) / 10)
    window, later = reports[-5:-29:-1].T.astype(float), reports[-1]  # 4 blocks on, as `csi_delay`

    def squared_error(estimate):
        return np.mean((np.sqrt(estimate) - np.sqrt(later)) ** 2)

    assert squared_error(features.forecast(window)) < 0.7 * squared_error(window[:, 0])


@pytest.mark.parametrize(("max_outage", "rises"), [(0.001, True), (0.2, False)])
def test_the_penalty_rises_while_too_many_packets_are_lost(max_outage, rises):
    model = untrained("harq/loss-limit-v0", 64, "ppo", max_outage)
    limit = loss_penalty_of(model)
    loses_a_few_percent = harq_gym.fixed_policy(model.env, "1p", rate=5.0)
    model.predict = loses_a_few_percent.predict
    before, model._last_obs = limit.penalty, model.env.reset()
    limit.adjust(model, 50)
    assert (limit.penalty > before) == rises
    assert model.num_timesteps == 64 * 50


def test_a_run_with_a_forecast_turns_and_a_limit_resumes_to_the_same_weights(
    tmp_path, same_weights
):
    def train(out, progress=None):
        return harq_agents.train(
            "memory-ppo", JAKES, seed=0, out=out, overrides=SMALL, curve_points=0,
            max_outage=0.001, progress=progress,
        )  # fmt: skip

    whole = train(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "broken", lambda done, _: done and signal.raise_signal(signal.SIGINT))
    assert 0 < harq_agents.load(tmp_path / "broken").record["steps"] < SMALL["steps"]
    resumed = harq_agents.resume(tmp_path / "broken")
    assert resumed.record["max_outage"] == 0.001
    assert same_weights(whole.model, resumed.model)


def test_a_task_s_id_brings_its_arguments_and_its_limit(tmp_path):
    overrides = {"steps": 64, "lanes": 8}
    agent = harq_agents.train(
        "ppo", "harq/loss-limit-v0", seed=0, out=tmp_path, overrides=overrides, curve_points=0
    )
    assert (agent.env_id, agent.record["max_outage"]) == ("MultiPacketHARQRate-v0", 0.02)


@pytest.mark.parametrize(
    ("agent", "link", "max_outage", "cause"),
    [
        ("model-based", {}, 0.1, "model-based cannot take max_outage"),
        ("ppo", {"loss_penalty": 1}, 0.1, "link's must be 0"),
        ("ppo", {}, 2, "max_outage must be"),
    ],
)
def test_a_limit_that_cannot_be_learned_is_refused(agent, link, max_outage, cause, tmp_path):
    with pytest.raises(harq_gym.InputError, match=cause):
        harq_agents.train(
            agent, "MultiPacketHARQ-v0", link, seed=0, out=tmp_path / "run", max_outage=max_outage
        )
    assert not (tmp_path / "run").exists()
