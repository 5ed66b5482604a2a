"""The agents, the command line and the benchmark on the link-adaptation environments."""

import json

import gymnasium as gym
import pytest

import harq_agents
import harq_gym
from harq_train.benchmark.runs import gap_closed
from harq_train.benchmark.scoring import run_trial
from harq_train.cli import main

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"


@pytest.mark.parametrize(
    ("agent", "env_id", "link"),
    [
        ("hybrid-ppo", ONE_BIT, {}),
        ("hybrid-ppo", RATE, {"joint": "none", "snr_spread_db": 2, "show_snr": True}),
        ("hybrid-ppo", RATE, {"joint": "both", "max_rounds": 3}),
        ("ppo", RATE, {"rates": [2]}),
        ("fitted-q", RATE, {"max_rounds": 3}),
        ("fitted-q", ONE_BIT, {"joint": "none"}),
        ("dqn", ONE_BIT, {"joint": "none"}),
    ],
)
def test_a_run_is_stored_and_acts_the_same_when_loaded(agent, env_id, link, tmp_path):
    overrides = {"steps": 256, "lanes": 8}
    trained = harq_agents.train(
        agent, env_id, link, seed=0, out=tmp_path / "run", overrides=overrides, curve_points=0
    )
    loaded = harq_agents.load(tmp_path / "run")
    envs = gym.make_vec(loaded.env_id, 32, **loaded.env_kwargs)
    obs, _ = envs.reset(seed=0)
    for _ in range(5):
        actions = loaded.predict(obs)[0]
        assert (actions == trained.predict(obs)[0]).all() and envs.action_space.contains(actions)
        obs = envs.step(actions)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("agent", "steps"), [("hybrid-ppo", 1_000_000), ("fitted-q", 6000)])
def test_a_short_run_beats_conventional_harq(agent, steps, tmp_path):
    out, overrides = tmp_path / "run", {"steps": steps}
    trained = harq_agents.train(agent, RATE, seed=0, out=out, overrides=overrides, curve_points=0)
    env = gym.make(RATE, **trained.env_kwargs)
    assert harq_gym.simulate(trained, env, 30_000).throughput > 3.5  # conventional HARQ: 3.245
    with pytest.raises(harq_gym.InputError, match="made for rates"):
        harq_gym.evaluate(trained, gym.make(RATE, rates=[1, 2], **trained.env_kwargs))


@pytest.mark.slow
def test_the_command_line_takes_the_rates_and_reports_the_baselines(capsys):
    flags = f"--env {RATE} --one-bit --joint none --rates 1:7:2 --csi-correlation 0.8 --json"
    main(["compare", "amc", *flags.split()])
    answer = json.loads(capsys.readouterr().out)
    assert (answer["env_id"], answer["env_kwargs"]["rates"]) == (ONE_BIT, [1, 3, 5, 7])
    assert [row["name"] for row in answer["baselines"]] == ["amc", "olla", "tuned olla", "constant"]
    assert answer["policies"] == []
    env = gym.make(answer["env_id"], **answer["env_kwargs"])
    assert answer["best"]["bler"] == harq_gym.solve(env).bler


def test_a_trials_regret_is_what_the_learner_lost():
    def learner(trial):
        envs = trial.make_env(100, max_episode_steps=-1)
        policy, (obs, _) = harq_gym.fixed_policy(envs, "1p", rate=2), envs.reset()
        for _ in range(trial.blocks // 100):
            obs = envs.step(policy.predict(obs)[0])[0]
        return policy

    result = run_trial(learner, RATE, {"joint": "none"}, 10_000, 0)
    assert result["regret"] / 10_000 == pytest.approx(3.245 - result["throughput"], rel=0.03)


def test_where_conventional_harq_is_the_optimum_the_benchmarks_gap_starts_at_olla():
    references = {"conventional": 3.0, "best": 3.0, "olla": 2.0, "conventional_is_best": True}
    assert gap_closed({"throughput": 2.75}, references | {"task": "rate-alone-k2-16db"}) == 0.75
