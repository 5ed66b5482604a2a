import base64
import io
import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import pytest
import torch
from stable_baselines3 import PPO

import harq_agents
import harq_gym
from harq_agents import run_folder

# Written once and never again: every later version must open it and score it the same.
FORMAT_1 = Path(__file__).parent / "format_1"
FORMAT_1_THROUGHPUT = 3.5566


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "run")


def edit(run, *, reseal, **changes):
    record = json.loads((run / "run.json").read_text()) | changes
    content = run_folder.encode_record(record) if reseal else json.dumps(record).encode()
    (run / "run.json").write_bytes(content)


def replace_in_model(run, name, content):
    """Change one member of the zip, and make the checksums agree."""
    with zipfile.ZipFile(run / "model.zip") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(run / "model.zip", "w") as archive:
        for member, data in (members | {name: content}).items():
            archive.writestr(member, data)
    edit(run, reseal=True, files={"model.zip": run_folder.digest((run / "model.zip").read_bytes())})


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def test_the_stored_sample_of_format_1_keeps_its_score():
    agent = harq_agents.load(FORMAT_1)
    score = harq_gym.evaluate(agent, gym.make(agent.env_id, **agent.env_kwargs))
    assert score.throughput == pytest.approx(FORMAT_1_THROUGHPUT, abs=5e-4)


LOAD_AND_ACT = """
import gc, sys, harq_agents
for folder in sys.argv[1:]:
    agent = harq_agents.load(folder)
    assert agent.predict(agent.observation_space.high)[0] in agent.action_space
from numba.core.dispatcher import Dispatcher
print([each for each in gc.get_objects() if issubclass(type(each), Dispatcher) and each.signatures])
"""


@pytest.mark.slow
def test_loading_and_acting_need_no_kernel(tmp_path, train_small):
    networks = [name for name in harq_agents.AGENTS if name != "model-based"]
    for name in networks:
        train_small(tmp_path / name, name, overrides={"steps": 128})
    command = [sys.executable, "-c", LOAD_AND_ACT, FORMAT_1, *networks]
    assert subprocess.check_output(command, cwd=tmp_path, text=True).split() == ["[]"]


@pytest.mark.slow
def test_a_loaded_model_can_learn_on(same_weights):
    model = harq_agents.load(FORMAT_1).model
    model.learn(1)
    assert not same_weights(model, harq_agents.load(FORMAT_1).model)


def test_a_write_waits_out_a_reader_that_blocks_it_as_on_windows(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, Path.replace

    def blocked(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", blocked)
    run_folder.write(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]


def test_sb3_opens_the_zip_of_a_new_run(tmp_path, train_small, same_weights):
    assert same_weights(train_small(tmp_path).model, PPO.load(tmp_path / "model.zip"))


def test_a_slim_copy_is_the_same_agent_in_less_space(tmp_path, same_weights):
    run_folder.slim_copy(FORMAT_1, tmp_path / "slim")
    full, slim = harq_agents.load(FORMAT_1), harq_agents.load(tmp_path / "slim")
    assert same_weights(full.model, slim.model) and slim.record["curve"] == full.record["curve"]
    sizes = [(folder / "model.zip").stat().st_size for folder in (tmp_path / "slim", FORMAT_1)]
    assert sizes[0] < sizes[1] / 3


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "is not a run folder"),
        (lambda run: (run / "run.json").unlink(), "no readable run.json"),
        (lambda run: (run / "model.zip").unlink(), "model.zip cannot be read"),
        (lambda run: halve(run / "run.json"), "truncated or is not JSON"),
        (lambda run: halve(run / "model.zip"), "model.zip is truncated"),
        (lambda run: (run / "run.json").write_text("[]"), "no format version"),
        (lambda run: edit(run, reseal=False, seed=5), "was edited"),
        (lambda run: edit(run, reseal=False, format=2), "has format 2"),
        (lambda run: edit(run, reseal=True, agent="os.system"), "does not describe an agent"),
        (lambda run: edit(run, reseal=True, recipe={}), "does not describe an agent"),
        (lambda run: edit(run, reseal=True, env_id="this:MultiPacketHARQ-v0"), "env_id must be"),
        (lambda run: edit(run, reseal=True, finished=False), "checkpoint.zip"),
        (lambda run: replace_in_model(run, "policy.pth", b"?"), "is damaged"),
    ],
)
def test_a_damaged_folder_gets_a_one_line_cause(run, damage, message):
    damage(run)
    for opening in (harq_agents.load, harq_agents.resume):
        with pytest.raises(ValueError, match=message) as refusal:
            opening(run)
        assert "\n" not in str(refusal.value)


def test_a_truncated_checkpoint_is_refused(tmp_path, train_small):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_small(tmp_path / "run", progress=stop)
    with pytest.raises(ValueError, match="not finished"):
        run_folder.slim_copy(tmp_path / "run", tmp_path / "slim")
    halve(tmp_path / "run" / "checkpoint.zip")
    with pytest.raises(ValueError, match=r"checkpoint\.zip is damaged"):
        harq_agents.resume(tmp_path / "run")


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.mkdir, (self.path,)


def test_loading_runs_no_pickled_code(run, tmp_path):
    payload = MakesAFolder(tmp_path / "ran")
    entry = {":type:": "", ":serialized:": base64.b64encode(pickle.dumps(payload)).decode()}
    replace_in_model(run, "data", json.dumps({"policy_class": entry}))
    harq_agents.load(run)

    torch.save(payload, weights := io.BytesIO())
    replace_in_model(run, "policy.pth", weights.getvalue())
    with pytest.raises(ValueError, match="is damaged"):
        harq_agents.load(run)
    assert not payload.path.exists()


def test_an_agent_refuses_an_environment_that_only_looks_like_its_own():
    agent = harq_agents.load(FORMAT_1)
    with pytest.raises(ValueError, match="made for joint='sc'"):
        harq_gym.evaluate(agent, gym.make(agent.env_id, **agent.env_kwargs | {"joint": "ts"}))
    with pytest.raises(ValueError, match="made for env_id"):
        harq_gym.evaluate(agent, gym.make("MultiPacketHARQOneBit-v0", **agent.env_kwargs))


def test_a_folder_that_macos_has_shown_is_still_empty(tmp_path):
    (tmp_path / ".DS_Store").touch()
    run_folder.slim_copy(FORMAT_1, tmp_path)
    assert harq_agents.load(tmp_path).record["finished"]
