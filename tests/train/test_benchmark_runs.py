"""The benchmark with real processes, here and on Dask, and with some of them killed."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import torch

import harq_agents
from harq_train.benchmark import learners

TASK, WINDOWS = "k2-ts-10db", sys.platform == "win32"
BENCHMARK = f"benchmark --tasks {TASK} --agents ppo --set lanes=64"
TINY, ENDLESS = f"{BENCHMARK} --steps 2048", f"{BENCHMARK} --steps 1e10"


@contextmanager
def started(module, *words, scratch):
    command = [sys.executable, "-m", module, *map(str, words)]
    environment = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    for _ in range(6000):
        if found := condition():
            return found
        time.sleep(0.05)
    raise AssertionError("it never happened")


def training_process(*parents):
    for parent in parents:
        for child in psutil.Process(parent.pid).children(recursive=True):  # past a venv's launcher
            with suppress(psutil.Error):
                if any('"agent"' in word for word in child.cmdline()):
                    return child
    return None


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def run_folder(out, seed):
    return out / "runs" / TASK / "ppo" / f"seed-{seed}"


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """A benchmark of two seeds, the first of which was killed."""
    scratch = tmp_path_factory.mktemp("local")
    words = [*TINY.split(), "--seeds", 0, 1, "--jobs", 1, "--out", scratch / "out"]
    with started("harq_train", *words, scratch=scratch) as command:
        wait_for(lambda: training_process(command)).kill()
        return scratch / "out", command.wait(), command.stderr.read()


@pytest.fixture
def with_references(local, tmp_path):
    shutil.copytree(local[0] / "references", tmp_path / "out" / "references")
    return tmp_path / "out"


@pytest.mark.slow
def test_a_killed_run_is_reported_and_does_not_stop_the_rest(local):
    out, code, messages = local
    results = json.loads((out / "results.json").read_text())
    assert code == 1
    cause = "exited with code" if WINDOWS else "was killed by signal 9"
    assert f"seed 0: failed: its process {cause}" in messages
    assert [failure["job"] for failure in results["failures"]] == [f"{TASK} ppo seed 0"]
    assert [run["seed"] for run in results["runs"]] == [1]
    assert not run_folder(out, 0).exists()
    references = results["tasks"][TASK]["references"]
    assert references["conventional"] == pytest.approx(1.8632, abs=2e-4)
    assert references["best"] == pytest.approx(1.9734, abs=5e-4)


@pytest.mark.slow
def test_starting_again_does_only_what_is_missing(cli, local, tmp_path):
    out = shutil.copytree(local[0], tmp_path / "out")
    kept = (run_folder(out, 1) / "result.json").read_bytes()
    half_written = out / ".incoming" / "cut-short"
    half_written.mkdir(parents=True)

    ended = cli(TINY, "--seeds 0 1 --json --out", out)
    assert [run["seed"] for run in ended.data["runs"]] == [0, 1]
    assert f"[1/1] {TASK} ppo seed 0" in ended.err
    assert (run_folder(out, 1) / "result.json").read_bytes() == kept
    assert not half_written.exists()


@pytest.mark.slow
def test_a_killed_command_leaves_no_process_and_no_files(cli, with_references, tmp_path):
    words = [*ENDLESS.split(), "--seeds", 0, "--out", with_references]
    with started("harq_train", *words, scratch=tmp_path) as command:
        job = wait_for(lambda: training_process(command))
        assert "another benchmark is running" in cli(TINY, "--out", with_references).refusal
    wait_for(lambda: has_ended(job))
    assert WINDOWS or not list(tmp_path.glob("harq-gym-*"))  # there a job cannot remove its own log
    assert not (with_references / "runs").exists()


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler on loopback, and its two workers."""
    pytest.importorskip("distributed")
    contact = tmp_path / "scheduler.json"
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    private += ["--scheduler-file", contact]
    with ExitStack() as stack:

        def dask(*words):
            return stack.enter_context(started("dask", *words, *private, scratch=tmp_path))

        dask("scheduler", "--port", 0)
        workers = [dask("worker", "--nthreads", 1, "--no-nanny") for _ in range(2)]
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        yield json.loads(contact.read_text())["address"], workers


@pytest.mark.slow
@pytest.mark.long
def test_dask_survives_kills_and_gives_the_local_result(local, with_references, cluster, tmp_path):
    address, workers = cluster
    where = ["--seeds", 1, "--scheduler", address, "--out", with_references]
    with started("harq_train", *ENDLESS.split(), *where, scratch=tmp_path):
        abandoned = wait_for(lambda: training_process(*workers))
    wait_for(lambda: has_ended(abandoned))

    with started("harq_train", *TINY.split(), *where, scratch=tmp_path) as command:
        orphaned = wait_for(lambda: training_process(*workers))
        orphaned.parent().kill()
        assert command.wait() == 0, command.stderr.read()
    assert has_ended(orphaned)

    folders = [run_folder(out, 1) for out in (local[0], with_references)]
    here, there = (harq_agents.load(folder).model.policy.state_dict() for folder in folders)
    assert all(torch.equal(here[name], there[name]) for name in here)
    scores = [json.loads((folder / "result.json").read_text())["throughput"] for folder in folders]
    assert scores[0] == scores[1]


@pytest.mark.slow
def test_dask_runs_a_learner_whose_file_it_cannot_see(cli, with_references, cluster, monkeypatch):
    home = with_references.parent / "home"
    home.mkdir()
    shutil.copy(Path(__file__).parents[2] / "train" / "own_learner.py", home / "travels.py")
    monkeypatch.chdir(home)
    words = f"benchmark --tasks {TASK} --agents travels:learn --budgets 300 --seeds 0 --json --out"
    here = cli(words, shutil.copytree(with_references, home / "out")).data["speed"]["runs"]

    def pack_and_remove(*arguments):
        packed = learners.pack(*arguments)
        (home / "travels.py").unlink()
        return packed

    monkeypatch.setattr("harq_train.benchmark.plan.pack", pack_and_remove)
    there = cli(words, with_references, "--scheduler", cluster[0]).data["speed"]["runs"]
    figures = [[run["trials"][0][n] for n in ("regret", "gap_closed")] for run in (*here, *there)]
    assert figures[0] == figures[1] and figures[0][0] > 0


def test_a_scheduler_that_does_not_answer_is_named(cli, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("harq_train.benchmark.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert address in cli(TINY, "--scheduler", address, "--out", tmp_path).refusal
