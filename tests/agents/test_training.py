import json
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

import harq_agents
import harq_gym
from harq_agents import run_folder, training
from harq_agents.legs import train_in_memory
from harq_agents.rewards import CentredReward

MULTI_BIT = "MultiPacketHARQ-v0"


def ctrl_c_at(steps):
    def progress(done, total):
        if done == steps:
            signal.raise_signal(signal.SIGINT)

    return progress


@pytest.fixture
def terminal_signals():
    """Python's own Ctrl-C handler, which a test run in the background does not inherit."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.slow_except("ppo", "dqn", "hybrid-ppo")
@pytest.mark.usefixtures("terminal_signals")
@pytest.mark.parametrize("agent", harq_agents.AGENTS)
def test_ctrl_c_and_resume_end_with_the_weights_of_an_unbroken_run(
    agent, tmp_path, train_small, same_weights
):
    whole = train_small(tmp_path / "whole", agent)
    with pytest.raises(KeyboardInterrupt):
        train_small(tmp_path / "broken", agent, progress=ctrl_c_at(0))
    with pytest.raises(KeyboardInterrupt):
        harq_agents.resume(tmp_path / "broken", progress=ctrl_c_at(256))
    halfway = harq_agents.load(tmp_path / "broken")
    assert (halfway.record["finished"], halfway.record["steps"]) == (False, 512)
    assert not same_weights(whole.model, halfway.model)

    calls = []
    resumed = harq_agents.resume(tmp_path / "broken", progress=lambda *call: calls.append(call))
    assert calls == [(512, 768), (768, 768)]
    assert same_weights(whole.model, resumed.model)
    assert {path.name for path in (tmp_path / "broken").iterdir()} == {"model.zip", "run.json"}


@pytest.mark.slow
def test_a_kill_between_any_two_writes_leaves_a_run_that_resumes(
    tmp_path, train_small, same_weights, monkeypatch
):
    monkeypatch.setattr(training, "CHECKPOINT_SECONDS", -1)
    real_write, moments = run_folder.write, []

    def write_and_photograph(path, content):
        real_write(path, content)
        moments.append({file.name: file.read_bytes() for file in path.parent.iterdir()})

    with monkeypatch.context() as patch:
        patch.setattr(run_folder, "write", write_and_photograph)
        whole = train_small(tmp_path / "whole", curve_points=1)
    assert sum("checkpoint.zip" in files for files in moments) >= 6

    for number, files in enumerate(moments):
        (folder := tmp_path / str(number)).mkdir()
        for name, content in (files | {".model.zip.1f.partial": b"half"}).items():
            (folder / name).write_bytes(content)
        resumed = harq_agents.resume(folder)
        assert same_weights(whole.model, resumed.model)
        assert resumed.record["curve"] == whole.record["curve"]


@pytest.mark.slow
def test_the_seed_alone_decides_the_weights_in_any_process(tmp_path, train_small, same_weights):
    here = train_small(tmp_path / "here")
    code = (
        "import harq_agents, json, sys; r = json.load(open('here/run.json'));"
        "harq_agents.train(r['agent'], r['env_id'], r['env_kwargs'], seed=r['seed'], out='there',"
        "overrides=r['recipe'], curve_points=0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    assert same_weights(here.model, harq_agents.load(tmp_path / "there").model)
    assert not same_weights(here.model, train_small(tmp_path / "other", seed=2).model)


def test_training_uses_one_thread_and_leaves_the_process_as_it_was(tmp_path, train_small):
    def process_state():
        numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
        generators = numpy_state, torch.get_rng_state().tolist()
        return torch.get_num_threads(), signal.getsignal(signal.SIGINT), generators

    threads, during = torch.get_num_threads(), set()
    torch.set_num_threads(2)
    try:
        before = process_state()
        train_small(tmp_path, progress=lambda *_: during.add(torch.get_num_threads()))
        assert during == {1} and process_state() == before
    finally:
        torch.set_num_threads(threads)


@pytest.mark.slow_except(
    "hybrid-ppo-False-env_kwargs0",
    "hybrid-ppo-False-env_kwargs1",
    "hybrid-ppo-False-env_kwargs2",
    "hybrid-ppo-True-env_kwargs3",
    "ppo-False-env_kwargs4",
    "model-based-False-env_kwargs10",
)
@pytest.mark.parametrize(
    ("agent", "one_bit", "env_kwargs"),
    [
        ("hybrid-ppo", False, {"joint": "both", "max_rounds": 8, "rate": 12, "snr_db": 60}),
        ("hybrid-ppo", False, {"max_rounds": 1, "rate": 0.05, "snr_db": -30}),
        ("hybrid-ppo", False, {"correlation": 0.9, "feedback_bits": 2, "loss_penalty": 1e6}),
        ("hybrid-ppo", True, {"history": 0, "joint": "sc", "modulation": "64qam"}),
        ("ppo", False, {"actions": "discrete", "max_rounds": np.int64(3)}),
        ("fitted-q", False, {"joint": "both", "max_rounds": 8, "rate": 12, "snr_db": 60}),
        ("fitted-q", False, {"max_rounds": 1, "correlation": 0.9, "loss_penalty": 1e6}),
        ("fitted-q", True, {"snr_spread_db": 5, "show_snr": True, "decoding_spread": 0.3}),
        ("sac", False, {"snr_spread_db": 5, "show_snr": True, "decoding_spread": 0.3}),
        ("model-based", False, {"joint": "both", "rate": 12, "snr_db": 70, "actions": "share"}),
        ("model-based", False, {"max_rounds": 1, "snr_db": -40, "actions": "discrete"}),
        ("model-based", False, {"fading": "none", "modulation": "qpsk", "max_rounds": 3}),
        ("td3", True, {"actions": "scores", "joint": "both", "history": 5}),
    ],
)
def test_every_kind_of_link_trains(agent, one_bit, env_kwargs, tmp_path, train_small):
    trained = train_small(tmp_path, agent, env_kwargs, one_bit=one_bit)
    assert env_kwargs.items() <= trained.env_kwargs.items()
    assert all(weights.isfinite().all() for weights in trained.model.policy.parameters())
    env = gym.make(trained.env_id, **trained.env_kwargs)
    assert trained.predict(env.reset(seed=0)[0])[0] in env.action_space


def test_the_record_says_what_was_run(tmp_path, train_small):
    trained = train_small(tmp_path, "dqn", {"history": 2}, one_bit=True, seed=7)
    record = json.loads((tmp_path / "run.json").read_text())
    assert record == trained.record
    assert record["env_kwargs"] == {"max_rounds": 2, "history": 2, "actions": "discrete"}
    assert (record["format"], record["seed"], record["finished"]) == (1, 7, True)
    assert (record["steps"], record["recipe"]["width"], record["recipe"]["history"]) == (768, 8, 2)
    assert record["versions"]["numpy"] == np.__version__
    assert record["cpu_seconds"] > 0 and record["wall_seconds"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent": "dqn", "env_kwargs": {"actions": "share"}}, "actions for dqn"),
        ({"agent": "sac", "env_kwargs": {"actions": "discrete"}}, "actions for sac"),
        ({"env_kwargs": {"rate": -1}}, "rate must be"),
        ({"env_kwargs": {"history": 2}}, "history belongs to"),
        ({"seed": -1}, "seed must be"),
        ({"curve_points": 1.5}, "curve_points must be"),
    ],
)
def test_a_refused_run_leaves_nothing_behind(arguments, message, tmp_path, train_small):
    with pytest.raises(ValueError, match=message):
        train_small(tmp_path / "run", **arguments)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten(tmp_path, train_small):
    train_small(tmp_path / "run")
    (tmp_path / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for out, message in [
        ("run", "already holds a run"),
        (".", "not an empty folder"),
        ("notes.txt", "not an empty folder"),
        ("notes.txt/run", "cannot be written"),
    ]:
        with pytest.raises(ValueError, match=message):
            train_small(tmp_path / out, progress=lambda *_: pytest.fail("training began"))
    harq_agents.resume(tmp_path / "run")
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.slow
def test_a_run_on_measured_snrs_opens_after_everything_has_moved(tmp_path, train_small):
    table = tmp_path / "drive.csv"
    table.write_text("time,level\n" + "".join(f"{t},{t * t % 23}\n" for t in range(200)))
    link = {"snr_file": table, "snr_column": "level"}
    trained = train_small(tmp_path / "run", env_kwargs=link)
    env = gym.make(MULTI_BIT, max_rounds=2, actions="scores", **link)
    expected = harq_gym.simulate(trained, env, 1000, use_regret=False).throughput

    table.unlink()
    run_folder.slim_copy(tmp_path / "run", tmp_path / "slim")
    for folder in ((tmp_path / "run").rename(tmp_path / "moved"), tmp_path / "slim"):
        agent = harq_agents.load(folder)
        assert Path(agent.env_kwargs["snr_file"]).parent == folder
        env = gym.make(agent.env_id, **agent.env_kwargs)
        assert harq_gym.simulate(agent, env, 1000, use_regret=False).throughput == expected


def test_a_run_keeps_its_trace_in_order(tmp_path, train_small):
    trace = tmp_path / "trace.csv"
    trace.write_text("sinr\n100\n1\n10\n1000\n")
    link = {"snr_trace": trace, "snr_unit": "linear", "trace_hold": 2, "fading": "none"}
    train_small(tmp_path / "run", env_kwargs=link | {"show_snr": True})
    trace.unlink()
    agent = harq_agents.load((tmp_path / "run").rename(tmp_path / "moved"))
    env = gym.make(agent.env_id, **agent.env_kwargs)
    action = agent.predict(env.reset(seed=0)[0])[0]
    snrs = [env.step(action)[4]["snr"] for _ in range(8)]
    assert snrs == pytest.approx([100, 100, 1, 1, 10, 10, 1000, 1000])


def test_training_in_memory_gives_the_weights_of_a_run_with_the_same_shift(
    tmp_path, train_small, same_weights, monkeypatch
):
    monkeypatch.setattr(CentredReward, "may_sample", False)
    run = train_small(tmp_path, "dqn")
    envs = gym.make_vec(run.env_id, 16, max_episode_steps=-1, **run.env_kwargs)
    assert same_weights(run.model, train_in_memory("dqn", run.record["recipe"], envs, seed=1))


def test_no_other_device_s_generator_is_touched(tmp_path, train_small, monkeypatch):
    seeded = []
    for device, seeding in [(torch.cuda, "manual_seed_all"), (torch.mps, "manual_seed")]:
        monkeypatch.setattr(device, seeding, seeded.append)
    train_small(tmp_path)
    before = torch.get_rng_state()
    harq_agents.load(tmp_path)
    assert seeded == [] and torch.get_rng_state().equal(before)
    torch.manual_seed(5)
    assert seeded == [5, 5]  # so these are the calls by which a seed would reach them


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without a signal")
def test_sigterm_saves_the_leg_under_way_and_then_exits(tmp_path, train_small):
    def terminate(done, total):
        if done == 256:
            assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit) as ended:
        train_small(tmp_path, progress=terminate)
    assert ended.value.code == 143 and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert harq_agents.load(tmp_path).record["steps"] == 512


def test_a_run_is_refused_while_another_process_has_it_and_not_after(tmp_path, train_small):
    def stop(done, total):
        with pytest.raises(ValueError, match="is being trained by another process"):
            harq_agents.resume(tmp_path)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_small(tmp_path, progress=stop)
    code = (
        "import pathlib, sys; from harq_agents.run_folder import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="is being trained by another process"):
            harq_agents.resume(tmp_path)
        holder.kill()
    assert harq_agents.resume(tmp_path).record["finished"]


@pytest.mark.parametrize(
    ("agent", "link", "refusal"),
    [
        ("hybrid-ppo", {"rates": [4, 1, 2]}, "sort the rates"),
        ("fitted-q", {"joint": "sc"}, "joint must be"),
    ],
)
def test_a_refused_model_leaves_no_folder(agent, link, refusal, tmp_path):
    with pytest.raises(harq_gym.InputError, match=refusal):
        harq_agents.train(agent, "MultiPacketHARQRate-v0", link, seed=0, out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def refuse(*_):
    raise harq_gym.InputError("refused")


def test_after_a_refusal_in_mid_run_the_corrected_command_runs(tmp_path, train_small, monkeypatch):
    link = {"snr_file": [9.0, 14.0, 17.0]}
    monkeypatch.setattr("harq_agents.curve.quick_estimate", refuse)
    with pytest.raises(harq_gym.InputError, match="refused"):
        train_small(tmp_path, env_kwargs=link, curve_points=3)
    assert not list(tmp_path.iterdir())
    assert train_small(tmp_path, env_kwargs=link).record["finished"]


def test_a_failed_run_takes_only_its_own_files_with_it(tmp_path, train_small):
    def write_notes_and_fail(done, total):
        (tmp_path / "run" / "notes.txt").write_text("mine")
        raise RuntimeError

    with pytest.raises(RuntimeError):
        train_small(tmp_path / "run", progress=write_notes_and_fail, tensorboard=True)
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["notes.txt"]


def test_a_failed_run_with_a_checkpoint_is_kept(tmp_path, train_small, monkeypatch):
    monkeypatch.setattr(training, "CHECKPOINT_SECONDS", -1)
    with pytest.raises(harq_gym.InputError, match="refused"):
        train_small(tmp_path, progress=lambda done, total: done and refuse())
    assert harq_agents.load(tmp_path).record["steps"] == 256


def test_a_progress_that_cannot_be_called_is_refused_by_name(tmp_path, train_small):
    with pytest.raises(harq_gym.InputError, match="progress must be a function"):
        train_small(tmp_path / "run", progress=True)
    assert not list(tmp_path.iterdir())
