"""Flags on top of a stored run."""

from pathlib import Path

import numpy as np
import pytest

import harq_agents
from harq_gym import InputError, Link
from harq_train.benchmark.scoring import run_trial
from harq_train.cli.flags import MULTI_BIT
from harq_train.cli.policies import line_up

LINEAR = [10, 30, 100, 20]
WEAK = [2, 4, 5, 6, 8]
RELEASED = Path(__file__).parents[1] / "release" / "recorded" / "runs" / "dqn"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "linear.csv").write_text("t,level\n" + "".join(f"0,{snr}\n" for snr in LINEAR))
    np.savetxt(folder / "weak.csv", WEAK)
    read = {"snr_column": "level", "snr_unit": "linear"}
    for name, link in {
        "file": {"snr_file": folder / "linear.csv", **read},
        "spread": {"snr_db": 14, "snr_spread_db": 10},
        "array": {"snr_file": np.array(LINEAR), "snr_unit": "linear"},
        "shifted": {"snr_trace": LINEAR, "snr_unit": "linear", "snr_db": 20, "trace_hold": 9},
    }.items():
        harq_agents.train(
            "ppo", MULTI_BIT, {"max_rounds": 2, **link}, seed=0, out=folder / name,
            overrides={"steps": 64, "lanes": 8, "n_steps": 8, "batch_size": 64}, curve_points=0,
        )  # fmt: skip
    return folder


@pytest.fixture(autouse=True)
def there(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.mark.slow
def test_a_named_file_is_scored_at_its_own_mean(cli):
    data = cli("evaluate --json shipped:k2-sc-16db --snr-file weak.csv").data
    assert data["env_kwargs"]["snr_db"] == pytest.approx(5.453, abs=1e-3)
    assert data["conventional"]["throughput"] == pytest.approx(1.2)


@pytest.mark.filterwarnings("ignore:not carried over")
@pytest.mark.parametrize("argument", ["snr_file", "snr_trace"])
@pytest.mark.parametrize("run", ["shipped:k2-ts-10db", "spread", "file", "shifted"])
def test_a_named_file_gives_the_link_that_it_gives_without_a_run(run, argument):
    for given in ({argument: "weak.csv"}, {argument: "weak.csv", "snr_db": 3}):
        assert line_up([run], None, given)[0].link == Link(max_rounds=2, **given)


@pytest.mark.filterwarnings("ignore:not carried over")
@pytest.mark.parametrize("given", [{"fading": "rayleigh"}, {"snr_spread_db": 2}])
def test_another_law_keeps_the_mean_of_the_runs_file(given):
    assert line_up(["file"], None, given)[0].link.snr_db == pytest.approx(16.02, abs=0.01)


@pytest.mark.parametrize("given", [{"snr_unit": "linear"}, {"snr_column": "level"}])
@pytest.mark.parametrize("run", ["file", "array", "shifted", str(RELEASED)])
def test_stored_snrs_are_not_read_a_second_time(run, given):
    with pytest.warns(UserWarning, match="holds its SNRs in dB"):
        assert line_up([run], None, given)[0] == line_up([run], None, {})[0]


def test_stored_snrs_state_their_unit():
    link = Link(snr_file=harq_agents.load("file").env_kwargs["snr_file"])
    assert link.snr_db == pytest.approx(16.02, abs=0.01)
    with pytest.raises(InputError, match="snr_unit='linear' contradicts"):
        link.replace(snr_unit="linear")


def test_a_run_stores_an_array_as_it_stores_a_file():
    file, array = (harq_agents.load(name).record for name in ("file", "array"))
    assert array["env_kwargs"] == file["env_kwargs"]
    assert np.load("array/snrs.npz")["snr"].tolist() == np.load("file/snrs.npz")["snr"].tolist()
    assert np.load("shifted/snrs.npz")["snr"] == pytest.approx(10 * np.log10(LINEAR))


@pytest.mark.slow
def test_a_run_resumes_only_on_its_own_snrs(cli):
    resume = "train --resume file"
    same = "--snr-file linear.csv --snr-column level"
    assert "other SNRs" in cli(resume, "--snr-file weak.csv").refusal
    np.savetxt("reversed.csv", LINEAR[::-1])
    trace = "train --resume shifted --snr-unit linear --snr-trace reversed.csv"
    assert "other SNRs" in cli(trace).refusal
    assert "without --snr-trace" in cli(resume, "--snr-trace weak.csv").refusal
    for flags, warns in [(f"{same} --snr-unit linear", False), ("--snr-file gone.csv", True)]:
        ended = cli(resume, flags, "--json")
        assert ended.data["env_kwargs"]["snr_db"] == pytest.approx(16.02, abs=0.01)
        assert ("warning" in ended.err) == warns


def test_a_trial_takes_an_array():
    def learner(trial):
        trial.make_env().reset()
        return lambda obs: [1.0]

    result = run_trial(learner, MULTI_BIT, {"max_rounds": 2, "snr_file": np.array(WEAK)}, 10, 0)
    assert result["throughput"] == pytest.approx(1.2)
