"""Compiled kernels on disk, tried on a copy of the package with three small modules added."""

import errno
import os
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numba
import pytest
from numba.core import caching

import harq_gym
from harq_gym._runtime import compiling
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
    for name in ("compiling.py", "locks.py"):
        shutil.copy(Path(harq_gym.__file__).with_name("_runtime") / name, runtime)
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


@pytest.fixture
def new_kernels(tmp_path, monkeypatch):
    """Makes two kernels that were never compiled, with their cache under `tmp_path`."""
    path = tmp_path / "two.py"
    path.write_text("def double(x): return 2 * x\ndef triple(x): return 3 * x")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_FILES", {})
    monkeypatch.setattr(compiling, "_CACHE_FAULTS", [], raising=False)

    def new_kernels():
        functions = runpy.run_path(str(path), run_name="harq_gym._runtime.types")
        return [compiling.compiled(functions[name]) for name in ("double", "triple")]

    return new_kernels


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_no_lock_is_waited_for_on_a_disk_that_has_none(code, new_kernels, tmp_path, monkeypatch):
    """filelock up to 3.20 takes such a failure for a lock that is held, and waits."""

    def flock(*_):
        raise OSError(code, os.strerror(code))

    pytest.importorskip("fcntl")
    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr("filelock.FileLock", lambda *_: pytest.fail("waits for a lock"))
    double, _ = new_kernels()
    assert double(4) == 8
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def rename_the_files(monkeypatch):
    start = caching.Cache.__init__

    def renaming(self, function):
        start(self, function)
        self._files = vars(self).pop("_cache_file")

    monkeypatch.setattr(caching.Cache, "__init__", renaming)


NUMBA_CHANGES = {
    "no folder": lambda patch: patch.delattr(caching.Cache, "cache_path"),
    "files renamed": rename_the_files,
    "load takes more": lambda patch: patch.setattr(
        caching.Cache, "_load_overload", lambda self, *given: self._cache_file.load(*given)
    ),
    "save calls more": lambda patch: patch.setattr(
        caching.Cache, "_save_overload", lambda self, *given: self._cache_file.reserve()
    ),
    "no pickler": lambda patch: patch.delattr("numba.core.serialize.dumps"),
}


@pytest.mark.parametrize("change", NUMBA_CHANGES)
def test_if_numbas_cache_changes_kernels_compile_with_one_warning(
    change, new_kernels, tmp_path, monkeypatch
):
    NUMBA_CHANGES[change](monkeypatch)
    with warnings.catch_warnings(record=True, action="always") as caught:
        double, triple = new_kernels()
        assert [double(4), triple(4)] == [8, 12]
    (warning,) = caught
    assert f"numba {numba.__version__}" in str(warning.message)
    assert not list(tmp_path.rglob("*.nb?"))
    assert not compiling.awaits_compiling("harq_gym")
