"""Compiled kernels on disk, tried on a copy of the package with three small modules added."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import harq_gym
from harq_gym.scoring import second_core

KERNEL = """
from harq_gym._runtime.compiling import compiled
from harq_gym.passed_on import (
    FACTOR,
)

@compiled
def scale(x):
    return FACTOR * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    package = tmp_path / "harq_gym"
    (runtime := package / "_runtime").mkdir(parents=True)
    shutil.copy(Path(harq_gym.__file__).with_name("_runtime") / "compiling.py", runtime)
    (runtime / "__init__.py").touch()
    (package / "__init__.py").touch()
    (runtime / "progress.py").write_text("from contextlib import nullcontext as Progress")
    (package / "constants.py").write_text("FACTOR = 2")
    (package / "passed_on.py").write_text("from harq_gym.constants import FACTOR")
    (package / "kernel.py").write_text(KERNEL)

    def start(code):
        command = [sys.executable, "-B", "-c", f"from harq_gym.kernel import scale\n{code}"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=tmp_path, **pipes)

    return start


@pytest.mark.slow
def test_a_kernel_is_kept_until_a_constant_two_imports_away_changes(start, tmp_path):
    def run():
        return start("print(scale(5), len(scale.stats.cache_hits))").communicate()[0].split()

    assert [run(), run()] == [["10", "0"], ["10", "1"]]
    (tmp_path / "harq_gym" / "constants.py").write_text("FACTOR = 3")
    assert run() == ["15", "0"]
    (kept,) = tmp_path.rglob("*.nbc")
    kept.write_bytes(kept.read_bytes()[:99])
    assert run() == ["15", "0"]


@pytest.mark.slow
def test_processes_that_save_at_the_same_moment_each_keep_their_own_form(start):
    """Both wait just before they write, as they would if they had started together."""
    wait = (
        "import os; replace = os.replace\n"
        "def held(*paths): os.replace = replace; print(flush=True); input(); replace(*paths)\n"
        "os.replace = held\n"
    )
    processes = [start(f"{wait}scale({x})") for x in ("1", "1.5")]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.communicate("\n")
    check = "print(scale(1), scale(1.25), len(scale.stats.cache_hits))"
    assert start(check).communicate()[0].split() == ["2", "2.5", "2"]


@pytest.mark.slow
def test_a_process_waits_for_a_kernel_that_another_is_compiling(start):
    hold = (
        "import os; replace = os.replace\n"
        "def held(*paths): os.replace = replace; print(flush=True); input(); replace(*paths)\n"
        "os.replace = held\n"
    )
    # The second says when it finds the lock taken, which is the first time that it sleeps.
    tell = (
        "from harq_gym._runtime.compiling import awaits_compiling as cold\n"
        "import time; nap = time.sleep\n"
        "def told(s): time.sleep = nap; print(cold('harq_gym'), flush=True)\n"
        "time.sleep = told\n"
    )
    first = start(f"{hold}scale(1)")
    first.stdout.readline()
    second = start(f"{tell}print(scale(1), len(scale.stats.cache_hits), cold('harq_gym'))")
    waited = second.stdout.readline()
    first.communicate("\n")
    assert [waited, *second.communicate()[0].split()] == ["True\n", "2", "1", "False"]


@pytest.mark.slow
def test_on_first_use_a_second_process_solves_a_tiny_link_and_is_then_stopped(monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(second_core, "awaits_compiling", lambda _: True)
    monkeypatch.setattr(second_core, "usable_cores", lambda: 2)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1]
    )
    with second_core.compiling_ahead():
        assert started[0].wait() == 0
    with second_core.compiling_ahead():
        pass
    assert started[1].returncode not in (None, 0)
