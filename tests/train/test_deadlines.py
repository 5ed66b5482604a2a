"""The deadline link in our agents, on the command line and in the benchmark."""

import csv
import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import harq_agents
import harq_gym
from harq_agents.legs import train_leg
from harq_agents.loss_limit import loss_penalty_of
from harq_agents.models import build_model
from harq_gym.registry import DEADLINE, DEADLINE_ONE_BIT
from harq_train.benchmark import published, run_trial

TASK = "harq/deadline-1e-3-v0"
# A packet has one block, so that the link has closed forms.
LONE = f"--env {DEADLINE} --deadline 1 --snr-db 30 --rate 2"
SHORT = {"steps": 16_384, "lanes": 32, "leg_blocks": 64, "checked_blocks": 64, "batch_size": 256}


def power_db_for(outage):
    """One Rayleigh block at R=2 and 30 dB fails with probability 1 - exp(-3 / (1000 power))."""
    return 10 * math.log10(-3 / 1000 / math.log1p(-outage))


def trained(out, max_outage=0.05, agent="ppo", **options):
    link = {"deadline": 1, "max_outage": max_outage}
    return harq_agents.train(agent, DEADLINE, link, seed=0, out=out, overrides=SHORT, **options)


@pytest.mark.slow
def test_solve_prints_the_closed_form(cli):
    best = cli("solve --json --max-outage 0.05", LONE).data["best"]
    assert best["energy_db"] == pytest.approx(power_db_for(0.05), abs=0.02)
    assert best["outage"] <= 0.05


@pytest.mark.slow
def test_a_run_on_a_link_that_cannot_be_solved_still_gets_its_score(cli, tmp_path):
    run = tmp_path / "run"
    answer = cli(f"train --json --steps 1 --fading none --out {run}", LONE).data
    count = harq_gym.simulate(harq_agents.load(run), gym.make(DEADLINE, deadline=1, fading="none"))
    assert answer["best"] is None
    assert answer["policies"][0]["energy"] == pytest.approx(count.energy, rel=0.01)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve --deadline 3", f"--deadline is for --env {DEADLINE}"),
        ("train --arrival-rate 0.5 --out never", "--arrival-rate is for --env"),
        (f"solve --env {DEADLINE} --max-rounds 2", "has no argument 'max_rounds'"),
        (f"solve --env {DEADLINE} --combining chase", "needs joint='none'"),
        (f"evaluate olla {LONE}", "olla is not for the deadline link"),
        (f"train --agent dqn {LONE} --out never", "agent 'dqn' is for"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(cli, command, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in cli(command).refusal
    assert not list(tmp_path.iterdir())


def test_the_penalty_rises_under_a_tight_limit_and_falls_under_a_loose_one():
    def penalty_under(limit):
        recipe = harq_agents.recipe("ppo", DEADLINE, SHORT)
        env = harq_agents.make_vec_env(DEADLINE, recipe["lanes"], deadline=1, max_outage=limit)
        model = build_model("ppo", recipe, env, 0, limit)
        train_leg(model, recipe, seed=0)
        return loss_penalty_of(model).penalty

    # An untrained policy sends at about -20 dB, and loses a quarter of the packets.
    assert penalty_under(0.9) < 1 < penalty_under(0.02)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["ppo", "sac"])
def test_a_run_that_was_stopped_ends_with_the_same_weights(agent, tmp_path):
    def stop(done, total):
        if done > total // 3:
            raise KeyboardInterrupt

    whole = trained(tmp_path / "whole", agent=agent)
    with pytest.raises(KeyboardInterrupt):
        trained(tmp_path / "stopped", agent=agent, progress=stop)
    resumed = harq_agents.resume(tmp_path / "stopped")
    assert resumed.record["curve"] == whole.record["curve"]
    weights = (each.model.policy.state_dict().values() for each in (whole, resumed))
    assert all(map(torch.equal, *weights))


@pytest.mark.slow
def test_a_run_goes_through_every_command(cli, tmp_path):
    run = tmp_path / "run"
    short = " ".join(f"--set {name}={value}" for name, value in SHORT.items())
    link = f"{LONE} --loss-penalty 0.1"
    (own,) = cli("train --json", link, short, "--out", run).data["policies"]
    agent = harq_agents.load(run)
    counted = harq_gym.simulate(agent, gym.make(agent.env_id, **agent.env_kwargs), 400_000)
    assert own["outage"] == pytest.approx(counted.outage, abs=2 * counted.outage_error)

    graph = tmp_path / "policy.onnx"
    assert cli("export", run, graph).code == 0
    for stored in (run, graph):  # each names its link
        (scored,) = cli("evaluate --json", stored).data["policies"]
        assert scored["energy"] == pytest.approx(own["energy"], rel=1e-4)
    plain_zip = (run / "model.zip").rename(tmp_path / "plain.zip")
    (plain,) = cli("evaluate --json", link, plain_zip).data["policies"]
    assert plain["energy"] == pytest.approx(own["energy"], rel=1e-4)

    table = cli("compare --json --baselines constant --frontier --out", tmp_path / "drawn", graph)
    assert [row["name"] for row in table.data["baselines"]] == ["constant"]
    drawn = {path.name for path in (tmp_path / "drawn").iterdir()}
    assert drawn == {"policy.png", "delay.png", "frontier.png"}
    rows = cli("sweep", graph, "--json --baselines none --snr-db 20 30").data["rows"]
    at_20, at_30 = (row["outage"] for row in rows if row["policy"] == str(graph))
    assert at_20 > at_30 == pytest.approx(own["outage"], rel=0.01)
    collected = cli("collect conventional --json --steps 500 --dataset-id harq/deadline-v0", link)
    assert collected.data["steps"] == 500


@pytest.mark.slow
def test_an_agent_is_refused_where_the_same_shapes_mean_something_else(tmp_path):
    link = {"deadline": 2}  # two ages and two AMIs
    agent = harq_agents.train("ppo", DEADLINE, link, seed=0, out=tmp_path, overrides=SHORT)
    four_ages = gym.make(DEADLINE_ONE_BIT, deadline=4)
    assert four_ages.observation_space == agent.observation_space
    for env in (four_ages, gym.make("MultiPacketHARQ-v0")):
        with pytest.raises(harq_gym.InputError, match="made for env_id"):
            harq_gym.evaluate(agent, env)
    with pytest.raises(harq_gym.InputError, match="not made for env_id"):
        harq_gym.evaluate(harq_agents.load("shipped:rate-k2-ts-16db"), four_ages)


@pytest.mark.slow
def test_conventional_harq_acts_in_the_whole_link_and_never_shares():
    env = gym.make(DEADLINE_ONE_BIT, deadline=2, loss_penalty=0.1)
    policy = harq_gym.conventional_policy(env)
    action, _ = policy.predict(np.ones(2, np.float32))
    assert env.unwrapped.decode(action)["p"] == 1
    assert harq_gym.evaluate(policy, env).gap_closed == pytest.approx(0, abs=0.005)


def test_a_count_that_is_too_short_for_the_limit_closes_no_gap():
    """This policy loses 2.6 packets in 100,000, and the count meets none of them."""
    env = gym.make("harq/deadline-1e-5-v0")
    action = env.unwrapped.encode(p=0.5, power_db=-15)
    score = harq_gym.simulate(lambda obs: action, env, steps=2000)
    assert score.outage == 0
    assert score.keeps_limit is None
    assert score.gap_closed is None


def constant(power_db):
    def learner(trial):
        action = trial.make_env().unwrapped.encode(p=0.5, power_db=power_db)
        return lambda obs: action

    return learner


@pytest.mark.slow
def test_a_trial_measures_the_gap_in_db_and_a_run_past_the_limit_has_no_score():
    within = run_trial(constant(-15), TASK, blocks=0)
    assert within["energy_db"] == pytest.approx(10 * math.log10(0.03242), abs=0.01)
    # An independent solver has -15.04 dB for conventional HARQ and -20.92 for the optimum.
    assert within["gap_closed"] == pytest.approx((15.04 - 14.89) / (15.04 - 20.92), abs=0.01)
    assert run_trial(constant(-22), TASK, blocks=0)["gap_closed"] is None


@pytest.mark.slow
def test_a_trial_charges_every_block_and_tells_no_figure_of_the_channel():
    def learner(trial):
        assert not {"snr_db", "fading", "arrival_rate"} & trial.rules.keys()
        envs = trial.make_env(4).unwrapped
        envs.reset()
        _, rewards, _, _, info = envs.step(np.ones((4, 2)))
        assert rewards.tolist() == [-1] * 4  # full power, with no penalty that a solver found
        assert info["cost"].tolist() == [0] * 4
        with pytest.raises(harq_gym.InputError, match="past its budget"):
            envs.step(np.ones((4, 2)))
        with pytest.raises(harq_gym.InputError, match="may choose only"):
            trial.make_env().spec.make(snr_db=60)
        for uncharged in (lambda: gym.make(TASK), lambda: harq_gym.evaluate(np.ones_like, envs)):
            with pytest.raises(harq_gym.InputError, match="would not be charged"):
                uncharged()
        return constant(-15)(trial)

    result = run_trial(learner, TASK, blocks=6)
    assert result["blocks_used"] == 4
    best = 0.8 * 10 ** (-20.92 / 10)  # energy in a block
    assert result["regret"] == pytest.approx(4 * (1 - best) + 2 * (0.8 * 0.03242 - best), abs=1e-3)


@pytest.mark.slow
def test_a_trial_scores_a_model_through_the_wrappers_that_it_was_trained_in():
    models = []

    def learner(trial):
        env = trial.make_env()
        env = gym.wrappers.TransformAction(env, lambda action: 0 * action + 0.5, env.action_space)
        models.append(PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64))
        return models[0]

    by_the_wrapper = run_trial(learner, TASK, blocks=64)["energy_db"]
    assert by_the_wrapper == pytest.approx(-10, abs=0.3)  # about one block for each packet


@pytest.mark.slow
def test_the_benchmark_runs_both_tracks_and_writes_the_energy(cli, tmp_path):
    short = " ".join(f"--set {name}={value}" for name, value in SHORT.items())
    command = "benchmark --json --tasks one-bit-deadline-1e-3 --agents ppo --seeds 0 --track both"
    results = cli(command, short, "--budgets 2000 --out", tmp_path).data
    (run,) = results["runs"]
    (row,) = csv.DictReader((tmp_path / "runs.csv").read_text("utf-8").splitlines())
    assert (row["throughput"], float(row["energy_db"])) == ("", run["energy_db"])
    assert results["speed"]["runs"][0]["trials"][0]["blocks_used"] <= 2000
    assert "energy (dB)" in (tmp_path / "report.html").read_text("utf-8")


def test_published_runs_past_the_limit_have_no_score():
    limits = {"deadline-1e-3": 1e-3, "deadline-1e-5": 1e-5, "one-bit-deadline-1e-3": 1e-3}
    runs = [run for run in published() if run["task"] in limits]
    assert len(runs) == 45
    assert all((run["gap_closed"] is None) == (run["outage"] > limits[run["task"]]) for run in runs)
