"""ONNX graphs, run by onnxruntime alone beside the policies that they came from."""

import json
import sys
from copy import deepcopy

import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import harq_agents
import harq_gym
from harq_agents import graphs
from harq_agents.piecewise_linear import PiecewiseLinear
from harq_gym import InputError
from harq_gym.problems import AgeOfInformation, PaperLink
from harq_train.cli import main

LINK = harq_gym.Link(max_rounds=2)
TINY = {"net_arch": [8]}


def assert_acts_alike(path, predict, envs, steps=60):
    """Through several episodes, on another seed and batch size than those of the export."""
    session = onnxruntime.InferenceSession(path)
    widths = {each.name: each.shape[1] for each in session.get_inputs()}
    lanes = envs.num_envs
    state = {"state": np.zeros((lanes, widths["state"]), np.float32)} if "state" in widths else {}
    obs, _ = envs.reset(seed=5)
    starts = np.ones(lanes, bool)
    memory = None
    for _ in range(steps):
        wanted, memory = predict(obs, memory, starts, True)
        action, *next_state = session.run(None, {"observation": obs} | state)
        assert action.dtype == envs.single_action_space.dtype
        np.testing.assert_allclose(action, wanted, atol=1e-3)
        obs, _, _, starts, _ = envs.step(wanted)
        state = {"state": next_state[0] * ~starts[:, None]} if state else {}


def lanes_of(agent):
    arguments = {"max_episode_steps": 40, "autoreset_mode": "SameStep", **agent.env_kwargs}
    return gym.make_vec(agent.env_id, 5, **arguments)


@pytest.mark.slow
def test_the_shipped_agent_with_memory_and_eight_processes(tmp_path):
    path = tmp_path / "jakes.onnx"
    assert main(["export", "shipped:one-bit-jakes-cqi", str(path)]) == 0
    agent = harq_agents.load("shipped:one-bit-jakes-cqi")
    assert_acts_alike(path, agent.predict, lanes_of(agent))

    metadata = {each.key: json.loads(each.value) for each in onnx.load(path).metadata_props}
    env = gym.make(metadata["harq_gym.env_id"], **metadata["harq_gym.env_kwargs"])
    assert env.unwrapped.task == lanes_of(agent).task
    assert tuple(metadata["harq_gym.observation_names"]) == env.unwrapped.observation_names
    vectors = metadata["harq_gym.test_vectors"]
    inputs = {name: np.float32(vectors[name]) for name in ("observation", "state")}
    action, next_state = onnxruntime.InferenceSession(path).run(None, inputs)
    np.testing.assert_allclose(action, vectors["action"], atol=1e-5)
    np.testing.assert_allclose(next_state, vectors["next_state"], rtol=1e-4, atol=1e-5)
    assert b"harq_agents" not in path.read_bytes()  # no stack trace with this machine's folders

    scores = [harq_gym.simulate(each, env, 16_000) for each in (agent, path)]
    assert scores[1].throughput == pytest.approx(scores[0].throughput, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env_id", "arguments"),
    [
        ("fitted-q", "MultiPacketHARQ-v0", {"joint": "both"}),
        ("fitted-q", "MultiPacketHARQRate-v0", {}),
        ("hybrid-ppo", "MultiPacketHARQRate-v0", {"joint": "none", "doppler": 0.02}),
        ("memory-ppo", "MultiPacketHARQ-v0", {}),
    ],
)
def test_our_own_networks(tmp_path, name, env_id, arguments):
    short = {"steps": 256, "lanes": 8, "leg_blocks": 32, "width": 8}
    agent = harq_agents.train(
        name, env_id, arguments, out=tmp_path / "run", seed=0, overrides=short, curve_points=0
    )
    assert_acts_alike(harq_agents.export(agent, tmp_path / "a.onnx").path, agent.predict,
                      lanes_of(agent))  # fmt: skip


def normalised_model(kind, problem, **options):
    """An untrained model with large weights, under statistics that are far from 0 and 1."""
    venv = VecNormalize(DummyVecEnv([problem.make_env]), clip_obs=2)
    venv.action_space.seed(0)
    venv.reset()
    for _ in range(200):
        venv.step(np.array([venv.action_space.sample()]))
    policy = "MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy"
    model = kind(policy, venv, seed=0, **deepcopy(options))  # SB3 writes into them
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.5)
    return model, venv


AGE = AgeOfInformation(fails=[0.5, 0.25])
SHARE = PaperLink(snr_db=16, rate=4, max_rounds=2, joint="ts")
LSTM = TINY | {"lstm_hidden_size": 4, "n_lstm_layers": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "problem", "options"),
    [
        (PPO, SHARE, {"policy_kwargs": TINY}),
        (A2C, AGE, {"policy_kwargs": TINY}),
        (SAC, SHARE, {"policy_kwargs": TINY, "buffer_size": 10}),
        (TD3, SHARE, {"policy_kwargs": TINY, "buffer_size": 10}),
        (DQN, AGE, {"policy_kwargs": TINY, "buffer_size": 10}),
        (RecurrentPPO, SHARE, {"policy_kwargs": LSTM}),
    ],
)
def test_plain_models_under_vec_normalize_on_a_problem(tmp_path, kind, problem, options):
    model, venv = normalised_model(kind, problem, **options)
    path = harq_agents.export(model, tmp_path / "m.onnx").path
    envs = problem.make_env(5, max_episode_steps=25, autoreset_mode="SameStep")
    assert_acts_alike(path, lambda obs, *rest: model.predict(venv.normalize_obs(obs), *rest), envs)
    if kind is DQN:  # the file is not normalised twice, and knows its problem
        wanted = harq_gym.evaluate(model, venv).reward
        assert harq_gym.evaluate(path, venv).reward == pytest.approx(wanted)
        with pytest.raises(InputError, match="made for observation_ranges"):
            harq_gym.evaluate(path, AgeOfInformation(fails=[0.5, 0.25, 0.1]))


def test_a_trained_model_is_left_as_it_was_and_damage_to_its_file_is_found(tmp_path):
    env = gym.make("MultiPacketHARQ-v0", max_rounds=2)
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=0)
    path = harq_agents.export(model.learn(16), tmp_path / "m.onnx").path
    wanted = harq_gym.evaluate(model, env).throughput
    assert harq_gym.evaluate(path, env).throughput == pytest.approx(wanted, rel=1e-6)

    bias = model.policy.action_net.bias.detach().numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(bias, np.float32(0.5).tobytes()))
    with pytest.raises(InputError, match="no longer gives the actions of its test vectors"):
        harq_gym.evaluate(path, env)
    model.learn(16)


@pytest.mark.slow
def test_a_graph_that_acts_otherwise_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(graphs._Clip, "forward", lambda _, action: action + 0.01)
    with pytest.raises(InputError, match="acts otherwise"):
        harq_agents.export(torch.nn.Linear(4, 1), tmp_path / "m.onnx", LINK)
    assert not list(tmp_path.iterdir())


class Guarded(PPO):
    def predict(self, *arguments, **named):
        return super().predict(*arguments, **named)


def test_what_cannot_go_into_a_graph_is_refused(tmp_path):
    def env():
        return gym.make("MultiPacketHARQ-v0", max_rounds=2)

    halved = gym.wrappers.TransformObservation(env(), lambda obs: obs / 2, None)
    for policy, where, cause in [
        (harq_gym.conventional_policy(LINK), None, "decides by code of its own.*csv"),
        (Guarded("MlpPolicy", env()), None, "decides by code of its own"),
        (PPO("MlpPolicy", VecFrameStack(DummyVecEnv([env]), 2)), None, "env has VecFrameStack"),
        (PPO("MlpPolicy", halved), env(), "trained with TransformObservation"),
    ]:
        with pytest.raises(InputError, match=cause):
            harq_agents.export(policy, tmp_path / "m.onnx", where)
    assert not list(tmp_path.iterdir())


def test_without_the_extra_export_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(InputError, match=r"harq-gym\[onnx\]"):
        harq_agents.export(harq_agents.load("shipped:k2-sc-16db"), tmp_path / "m.onnx")


def test_interpolation_in_torch_is_numpy_s():
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.01, 0.1, 50)) - 1
    y = rng.normal(size=50)
    values = np.float32([*rng.uniform(-2, 3, 10_000), *x])
    found = PiecewiseLinear(x, y)(torch.from_numpy(values))
    np.testing.assert_allclose(found, np.interp(values, x, y), atol=1e-6)
