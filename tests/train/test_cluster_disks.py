"""Runs and benchmarks on disks without file locks."""

import errno
import os

import pytest

import harq_agents
from harq_train.benchmark.store import Store
from harq_train.cli.flags import MULTI_BIT

pytest.importorskip("fcntl")
TINY = {"steps": 64, "lanes": 8, "n_steps": 8, "batch_size": 64}


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", flock)


def killed_on_another_node(folder, monkeypatch):
    """Leaves the marker that filelock writes in place of a lock."""
    (folder / ".lock").write_text(f"{os.getpid()}\nnode-1\n")
    monkeypatch.setattr("socket.gethostname", lambda: "node-2")


def test_a_run_starts_and_resumes_on_another_node_with_a_warning(tmp_path, monkeypatch):
    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="cannot be locked"), pytest.raises(KeyboardInterrupt):
        harq_agents.train(
            "ppo", MULTI_BIT, {"max_rounds": 2}, seed=0, out=tmp_path, overrides=TINY,
            progress=stop, curve_points=0,
        )  # fmt: skip
    killed_on_another_node(tmp_path, monkeypatch)
    with pytest.warns(UserWarning, match="cannot be locked"):
        assert harq_agents.resume(tmp_path).record["finished"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.zip", "run.json"]


def test_a_benchmark_carries_on_from_another_node_with_a_warning(tmp_path, monkeypatch):
    killed_on_another_node(tmp_path, monkeypatch)
    with pytest.warns(UserWarning, match="cannot be locked"), (store := Store(tmp_path)).locked():
        assert store.publish("results.json", b"{}").read_bytes() == b"{}"
