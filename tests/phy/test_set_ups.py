"""Coded links in other surroundings: threads, few cores, no compiler, another Sionna."""

import os
import shutil
import subprocess
import sys
import threading

import gymnasium as gym
import pytest

import harq_gym
from harq_gym.phy import threads
from harq_gym.phy.coded import base_graph_files

MULTI_BIT = "MultiPacketHARQ-v0"
CODED = {"code": "ldpc", "modulation": "64qam", "blocklength": 40}

OUTLIVING = f"""
import os, sys, threading
import gymnasium, numpy

os.sched_getaffinity = lambda _: range(2)
os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "2"

def run():
    env = gymnasium.make_vec("harq_gym:{MULTI_BIT}", 200, **{CODED})
    env.reset(seed=0)
    print([env.step(numpy.zeros((200, 1)))[1].sum() for _ in range(3)], flush=True)

if sys.argv[1] == "both":
    run()
threading.Thread(target=lambda: (threading.main_thread().join(), run())).start()
"""


def python(program, *arguments, **settings):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)


@pytest.mark.slow
def test_a_vector_environment_runs_in_a_thread_that_outlives_the_main_one():
    both = python(OUTLIVING, "both")
    alone = python(OUTLIVING, "alone")
    assert "Error" not in both.stderr + alone.stderr
    before, after = both.stdout.splitlines()
    assert before == after == alone.stdout.strip()


def test_parts_run_at_once_and_an_error_in_any_is_raised():
    meeting = threading.Barrier(3, timeout=60)
    threads.run_parts(lambda part: meeting.wait(), 3)
    for failing in range(3):
        with pytest.raises(ZeroDivisionError):
            threads.run_parts(lambda part, failing=failing: 1 / (part - failing), 3)


def test_the_caller_does_every_part_where_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    done = []
    monkeypatch.setattr(os, "getpid", lambda: -1)  # a process with no workers yet
    monkeypatch.setattr(threading.Thread, "start", refuse)
    threads.run_parts(done.append, 3)
    assert sorted(done) == [0, 1, 2]


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_a_one_thread_setting_is_honoured(monkeypatch, name):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(os, "environ", {name: "lots"})
    assert threads.thread_count() == 4
    monkeypatch.setattr(os, "environ", {name: "1"})
    assert threads.thread_count() == 1


@pytest.mark.parametrize("allowed", [1, 2])
def test_a_second_core_is_used_only_where_the_affinity_allows_it(monkeypatch, allowed):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(allowed), raising=False)
    monkeypatch.setattr(os, "environ", {})
    assert threads.thread_count() == allowed


def test_without_the_compiler_the_error_says_so():
    program = (
        f"import gymnasium; env = gymnasium.make('harq_gym:{MULTI_BIT}', **{CODED});"
        "env.reset(); env.step([0.0])"
    )
    error = python(program, NUMBA_DISABLE_JIT="1").stderr.splitlines()[-1]
    assert "InputError" in error and "compiler" in error and "NUMBA_DISABLE_JIT" in error


def test_without_sionna_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    with pytest.raises(ImportError, match=r"pip install 'harq-gym\[phy\]'"):
        gym.make(MULTI_BIT, **CODED)


@pytest.fixture
def other_tables(monkeypatch, tmp_path):
    """Base graph 2's file, in a copy of Sionna's folder of tables that takes its place."""
    folder = shutil.copytree(base_graph_files()[2].parent, tmp_path / "phy/fec/ldpc/codes")
    monkeypatch.setattr("sionna.__path__", [str(tmp_path)])
    return folder / "5G_bg2.csv"


def test_a_table_that_sionna_moved_is_named(other_tables):
    other_tables.rename(other_tables.parent.with_name(other_tables.name))
    with pytest.raises(ImportError, match=r"5G_bg2\.csv") as caught:
        gym.make(MULTI_BIT, **CODED)
    assert "install" not in str(caught.value)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.partition("\n")[2],  # one line fewer above the numbers
        lambda text: text.replace(";", ","),
        lambda text: text.replace("\n", ";0\n", 3),
    ],
)
def test_a_table_in_another_layout_is_refused(other_tables, change):
    other_tables.write_text(change(other_tables.read_text()))
    with pytest.raises(harq_gym.InputError, match=r"5G_bg2\.csv"):
        gym.make(MULTI_BIT, **CODED)
