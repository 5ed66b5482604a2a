"""Compiled kernels on disk, tried on a copy of the package with three small modules added."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import harq_gym

KERNEL = """
from harq_gym._compiled import compiled
from harq_gym.passed_on import (
    FACTOR,
)

@compiled
def scale(x):
    return FACTOR * x
"""


@pytest.fixture
def start(tmp_path):
    package = tmp_path / "harq_gym"
    package.mkdir()
    shutil.copy(Path(harq_gym.__file__).with_name("_compiled.py"), package)
    (package / "__init__.py").touch()
    (package / "waits.py").write_text("from contextlib import nullcontext as Progress")
    (package / "constants.py").write_text("FACTOR = 2")
    (package / "passed_on.py").write_text("from harq_gym.constants import FACTOR")
    (package / "kernel.py").write_text(KERNEL)

    def start(code):
        command = [sys.executable, "-B", "-c", f"from harq_gym.kernel import scale\n{code}"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=tmp_path, **pipes)

    return start


def test_a_kernel_is_kept_until_a_constant_two_imports_away_changes(start, tmp_path):
    def run():
        return start("print(scale(5), len(scale.stats.cache_hits))").communicate()[0].split()

    assert [run(), run()] == [["10", "0"], ["10", "1"]]
    (tmp_path / "harq_gym" / "constants.py").write_text("FACTOR = 3")
    assert run() == ["15", "0"]
    (kept,) = tmp_path.rglob("*.nbc")
    kept.write_bytes(kept.read_bytes()[:99])
    assert run() == ["15", "0"]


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
