"""Each figure that a command passes on is the one that its name says."""

import csv
import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import pytest

import harq_gym
from harq_agents.recipes import recipe
from harq_train.benchmark.store import Store
from harq_train.benchmark.tasks import TASKS
from harq_train.cli.flags import numbers
from harq_train.cli.policies import from_agent

MULTI_BIT, TASK = "MultiPacketHARQ-v0", "k2-ts-10db"
BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def test_the_summary_counts_simulated_runs_and_its_csv_holds_the_intervals(cli, tmp_path):
    results = [
        ({"task": TASK}, {"conventional": 2, "unique_action": 2, "best": 3, "upper_bound": 3})
    ]
    for seed, throughput in enumerate([2.9, 2.2, 2.7, 3.0, 2.8]):
        job = {"task": TASK, "agent": "ppo", "seed": seed, "recipe": recipe("ppo", MULTI_BIT)}
        score = {"throughput": throughput, "outage": 0.1, "error": 0.0, "exact": seed > 1}
        cost = {"steps": 9, "wall_seconds": 3.0, "cpu_seconds": 2.0, "hardware": "a machine"}
        curve = [{"steps": 9, "throughput": throughput}]
        results.append((job, score | cost | {"curve": curve, "versions": {}}))
    with (store := Store(tmp_path)).locked():
        for job, result in results:
            store.add(job, {"result.json": json.dumps({"format": 1, **job, **result}).encode()})
    command = f"benchmark --tasks {TASK} --agents ppo --seeds 0 --json --out"
    (summary,) = cli(command, tmp_path).data["summary"]
    assert summary["simulated"] == 2
    (row,) = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    low, middle, high = (float(row[f"throughput_{part}"]) for part in ("low", "iqm", "high"))
    assert 2.2 <= low < middle == pytest.approx(2.8) and middle < high <= 3


def test_the_upper_bound_that_is_passed_on_is_the_solvers(cli, monkeypatch):
    bracket = harq_gym.solve(gym.make(MULTI_BIT, max_rounds=2, feedback_bits=2))
    best = cli("solve --json --max-rounds 2 --feedback-bits 2").data["best"]
    assert best["upper_bound"] == pytest.approx(bracket.upper_bound)
    assert best["upper_bound"] > best["throughput"] + 1e-3

    monkeypatch.setattr(harq_gym, "solve", lambda *_, **__: bracket)
    monkeypatch.syspath_prepend(BENCHMARKS)
    top_of_gap = runpy.run_path(str(BENCHMARKS / "references.py"))["top_of_gap"]
    found = top_of_gap(TASKS[TASK], gym.make(MULTI_BIT))
    assert (found["best"], found["upper_bound"]) == (bracket.throughput, bracket.upper_bound)


def test_a_range_of_snrs_includes_its_end_despite_rounding():
    assert numbers("0:0.3:0.1") == (0, 0.1, 0.2, 0.3)
    assert numbers("0:5:2") == (0, 2, 4)


def test_a_flag_for_another_fading_law_replaces_the_runs_shape_too():
    own = {"fading": "nakagami", "fading_shape": 3, "snr_db": 9}
    record = {"finished": True, "agent": "ppo", "curve": []}
    agent = SimpleNamespace(env_id=MULTI_BIT, env_kwargs=own, record=record)
    link = from_agent("run", agent, {"fading": "rayleigh"}).task.link
    assert (link.fading, link.fading_shape, link.snr_db) == ("rayleigh", None, 9)
