"""The benchmark's bookkeeping and outputs, on stored results that the tests make up."""

import csv
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from harq_agents.model_based.learner import rules_of
from harq_agents.recipes import recipe
from harq_gym.envs import Task
from harq_train.benchmark.intervals import estimate
from harq_train.benchmark.isolation import run_isolated
from harq_train.benchmark.plan import as_in_folder, still_to_do, wanted_runs
from harq_train.benchmark.store import Store
from harq_train.benchmark.summary import summarise_runs
from harq_train.benchmark.tasks import TASKS

TASK = "k2-ts-10db"
ONE_BIT_TASK = "one-bit-k2-ts-16db"
NOTHING_NEW = f"benchmark --tasks {TASK} --agents ppo --seeds 0"
HOSTILE = "=1+1<script>alert(1)</script>"


def store_result(out, job, **result):
    store = Store(out)
    with store.locked():
        store.add(job, {"result.json": json.dumps({"format": 1, **job, **result}).encode()})


def store_run(out, task, agent, seed, throughput, hardware="a machine", without=None):
    job = {"task": task, "agent": agent, "seed": seed, "recipe": recipe(agent, TASKS[task].env_id)}
    job["recipe"].pop(without, None)
    curve = [{"steps": 500, "throughput": 2.1}, {"steps": 1000, "throughput": throughput}]
    score = {"throughput": throughput, "outage": 0.1, "error": 0.0, "exact": True, "curve": curve}
    cost = {"steps": 1000, "wall_seconds": 3.0, "cpu_seconds": 2.0}
    store_result(out, job, **score, **cost, hardware=hardware, versions={"torch": "2.6"})


@pytest.fixture
def out(tmp_path):
    for task in (TASK, ONE_BIT_TASK):
        known = {"conventional": 2.0, "unique_action": 2.5, "best": 3.0, "upper_bound": 3.1}
        store_result(tmp_path, {"task": task}, **known)
    for seed, throughput in enumerate([2.9, 0.0, 2.7, 3.0, 2.8]):
        store_run(tmp_path, TASK, "ppo", seed, throughput)
    store_run(tmp_path, ONE_BIT_TASK, "dqn", 7, 2.5, hardware=HOSTILE)
    return tmp_path


@pytest.mark.slow
def test_the_results_cover_every_finished_run_and_shrug_off_a_collapsed_seed(cli, out):
    results = cli(NOTHING_NEW, "--json --out", out).data
    assert results == json.loads((out / "results.json").read_text())
    ppo, dqn = results["summary"]
    assert ppo["gap_closed"]["iqm"] == pytest.approx(0.8)
    assert ppo["gap_closed"]["low"] < 0.8 < ppo["gap_closed"]["high"] <= 1
    assert dqn["gap_closed"] == {"iqm": 0.5, "low": None, "high": None}
    rows = list(csv.DictReader((out / "summary.csv").read_text().splitlines()))
    assert [float(row["throughput_iqm"]) for row in rows] == pytest.approx([2.8, 2.5])


@pytest.mark.slow
def test_the_report_stands_alone_and_names_stay_text(cli, out):
    ended = cli(NOTHING_NEW, "--out", out)
    assert "80.0%" in ended.out
    page = (out / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data"] * 3
    rows = list(csv.DictReader((out / "runs.csv").read_text().splitlines()))
    assert rows[-1]["hardware"] == "'" + HOSTILE
    assert float(rows[1]["gap_closed"]) == -2  # a negative number is no formula


def test_another_recipe_is_refused_even_for_a_new_task_and_seed(cli, out):
    ended = cli("benchmark --tasks k4-sc-16db --agents ppo --seeds 9 --set gamma=0.123 --out", out)
    assert "another recipe (gamma was" in ended.refusal


@pytest.mark.parametrize(
    ("content", "cause"), [('{"form', "damaged"), ("[]", "damaged"), ('{"format": 2}', "format 2")]
)
def test_a_damaged_or_newer_result_is_named(cli, out, content, cause):
    (out / "runs" / TASK / "ppo" / "seed-3" / "result.json").write_text(content)
    refusal = cli(NOTHING_NEW, "--out", out).refusal
    assert "seed-3" in refusal
    assert cause in refusal


def test_a_run_that_cannot_be_written_whole_is_not_there_at_all(tmp_path):
    store = Store(tmp_path)
    job = {"task": TASK, "agent": "ppo", "seed": 0}
    with store.locked(), pytest.raises(FileExistsError):
        store.add(job, {"result.json": b"{}", "result.json/impossible": b""})
    assert not store.has(job)


@pytest.mark.slow
def test_a_job_that_raises_gives_its_cause():
    outcome = run_isolated(
        {"task": "no-such-task", "agent": "ppo", "seed": 0, "recipe": {}}, abandoned=lambda: False
    )
    assert outcome == ({}, "KeyError: 'no-such-task'")


def test_an_agent_runs_only_on_its_own_tasks_and_nothing_runs_twice():
    runs = wanted_runs([TASK, ONE_BIT_TASK, TASK], ["recurrent-ppo"], [0, 0], {})
    assert [run["task"] for run in runs] == [ONE_BIT_TASK]
    for run in wanted_runs(TASKS, ["model-based"], [0], {}):
        named = TASKS[run["task"]]
        assert rules_of(Task.from_arguments(named.env_id, **named.env_kwargs))["rate"] == 4


def test_seeds_are_resampled_within_their_task():
    assert estimate([0.0] * 4, [1.0] * 4) == (0.5, 0.5, 0.5)


def test_the_interquartile_mean_is_that_of_the_middle_half():
    assert estimate([2.0**power for power in range(20)]).iqm == (2**15 - 2**5) / 10
    assert estimate([2.0**power for power in range(19)]).iqm == (2**15 - 2**4) / 11


def test_the_interval_is_as_wide_as_theory_says_for_95_percent():
    """On n normal scores the interquartile mean has the standard error 1.093 / sqrt(n)."""
    _, low, high = estimate(norm.ppf((np.arange(200) + 0.5) / 200))
    assert (-low, high) == pytest.approx([1.96 * 1.093 / 200**0.5] * 2, rel=0.05)


def gap_interval(throughputs, error, **errors_of_marks):
    """On a gap from 2 to 2.5."""
    run = {"task": TASK, "agent": "ppo", "recipe": {}, "versions": {}, "outage": 0, "exact": False}
    run |= {"error": error, "steps": 1, "wall_seconds": 1, "cpu_seconds": 1}
    runs = [run | {"seed": seed, "throughput": each} for seed, each in enumerate(throughputs)]
    reference = {"task": TASK, "conventional": 2.0, "best": 2.5, **errors_of_marks}
    (row,) = summarise_runs(runs, [], {TASK: reference})["summary"]
    return row["gap_closed"]["low"], row["gap_closed"]["high"]


@pytest.mark.parametrize("seeds", [2, 20])
@pytest.mark.parametrize("throughput", [2.0, 2.2, 2.5])
def test_seeds_that_agree_keep_the_noise_of_scoring_and_of_both_marks(seeds, throughput):
    errors = np.array([0.003, 0.004, 0.006])
    draws = np.random.default_rng(1).normal([throughput, 2.5, 2.0], errors / 1.96, (100_000, 3))
    score, best, zero = draws.T
    by_sampling = np.quantile((score - zero) / (best - zero), [0.025, 0.975])
    found = gap_interval([throughput] * seeds, 0.003, best_error=0.004, conventional_error=0.006)
    assert found == pytest.approx(by_sampling, abs=3e-4)


def test_the_noise_of_the_seeds_and_of_scoring_add_as_squares():
    scores = norm.ppf((np.arange(200) + 0.5) / 200)
    of_seeds = 1.96 * 1.093 / 200**0.5
    _, low, high = estimate(scores, errors=[np.full(200, 0.15)])
    assert (-low, high) == pytest.approx([np.hypot(of_seeds, 0.15)] * 2, rel=0.05)


def test_a_task_is_closed_only_if_a_whole_interval_reaches_99_percent():
    tables = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "result_tables.py"))
    lows = {"sure": 0.9901, "unsure": 0.983, "one seed": None}
    rows = [{"task": task, "gap_closed": {"iqm": 0.995, "low": low}} for task, low in lows.items()]
    assert tables["closed_tasks"]({"summary": rows}) == {"sure"}


@pytest.mark.slow
def test_a_folder_from_before_td3_s_search_carries_on_without_it(cli, out):
    store_run(out, TASK, "td3", 0, 2.0, without="actor_search")
    assert cli(f"benchmark --tasks {TASK} --agents td3 --seeds 0 --out", out).code == 0
    more = as_in_folder(Store(out), wanted_runs([TASK], ["td3"], [0, 1], {}), {})
    (job,) = still_to_do(Store(out), more)
    assert job["recipe"] == recipe("td3", TASKS[TASK].env_id, {"actor_search": 0})
    ended = cli(f"benchmark --tasks {TASK} --agents td3 --set actor_search=1 --out", out)
    assert "actor_search was 0.0, is now 1" in ended.refusal


@pytest.mark.slow
def test_new_families_of_tasks_are_pooled_apart_and_reported(cli, out):
    known = {"conventional": 2.0, "unique_action": None, "best": 3.0, "upper_bound": 3.0}
    store_result(out, {"task": "hidden-snr-k2-ts"}, **known, adaptive=2.97)
    store_run(out, "hidden-snr-k2-ts", "ppo", 0, 2.1)
    overall = cli(NOTHING_NEW, "--json --out", out).data["overall"]
    assert [(row["family"], row["runs"]) for row in overall if row["agent"] == "ppo"] == [
        ("multi-bit", 5),
        ("SNR hidden", 1),
    ]
    assert "adaptive policy 2.9700; upper bound 3.0000" in (out / "report.html").read_text("utf-8")


def test_a_spreadsheet_that_windows_holds_open_is_named(cli, out, monkeypatch):
    def refused(source, target):
        raise PermissionError

    monkeypatch.setattr("harq_train.benchmark.store.rename", refused)
    assert "cannot be replaced: close it" in cli(NOTHING_NEW, "--out", out).err
