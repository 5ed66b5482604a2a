"""The cache on disk, progress, and kernels that Python runs until they are compiled."""

import io
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats

import harq_gym
from harq_gym import Link
from harq_gym._runtime import Progress, cached, clear_cache, disk_cache, progress
from harq_gym.envs.kernel import kernels_for
from harq_gym.link import fading
from harq_gym.solvers import on_cells


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HARQ_GYM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def entry(value):
    return lambda: {"x": np.full(1000, value)}


def solved_anew(link):
    for memory in (on_cells.fine_optimum, on_cells.rough_optimum):
        memory.cache_clear()
    best = harq_gym.solve(link)
    return [best.throughput, best.outage, best.iterations, *best.values, *best.policy.shares]


def test_a_solution_comes_back_from_disk_bit_for_bit(folder, monkeypatch):
    link = Link(max_rounds=2, snr_db=13.3)
    first = solved_anew(link)
    monkeypatch.setattr(on_cells, "policy_iteration", None)
    assert solved_anew(link) == first
    with pytest.raises(TypeError, match="NoneType"):
        solved_anew(link.replace(loss_penalty=1))


def test_a_path_or_a_name_that_has_come_to_mean_another_link_is_solved_again(folder, monkeypatch):
    results = []
    for shape in (1, 4):
        np.save(folder.parent / "snrs.npy", [10, 20 - shape])
        monkeypatch.setitem(fading.LAWS, "own", lambda _, m=shape: fading.Tabulated(stats.gamma(m)))
        links = {"snr_file": folder.parent / "snrs.npy"}, {"fading": "own"}
        results += [solved_anew(Link(max_rounds=2, snr_db=14, **link))[0] for link in links]
    assert len(set(results)) == 4


@pytest.mark.parametrize("damage", [lambda b: b[:500], lambda b: b[:900] + b"x" + b[901:], len])
def test_a_damaged_entry_is_computed_again(folder, damage):
    cached("kind", 1, entry(1.0))
    (path,) = folder.iterdir()
    path.write_bytes(bytes(damage(path.read_bytes())))
    assert cached("kind", 1, entry(2.0))["x"][0] == 2
    assert cached("kind", 1, entry(3.0))["x"][0] == 2


def test_a_folder_that_cannot_be_written_or_is_off_only_costs_time(folder, monkeypatch):
    folder.touch()
    assert [cached("kind", 1, entry(value))["x"][0] for value in (1, 2)] == [1, 2]
    monkeypatch.setenv("HARQ_GYM_CACHE", "off")
    assert [cached("kind", 1, entry(value))["x"][0] for value in (1, 2)] == [1, 2]


def test_it_stays_within_its_size_under_many_writers_and_spares_other_files(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 40_000)
    folder.mkdir()
    (folder / "my-notes.npz").write_text("mine")
    keys = [key % 9 for key in range(200)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda key: cached("kind", key, entry(key))["x"][0], keys)) == keys
    cached("kind", "last", entry(0))
    assert 8000 < sum(path.stat().st_size for path in folder.iterdir()) <= 40_004
    clear_cache()
    assert [path.name for path in folder.iterdir()] == ["my-notes.npz"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_a_long_wait_says_what_it_is_doing_and_a_short_one_nothing(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(os, "environ", {"TERM": "xterm"})
    with Progress("quick"):
        pass
    for pace in ("_LIVE_PACE", "_LOG_PACE"):
        monkeypatch.setattr(progress, pace, (0.01, 0.01))
    with Progress("sweeping", 1000) as outer, Progress("solving"):
        time.sleep(0.005)
        outer.advance(np.int64(1))  # counts often come from arrays
        deadline = time.monotonic() + 20
        while "left" not in sys.stderr.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    text = sys.stderr.getvalue()
    assert "sweeping: solving (0%, about " in text and "quick" not in text
    assert text.endswith(" \r") if stream is Terminal else text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        ("MultiPacketHARQ-v0", {"joint": "both", "correlation": 0.5, "loss_penalty": 1}),
        ("MultiPacketHARQ-v0", {"actions": "scores", "modulation": "16qam", "feedback_bits": 2}),
        ("MultiPacketHARQOneBit-v0", {"actions": "discrete", "joint": "sc", "history": 2}),
    ],
)
@pytest.mark.parametrize("lanes", [None, 3])
def test_a_step_is_the_same_whether_python_runs_it_or_it_is_compiled(
    env_id, arguments, lanes, monkeypatch
):
    runs = []
    for allowance in (10**9, 0):
        make = gym.make if lanes is None else lambda *a, **k: gym.make_vec(*a, lanes, **k)
        env = make(env_id, snr_db=12, **arguments)
        for kernel in kernels_for(env.unwrapped.task.feedback.observer, False)[:2]:
            monkeypatch.setattr(kernel, "call", kernel._interpret)
            monkeypatch.setattr(kernel, "_allowance", allowance)
        env.reset(seed=0)
        env.action_space.seed(0)
        runs.append([env.step(env.action_space.sample()) for _ in range(200)])
    assert data_equivalence(*runs, exact=True)
