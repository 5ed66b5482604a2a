"""`solve`, `evaluate`, and what all the commands share."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path
from signal import SIGTERM, raise_signal

import pytest

import harq_gym
from harq_agents import shipped
from harq_gym.envs import ARGUMENTS
from harq_train.cli.flags import flag

K2 = "--max-rounds 2"
OWN_POLICIES = """
print("chatter on import")
def whole_blocks(obs): return [1.0]
def nan(obs): return [float("nan")]
def too_wide(obs): return [0.0, 0.0]
def faulty(obs): return {}["share"]
class Remembering:
    def predict(self, obs, state, episode_start, deterministic):
        return [[1.0]] * len(obs), "a memory"
remembering = Remembering()
number = 3
"""


@pytest.fixture
def own_policies(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(OWN_POLICIES)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("own", None)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "harq_train", "train", "--help"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"torch", "numba", "numpy", "scipy", "matplotlib"}


@pytest.mark.parametrize("command", ["solve", "train", "evaluate", "compare"])
def test_every_argument_of_the_environments_is_a_flag(cli, command):
    offered = cli(command, "--help").out.split()
    for name in ARGUMENTS:
        assert flag(name) in offered


def test_solve_gives_the_reference_values(cli):
    solved = cli("solve --grid paper --joint sc --json", K2).data
    assert solved["conventional"]["throughput"] == pytest.approx(2.9953, abs=2e-4)
    assert solved["best"]["throughput"] == pytest.approx(3.5722, abs=1e-4)
    assert solved["env_kwargs"]["joint"] == "sc"


@pytest.mark.slow
def test_solve_under_an_outage_limit_names_the_penalty(cli):
    limited = cli("solve --max-outage 0.04 --json", K2).data["best"]
    assert limited["outage"] <= 0.04
    assert limited["throughput"] == pytest.approx(3.335, abs=0.002)
    penalised = cli(f"solve --loss-penalty {limited['loss_penalty']} --json", K2).data
    assert penalised["best"]["throughput"] == limited["throughput"]


def test_limited_feedback_is_a_bracket(cli):
    shown = cli("solve --feedback-bits 2", K2).out
    assert "best known" in shown
    assert "upper bound" in shown
    assert "optimal" not in shown


@pytest.mark.slow
def test_a_simulation_gives_an_interval_that_follows_its_seed(cli):
    (exact,) = cli("evaluate ts:0.7 --json", K2).data["policies"]
    simulate = f"evaluate ts:0.7 --simulate --steps 2e4 {K2}"
    first, second = (cli(simulate, f"--json --seed {n}").data["policies"][0] for n in (1, 2))
    assert exact["exact"]
    assert first["interval"] != second["interval"]
    assert first["throughput"] == pytest.approx(exact["throughput"], abs=2 * first["error"])
    assert "95% interval" in cli(simulate).out


@pytest.mark.slow
def test_an_own_function_is_scored_and_cannot_spoil_the_json(cli, own_policies):
    (own,) = cli("evaluate own:whole_blocks --json", K2).data["policies"]
    assert own["gap_closed"] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_an_own_model_with_memory_is_simulated_and_drawn(cli, own_policies, monkeypatch):
    monkeypatch.setattr("harq_gym.scoring.evaluation._FALLBACK_STEPS", 20_000)
    compared = cli("compare own:remembering --out pictures --json", K2).data
    assert not compared["policies"][0]["exact"]
    assert compared["figures"] == ["pictures/policy.png", "pictures/regret.png"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nan", "bad action"),
        ("too_wide", "shape"),
        ("faulty", "KeyError"),
        ("number", "neither a function"),
        ("absent", "cannot import"),
    ],
)
def test_a_faulty_own_policy_is_named_with_its_fault(cli, own_policies, name, cause):
    ended = cli(f"evaluate own:{name}", K2)
    refusal = ended._replace(err=ended.err.removeprefix("chatter on import\n")).refusal
    assert f"own:{name}" in refusal
    assert cause in refusal


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "COMMAND"),
        ("solve --snr 3", "unrecognized"),
        ("solve --snr-db loud", "--snr-db"),
        ("solve --snr-db nan", "snr_db"),
        ("solve --max-rounds 0", "max_rounds"),
        ("solve --history 2", "history"),
        ("solve --snr-file absent.csv", "absent.csv"),
        ("evaluate runs/absent", "no run folder"),
        ("evaluate .", "not a run folder"),
        ("evaluate ts:half", "needs a share"),
        ("evaluate ts:1.5", "p must"),
        ("evaluate sc:0.9", "--joint sc"),
        ("evaluate belief-mdp", "OneBit"),
        ("evaluate shipped --rate 3", "no agent is shipped"),
        ("evaluate shipped:../..", "no agent is shipped"),
        ("evaluate optimal --seed 1", "--simulate"),
        ("compare --out file/below --rate 3", "file/below"),
        ("train", "--out"),
        ("train --out x --steps 0.5", "--steps"),
        ("train --out x --set gamma", "NAME=VALUE"),
        ("train --out x --set colour=red", "colour"),
        ("train --out x --agent model-based --one-bit", "is for MultiPacketHARQ-v0"),
        ("train --out x --resume y", "different folders"),
        ("train --resume x", "not a run folder"),
        ("benchmark --out x --tasks k9", "k2-ts-10db"),
        ("benchmark --out x --seeds -1", "--seeds"),
        ("benchmark --out x --tasks k2-ts-10db --agents recurrent-ppo", "one-bit"),
        ("benchmark --out file", "file"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(cli, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert cause in cli(words).refusal
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.slow
def test_a_sweep_gives_the_librarys_rows_as_json_csv_and_pictures(cli, tmp_path):
    link = harq_gym.Link(max_rounds=2)
    rows = harq_gym.sweep(
        {"ts:0.4": harq_gym.fixed_policy(link, "ts", 0.4)}, link, [-2, 4, 10]
    ).rows
    words = f"sweep ts:0.4 --snr-db -2:4:6 10 {K2}"
    assert cli(words, "--json --out", tmp_path).data["rows"] == rows
    printed = cli(words, "--csv").out
    assert printed == (tmp_path / "sweep.csv").read_text()
    written = list(csv.DictReader(printed.splitlines()))
    assert [float(row["throughput"]) for row in written] == [row["throughput"] for row in rows]
    assert (tmp_path / "throughput.png").read_bytes().startswith(b"\x89PNG")
    assert "ergodic capacity" in cli(words).out


@pytest.mark.slow
def test_a_moving_snr_is_labelled_as_what_it_is(cli, tmp_path):
    spread = f"--snr-db 12 --snr-spread-db 1 {K2}"
    assert cli("solve --json", spread).data["best"]["kind"] == "upper bound"
    assert cli("solve --json --show-snr", spread).data["best"]["kind"] == "optimal"
    compared = cli("compare ts:0.5 --json", spread, "--out", tmp_path).data
    assert (compared["best"]["name"], len(compared["figures"])) == ("upper bound", 2)


def test_a_fault_of_ours_is_not_passed_off_as_the_users(cli, monkeypatch):
    assert "Traceback" in cli("solve --rate 99 --traceback").err
    monkeypatch.setattr(harq_gym, "solve", lambda *_, **__: int("a bug"), raising=False)
    with pytest.raises(ValueError, match="a bug"):
        cli("solve")


@pytest.mark.slow_except("--help")
@pytest.mark.parametrize("words", ["--help", "solve --max-rounds 1", "solve --max-rounds 1 --json"])
def test_a_closed_pipe_ends_quietly(words):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "harq_train", *words.split()]
    ended = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (ended.stderr, ended.returncode) in {(b"", 0), (b"", 1)}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without a signal")
def test_a_terminated_run_says_how_to_continue(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("harq_agents.training.train_leg", lambda *_: raise_signal(SIGTERM))
    ended = cli("train --out", tmp_path)
    assert ended.code == 143 and f"continue with: harq-gym train --resume {tmp_path}" in ended.err
    assert (tmp_path / "checkpoint.zip").exists()


def test_the_version_is_that_of_the_package(cli):
    assert cli("--version").out == f"harq-gym {harq_gym.__version__}\n"


def test_a_name_that_looks_like_a_formula_stays_text(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(shipped.folder_of("k2-ts-10db"), "=1+1")
    written = csv.DictReader(cli("sweep =1+1 --snr-db 10 --csv").out.splitlines())
    assert [row["policy"] for row in written] == ["conventional", "'=1+1", "optimal"]


@pytest.mark.parametrize("name", ["conventional", "optimal"])
def test_a_baseline_that_is_evaluated_has_a_row_of_its_own_name(cli, name):
    lines = cli("evaluate --max-rounds 2", name).out.splitlines()
    names = [line.strip().split("  ")[0] for line in lines]
    assert names.count(name) == names.count(f"{name}, as a policy") == 1


@pytest.mark.slow
def test_a_module_keeps_its_reset_and_its_memory(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("tiring.py").write_text(
        "class Tires:\n"
        "    def reset(self): self.blocks = 0\n"
        "    def __call__(self, obs): self.blocks += 1; return [1 if self.blocks < 500 else -1]\n"
        "policy = Tires()\n"
    )
    words = "evaluate tiring:policy --max-rounds 2 --simulate --steps 2e4 --json"
    (row,) = cli(words).data["policies"]
    assert row["throughput"] == pytest.approx((2.9953 + 2.7443) / 2, abs=2 * row["error"])
