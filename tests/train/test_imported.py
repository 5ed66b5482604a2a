"""Models trained elsewhere score on the command line as they do in their own library."""

import pickle
import shutil
import sys
import warnings
from collections import OrderedDict
from pkgutil import resolve_name

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from sb3_contrib import ARS, QRDQN, TQC, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import harq_agents
import harq_gym
from harq_agents.sb3_zip import Sb3Zip
from harq_train.cli.policies import line_up

MULTI_BIT = "MultiPacketHARQ-v0"
ONE_BIT = "MultiPacketHARQOneBit-v0"
LINK = {"max_rounds": 2, "snr_db": 12}
FLAGS = "--max-rounds 2 --snr-db 12"
RESCALE = {"gymnasium.wrappers.RescaleAction": {"min_action": 0.0, "max_action": 1.0}}
pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")


@pytest.fixture(autouse=True)
def short_fallbacks(monkeypatch):
    monkeypatch.setattr("harq_gym.scoring.evaluation._FALLBACK_STEPS", 20_000)
    monkeypatch.setattr("harq_gym.scoring.simulation._FEWEST_LANES", 20)


@pytest.fixture
def no_unpickling(monkeypatch):
    # numba keeps our own compiled kernels as pickles, and one may be loaded at any time.
    def only_for_numba(load):
        def checked(*arguments):
            if not sys._getframe(1).f_globals["__name__"].startswith("numba."):
                pytest.fail("unpickled")
            return load(*arguments)

        return checked

    for name in ("pickle.loads", "pickle.load", "cloudpickle.loads", "yaml.unsafe_load"):
        monkeypatch.setattr(name, only_for_numba(resolve_name(name)))


def vector(wrap=lambda env: env, env_id=MULTI_BIT, **arguments):
    return DummyVecEnv([lambda: wrap(gym.make(env_id, **LINK | arguments))])


def trained(env, **arguments):
    """Its action depends much on its observation."""
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0, **arguments).learn(64)
    with torch.no_grad():
        model.policy.action_net.weight *= 60
    return model


def zoo_folder(folder, model, config, env_kwargs=None, env_id=MULTI_BIT):
    """As `rl_zoo3.train` leaves it."""
    (folder / env_id).mkdir(parents=True)
    model.save(folder / f"{env_id}.zip")
    args = OrderedDict(algo="ppo", env=env_id, env_kwargs=env_kwargs)
    (folder / env_id / "args.yml").write_text(yaml.dump(args))
    (folder / env_id / "config.yml").write_text(yaml.dump(OrderedDict(config)))
    if config.get("normalize"):
        model.get_vec_normalize_env().save(folder / env_id / "vecnormalize.pkl")
    return folder


def throughput(ended):
    return ended.data["policies"][0]["throughput"]


@pytest.fixture(scope="module")
def plain():
    return trained(vector())


@pytest.fixture(scope="module")
def normalised():
    return trained(VecNormalize(vector()))


SMALL = {"buffer_size": 1}
OURS = {"features_extractor_class": harq_agents.HarqFeatures, "activation_fn": torch.nn.ELU}


@pytest.mark.parametrize(
    ("kind", "policy", "actions", "arguments"),
    [
        (PPO, "MlpPolicy", "share", {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
        (PPO, "MlpPolicy", "scores", {"policy_kwargs": OURS}),
        (PPO, harq_agents.HybridPolicy, "scores", {}),
        (A2C, "MlpPolicy", "discrete", {}),
        (RecurrentPPO, "MlpLstmPolicy", "share", {"policy_kwargs": {"lstm_hidden_size": 8}}),
        (SAC, "MlpPolicy", "share", SMALL | {"use_sde": True}),
        (TQC, "MlpPolicy", "share", SMALL),
        (DDPG, "MlpPolicy", "share", SMALL),
        (DQN, "MlpPolicy", "discrete", SMALL),
        (QRDQN, "MlpPolicy", "discrete", SMALL),
        (ARS, "MlpPolicy", "share", {"zero_policy": False}),
    ],
)
def test_the_libraries_policies_are_rebuilt_without_unpickling(
    tmp_path, no_unpickling, kind, policy, actions, arguments
):
    model = kind(policy, vector(actions=actions), seed=0, **arguments)
    model.save(tmp_path / "model.zip")
    before = torch.get_rng_state()
    obs = np.random.default_rng(0).random((50, 4), np.float32)
    rebuilt = Sb3Zip(tmp_path / "model.zip", allow_pickle=False).policy
    assert torch.get_rng_state().equal(before)
    np.testing.assert_array_equal(
        rebuilt.predict(obs, deterministic=True)[0], model.predict(obs, deterministic=True)[0]
    )


@pytest.mark.slow
def test_a_plain_zip_goes_through_all_three_commands(cli, tmp_path, plain, no_unpickling):
    discrete = trained(vector(actions="discrete"))
    plain.save(tmp_path / "a")
    discrete.save(tmp_path / "b")
    truths = [harq_gym.evaluate(model, model.env).throughput for model in (plain, discrete)]
    assert throughput(cli("evaluate --json", tmp_path / "a", FLAGS)) == pytest.approx(truths[0])
    both = tmp_path / "a.zip", tmp_path / "b.zip"
    rows = cli("compare --json", *both, FLAGS).data["policies"]
    assert [row["throughput"] for row in rows] == pytest.approx(truths)
    rows = cli("sweep --json", *both, FLAGS).data["rows"]
    assert [row["throughput"] for row in rows[1:3]] == pytest.approx(truths)


@pytest.mark.slow
def test_a_class_of_the_users_own_needs_the_flag(cli, tmp_path):
    class Doubled(torch.nn.Tanh):
        def forward(self, x):
            return 2 * super().forward(x)

    model = trained(vector(), policy_kwargs={"activation_fn": Doubled})
    model.save(path := tmp_path / "model.zip")
    assert "policy_kwargs only as a pickle" in cli("evaluate", path, FLAGS).refusal
    assert throughput(cli("evaluate --json --allow-pickle", path, FLAGS)) == pytest.approx(
        harq_gym.evaluate(model, model.env).throughput
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vecnormalize", "stats", "rl_model_vecnormalize_64_steps"])
def test_statistics_beside_a_zip_are_used(cli, tmp_path, normalised, name):
    normalised.save(path := tmp_path / "rl_model_64_steps.zip")
    normalised.env.save(tmp_path / f"{name}.pkl")
    normalised.save(tmp_path / "rl_model_8_steps.zip")
    VecNormalize(vector()).save(tmp_path / "rl_model_vecnormalize_8_steps.pkl")
    (tmp_path / "replay_buffer.pkl").write_bytes(pickle.dumps([]))
    refusal = cli("evaluate", path, FLAGS).refusal
    assert f"{name}.pkl" in refusal and "--allow-pickle" in refusal
    (row,) = cli("evaluate --json --allow-pickle", path, FLAGS).data["policies"]
    assert row["exact"]
    assert row["throughput"] == pytest.approx(harq_gym.evaluate(normalised, vector()).throughput)


def test_missing_ambiguous_and_stray_statistics_are_refused(cli, tmp_path, plain, normalised):
    off_policy = SAC("MlpPolicy", VecNormalize(vector()), buffer_size=50, seed=0).learn(20)
    path = tmp_path / "model.zip"
    for model in (normalised, off_policy):
        model.save(path)
        assert "statistics are missing" in cli("evaluate", path).refusal
    normalised.env.save(tmp_path / "one.pkl")
    plain.save(path)
    assert "trained without VecNormalize" in cli("evaluate --allow-pickle", path).refusal
    normalised.env.save(tmp_path / "two.pkl")
    assert "one.pkl and two.pkl" in cli("evaluate --allow-pickle", path).refusal


@pytest.mark.slow
def test_training_that_left_the_observations_alone_needs_no_statistics(cli, tmp_path):
    rewards_only = trained(VecNormalize(vector(), norm_obs=False))
    for model in (rewards_only, SAC("MlpPolicy", vector(), buffer_size=50, seed=0).learn(20)):
        model.save(path := tmp_path / "model.zip")
        assert throughput(cli("evaluate --json", path, FLAGS)) == pytest.approx(
            harq_gym.evaluate(model, vector()).throughput
        )


def rescaled(env):
    return gym.wrappers.RescaleAction(env, 0.0, 1.0)


def test_a_zip_whose_spaces_betray_a_wrapper_is_refused(cli, tmp_path):
    model = trained(VecNormalize(vector(rescaled)))
    model.save(path := tmp_path / "model.zip")
    model.env.save(tmp_path / "vecnormalize.pkl")
    assert "action_space" in cli("evaluate --allow-pickle", path).refusal
    path.write_bytes(path.read_bytes()[:1000])
    assert "cannot be read as a Stable-Baselines3 model" in cli("evaluate", path).refusal


@pytest.mark.slow
def test_a_zoo_folder_knows_its_environment(cli, tmp_path, no_unpickling):
    arguments = LINK | {"actions": "discrete", "history": 1}
    model = trained(vector(env_id=ONE_BIT, **arguments))
    truth = harq_gym.evaluate(model, model.env).throughput
    config = {"policy_kwargs": {"activation_fn": torch.nn.Tanh}}
    in_args = zoo_folder(tmp_path / "a", model, config, arguments, ONE_BIT)
    in_config = zoo_folder(tmp_path / "b", model, {"env_kwargs": arguments}, None, ONE_BIT)
    shutil.move(in_config / f"{ONE_BIT}.zip", in_config / "best_model.zip")
    for path in (in_args, in_config / "best_model.zip"):
        assert throughput(cli("evaluate --json", path)) == pytest.approx(truth)
    assert "(best_model.zip)" in cli("evaluate", in_config).refusal
    assert "cannot act in" in cli("evaluate", in_args, "--env", MULTI_BIT).refusal


@pytest.mark.slow
def test_a_zoo_folder_is_scored_through_all_that_it_was_trained_through(cli, tmp_path, plain):
    env = VecFrameStack(VecNormalize(vector(rescaled, max_episode_steps=4)), 2)
    model = trained(env)
    config = {"normalize": True, "frame_stack": 2, "env_wrapper": [RESCALE]}
    folder = zoo_folder(tmp_path / "run", model, config, LINK | {"max_episode_steps": 4})
    refusal = cli("evaluate", folder).refusal
    assert "RescaleAction" in refusal and "--allow-pickle" in refusal
    plain.save(tmp_path / "plain")
    row, other = cli("compare --json --allow-pickle", folder, tmp_path / "plain").data["policies"]
    assert other["throughput"] == pytest.approx(harq_gym.evaluate(plain, vector()).throughput)

    env = VecNormalize.load(
        folder / MULTI_BIT / "vecnormalize.pkl",
        DummyVecEnv([lambda: rescaled(gym.make(MULTI_BIT, max_episode_steps=4, **LINK))] * 40),
    )
    env.training = env.norm_reward = False
    env = VecFrameStack(env, 2)
    earned = []
    env.seed(0)
    obs = env.reset()
    for _ in range(600):
        obs, rewards, *_ = env.step(model.predict(obs, deterministic=True)[0])
        earned.append(rewards)
    assert not row["exact"]
    assert row["throughput"] == pytest.approx(np.mean(earned), abs=0.05)

    (folder / MULTI_BIT / "vecnormalize.pkl").unlink()
    assert "vecnormalize.pkl is missing" in cli("evaluate --allow-pickle", folder).refusal


@pytest.mark.parametrize(
    ("config", "flag", "cause"),
    [
        ({"env_wrapper": "no_such.Wrapper"}, "--allow-pickle", "no_such.Wrapper cannot be made"),
        ({"env_wrapper": gym.wrappers.ClipAction}, "", "Python object in its env_wrapper"),
        ({"env_wrapper": gym.wrappers.NormalizeObservation}, "--allow-pickle", "did not save"),
        ({"vec_env_wrapper": [VecNormalize]}, "--allow-pickle", "did not save"),
        ({"frame_stack": 3}, "", "observation_space"),
        ({"env_kwargs": {"snr": 3}}, "", "'snr'"),
    ],
)
def test_what_a_zoo_folder_cannot_honour_is_named(cli, tmp_path, plain, config, flag, cause):
    assert cause in cli("evaluate", zoo_folder(tmp_path, plain, config), flag).refusal


@pytest.mark.slow
def test_a_zoo_runs_time_limit_counts(cli, tmp_path, plain):
    folder = zoo_folder(tmp_path, plain, {}, LINK | {"max_episode_steps": 1})
    first_rounds_only = 4 * np.exp(-15 / 10**1.2)
    assert throughput(cli("evaluate --json", folder)) == pytest.approx(first_rounds_only, abs=0.05)


@pytest.mark.slow_except("compare")
@pytest.mark.parametrize("command", ["evaluate", "compare", "sweep"])
def test_what_was_assumed_of_a_zip_is_said(cli, tmp_path, plain, command):
    plain.save(path := tmp_path / "model.zip")
    assert "taken to be for multi-bit feedback" in cli(command, path, FLAGS).err
    assert cli(command, path, FLAGS, "--env", MULTI_BIT).err == ""


@pytest.mark.parametrize("wrap", [lambda env: env, VecNormalize], ids=["bare", "normalised"])
@pytest.mark.parametrize(
    ("own", "other", "advice"),
    [(ONE_BIT, MULTI_BIT, "add --one-bit"), (MULTI_BIT, ONE_BIT, "leave out --one-bit")],
)
def test_a_zips_last_observation_gives_its_feedback_away(tmp_path, wrap, own, other, advice):
    env = wrap(harq_agents.make_vec_env(own, 32, seed=0, **LINK))
    PPO("MlpPolicy", env, n_steps=2, n_epochs=1).learn(1).save(path := tmp_path / "model.zip")
    if isinstance(env, VecNormalize):
        env.save(tmp_path / "vecnormalize.pkl")
    with warnings.catch_warnings(action="error"):
        line_up([str(path)], own, LINK, allow_pickle=True)
    with pytest.raises(harq_gym.InputError, match=advice):
        line_up([str(path)], other, LINK, allow_pickle=True)
    with pytest.raises(harq_gym.InputError, match="do not fit max_rounds=3"):
        line_up([str(path)], own, {"max_rounds": 3}, allow_pickle=True)


def test_statistics_of_a_later_moment_do_not_make_a_zip_contradict_its_flags(tmp_path):
    env = VecNormalize(harq_agents.make_vec_env(MULTI_BIT, 32, seed=0, **LINK))
    PPO("MlpPolicy", env, n_steps=2, n_epochs=1).learn(1).save(path := tmp_path / "model.zip")
    env.obs_rms.mean[[0, 2]] += 0.01  # with K=2 the other two entries are always 0
    env.save(tmp_path / "vecnormalize.pkl")
    _, (contender,) = line_up([str(path)], MULTI_BIT, LINK, allow_pickle=True)
    assert contender.task.link.max_rounds == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:not carried over")
def test_a_zoo_runs_way_of_reading_its_file_is_not_put_on_another(cli, tmp_path, plain):
    np.savetxt(new := tmp_path / "new.txt", [2, 4, 5, 6, 8])
    link = {"max_rounds": 2, "snr_file": [10, 30, 100, 20], "snr_unit": "linear"}
    folder = zoo_folder(tmp_path / "run", plain, {}, link)
    for flags, mean in [([], 16.02), (["--snr-unit linear"], 16.02), (["--snr-file", new], 5.45)]:
        snr_db = cli("evaluate --json", folder, *flags).data["env_kwargs"]["snr_db"]
        assert snr_db == pytest.approx(mean, abs=0.01)
