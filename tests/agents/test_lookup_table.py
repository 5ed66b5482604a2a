"""CSV lookup tables. They are read back here by pandas, as a user's own program would."""

import json
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import harq_agents
import harq_gym
from harq_gym import InputError
from harq_gym.envs import Task
from harq_gym.exporting.axes import link_axes
from harq_gym.problems import AgeOfInformation
from harq_train.cli import main

LINK = harq_gym.Link(max_rounds=2)


def nearest_row(path, env):
    table = pd.read_csv(path)
    observations = table[list(env.unwrapped.observation_names)].to_numpy()
    actions = table.filter(regex=r"^action_\d").to_numpy(np.float32)

    def predict(obs, **_):
        return actions[np.abs(observations - obs[:, None]).sum(axis=2).argmin(axis=1)], None

    return SimpleNamespace(predict=predict)


@pytest.mark.slow
def test_the_score_is_that_of_the_written_table_and_not_of_the_policy(tmp_path):
    env = gym.make("MultiPacketHARQ-v0", max_rounds=2, joint="sc")
    best = harq_gym.solve(env)
    coarse = harq_agents.export(best.policy, tmp_path / "coarse.csv", points=3)
    of_the_file = harq_gym.evaluate(nearest_row(coarse.path, env), env)
    assert coarse.score.throughput == pytest.approx(of_the_file.throughput)
    assert coarse.policy_score.throughput == pytest.approx(best.throughput, abs=1e-3)
    assert coarse.score.throughput < best.throughput - 0.01

    fine = harq_agents.export(best.policy, tmp_path / "fine.csv")
    assert fine.score.throughput == pytest.approx(best.throughput, abs=2e-3)
    row = pd.read_csv(fine.path).iloc[200]
    assert row["action.mode"] == "sc"
    assert row["action.p"] == pytest.approx(env.unwrapped.decode([row["action_0"]])[1])


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        ("MultiPacketHARQ-v0", {"max_rounds": 4, "feedback_bits": 2, "show_snr": True}),
        ("MultiPacketHARQOneBit-v0", {"max_rounds": 3, "history": 1, "actions": "discrete"}),
        ("MultiPacketHARQRateOneBit-v0", {"max_rounds": 3, "cqi_table": 1, "history": 1}),
        ("MultiPacketHARQRate-v0", {"max_rounds": 1, "cqi_table": 2}),
    ],
)
def test_each_value_of_a_discrete_entry_lies_on_its_axis(env_id, arguments):
    task = Task.from_arguments(env_id, **arguments)
    envs = gym.make_vec(env_id, 200, **arguments)
    envs.action_space.seed(0)
    seen = [envs.reset(seed=0)[0]] + [envs.step(envs.action_space.sample())[0] for _ in range(20)]
    columns = np.concatenate(seen).T
    for name, axis, values in zip(task.observation_names, link_axes(task, 9), columns, strict=True):
        allowed = 1 / 16 if name == "p_1" else 1e-5
        assert np.abs(values[:, None] - axis).min(axis=1).max() <= allowed, name


def test_the_optimum_under_a_limit_is_written_as_a_mixture(tmp_path):
    best = harq_gym.solve(AgeOfInformation(fails=[0.5, 0.25]), max_cost=0.37)
    written = harq_agents.export(best.policy, tmp_path / "age.csv")
    table = pd.read_csv(written.path)
    sends = (table["probability"] * table["action"]).to_numpy().reshape(-1, 2).sum(axis=1)
    assert np.abs(sends - sends.round()).max() > 0.01  # somewhere the two tables differ
    assert written.score.reward == pytest.approx(best.reward, abs=2 * written.score.error + 1e-6)
    assert written.score.cost == pytest.approx(0.37, abs=2 * written.score.cost_error + 1e-6)


def test_a_name_stays_text(tmp_path, monkeypatch):
    names = ("=1+1", "a,b", "two\nlines", "d")
    monkeypatch.setattr(Task, "observation_names", names)
    monkeypatch.setattr("harq_gym.exporting.subject.link_axes", lambda *_: [np.float32([0])] * 4)
    written = harq_agents.export(lambda obs: np.ones(1), tmp_path / "t.csv", LINK)
    assert list(pd.read_csv(written.path).columns[:4]) == ["'=1+1", *names[1:]]


class Counting:
    calls = 0

    def __call__(self, obs):
        self.calls += 1
        return np.array([self.calls % 2])


def test_what_no_table_can_hold_is_refused_and_the_old_file_stays(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    rates = gym.make("MultiPacketHARQRate-v0")
    long_history = gym.make("MultiPacketHARQOneBit-v0", history=4)
    for policy, env, cause in [
        (harq_gym.olla_policy(rates), None, "remembers earlier steps"),
        (Counting(), LINK, "memory inside itself"),
        (harq_gym.conventional_policy(long_history), None, "too large: .* x 16 p_4 x"),
        (lambda obs: np.ones(1), None, "pass that as env"),
    ]:
        with pytest.raises(InputError, match=cause):
            harq_agents.export(policy, path, env)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("name", "cause"), [("t.txt", "must end in"), ("no/t.csv", "no folder")])
def test_a_bad_path_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        harq_agents.export(harq_gym.conventional_policy(LINK), tmp_path / name)


def test_the_command_writes_a_table_and_tells_what_it_earns(tmp_path, capsys):
    path = tmp_path / "t.csv"
    assert main(["export", "ts:0.5", str(path), "--max-rounds", "2", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    wanted = harq_gym.evaluate(harq_gym.fixed_policy(LINK, "ts", 0.5), LINK).throughput
    assert answer["score"]["throughput"] == pytest.approx(wanted)
    assert answer["rows"] == len(pd.read_csv(path))
