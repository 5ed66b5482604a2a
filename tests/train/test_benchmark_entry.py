"""The benchmark as someone meets it who brings a learner: ids, published results, one command."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym.any_task import any_task_of
from harq_train.benchmark import published, run_trial
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.runs import caveat_of, credit
from harq_train.benchmark.tasks import TASKS
from harq_train.cli import terminal

EXAMPLES = Path(__file__).parents[2] / "train"
CONVENTIONAL, OPTIMUM = 2.9953, 3.5754  # of k2-sc-16db


@pytest.mark.parametrize("name", harq_gym.TASKS)
def test_a_task_s_id_makes_its_environment_single_and_vector(name):
    task = TASKS[name]
    wanted = any_task_of(gym.make(task.env_id, **task.env_kwargs))
    assert any_task_of(gym.make(f"harq/{name}-v0")) == wanted
    assert any_task_of(gym.make_vec(f"harq_gym:harq/{name}-v0", 2)) == wanted


def test_the_hard_tasks_have_the_links_that_their_names_promise():
    def link(name):
        return gym.make(f"harq/{name}-v0").unwrapped.link

    names = "markov-1-process", "markov-4-processes", "markov-16-processes"
    assert [link(name).harq_processes for name in names] == [1, 4, 16]
    assert link("jakes-cqi") == link("one-bit-jakes-cqi")
    assert (link("jakes-cqi").csi_delay, link("hidden-bias").csi_bias_spread_db) == (4, 6)


def test_a_published_row_has_its_score_on_its_task_s_scale():
    rows = [row for row in published() if row["task"] == "k2-sc-16db"]
    assert {row["track"] for row in rows} == {"final", "speed"}
    assert len({(row["agent"], row["seed"], row["track"]) for row in rows}) == len(rows)
    for row in rows:
        gap = (row["throughput"] - CONVENTIONAL) / (OPTIMUM - CONVENTIONAL)
        assert row["gap_closed"] == pytest.approx(gap, abs=1e-3)


def test_no_published_run_is_privileged_and_our_td3_is_flagged():
    flagged = {(row["agent"], row["caveat"]) for row in published() if row["caveat"]}
    assert [agent for agent, _ in flagged] == ["td3"]
    old = {"task": "hidden-snr-k2-ts", "agent": "ppo", "recipe": {}}
    assert "privileged" in caveat_of(old | {"versions": {"harq-gym": "0.3.0"}})
    assert caveat_of(old | {"versions": {"harq-gym": "0.4.0"}}) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["k2-sc-16db", "rate-k2-ts-16db", "markov-4-processes", "one-bit-jakes-cqi"]
)
def test_the_published_top_of_the_gap_is_what_solve_finds_today(name, no_rivals):
    best = harq_gym.solve(gym.make(f"harq/{name}-v0"))
    assert Published().references()[name]["best"] == pytest.approx(best.throughput, abs=5e-3)


@pytest.mark.parametrize(("rate", "is_scored"), [(1.0, True), (7.0, False)])
def test_a_run_past_the_limit_on_loss_does_not_score(rate, is_scored):
    def constant(trial):
        assert trial.rules["max_outage"] == 0.02
        return harq_gym.fixed_policy(trial.make_env(), "1p", rate=rate)

    result = run_trial(constant, "harq/loss-limit-v0", blocks=0)
    assert (result["outage"] <= 0.02, result["gap_closed"] is not None) == (is_scored, is_scored)


def test_a_run_past_the_limit_cannot_lift_a_mean_over_seeds():
    reference = {"task": "loss-limit", "conventional": 2.0, "best": 3.0}
    assert credit({"throughput": 3.5, "outage": 0.021}, reference) == 0
    assert credit({"throughput": 1.0, "outage": 0.021}, reference) == -1
    assert credit({"throughput": 2.5, "outage": 0.020}, reference) == 0.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["k2-sc-16db"], "that of this task is 'harq/k2-sc-16db-v0'"),
        (["harq/k2-sc-16db-v0", {"snr_db": 30}], "fixes its arguments"),
    ],
)
def test_a_trial_of_a_task_is_on_that_very_task(arguments, cause):
    with pytest.raises(harq_gym.InputError, match=cause):
        run_trial(print, *arguments)


@pytest.mark.slow
def test_one_command_runs_both_tracks_with_settings_among_the_published(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "entrant", raising=False)
    Path("entrant.py").write_text("def learn(trial, action=0.0):\n    return lambda obs: [action]")
    words = "benchmark --tasks harq/k2-sc-16db-v0 --agents entrant:learn --seeds 0 1 --track both"
    words += " --steps 100 --budgets 500 --out out --set"
    ended = cli(words, "action=1")
    first_words = [line.split()[0] for line in ended.out.splitlines() if line.strip()]
    assert (first_words.count("entrant:learn"), first_words.count("dqn")) == (4, 4)
    assert "dqn (published)" in ended.out and {"constant", "myopic"} <= set(first_words)
    assert Path("out/comparison.png").read_bytes().startswith(b"\x89PNG")

    results = json.loads(Path("out/results.json").read_text())
    runs = [*results["runs"], *(run["trials"][0] for run in results["speed"]["runs"])]
    assert [run["throughput"] for run in runs] == pytest.approx([CONVENTIONAL] * 4, abs=1e-3)
    shutil.rmtree("out/runs/k2-sc-16db/entrant@learn/seed-1")
    assert "[1/1] k2-sc-16db entrant:learn seed 1" in cli(words, "action=1").err
    assert "action was 1, is now 0.5" in cli(words, "action=0.5").refusal


def test_a_table_too_wide_for_the_terminal_keeps_every_name_and_number(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    intervals = [f"10{budget}.0 to 20{budget}.0" for budget in range(6)]
    wide = terminal.table(["agent", *"abcdef"], [["model-based", *intervals]])
    terminal.Answer({}, [wide]).print(as_json=False)
    lines = capsys.readouterr().out.splitlines()
    named = " ".join(line for line in lines if line.startswith(" model-based "))
    assert [each for each in intervals if each not in named] == []
    assert max(map(len, lines)) <= 80


@pytest.mark.slow
@pytest.mark.parametrize("example", ["torch_learner", "recurrent_learner", "stateful_learner"])
def test_an_example_learns(example):
    learn = runpy.run_path(str(EXAMPLES / f"{example}.py"))["learn"]
    result = run_trial(learn, "harq/k2-sc-16db-v0", blocks=100_000, regret=False)
    assert result["gap_closed"] > 0.3


@pytest.mark.parametrize("name", ["markov-4-processes", "hidden-bias"])
def test_where_no_values_are_known_regret_is_counted_from_the_rewards(name):
    earned = []

    def learner(trial):
        envs = trial.make_env(10)
        envs.reset()
        earned.extend(envs.step(np.zeros((10, 2), np.float32))[1] for _ in range(50))
        return harq_gym.fixed_policy(envs, "1p", rate=3.0)

    regret = run_trial(learner, f"harq/{name}-v0", blocks=500)["regret"]
    assert regret == pytest.approx(500 * Published().references()[name]["best"] - np.sum(earned))
