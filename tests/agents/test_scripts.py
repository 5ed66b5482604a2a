import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

SCRIPTS = Path(__file__).parents[2] / "train"


@pytest.fixture
def run_script(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    threads = torch.get_num_threads()
    yield run
    torch.set_num_threads(threads)


def throughputs(output):
    return [float(value) for value in re.findall(r"throughput ([\d.]+)", output)]


def test_train_ppo_saves_a_model_and_will_not_overwrite_it(run_script, tmp_path):
    arguments = "train_ppo.py", "--steps", "256", "--lanes", "4", "--max-rounds", "2"
    *curve, final = throughputs(run_script(*arguments))
    assert len(curve) == 2 and curve[-1] == pytest.approx(final, abs=5e-3)
    assert (tmp_path / "runs" / "ppo.zip").exists()
    with pytest.raises(SystemExit, match="2"):
        run_script(*arguments)


@pytest.mark.slow
def test_compare_with_optimum_trains_once_and_then_reopens(run_script, capsys):
    table = run_script("compare_with_optimum.py", "--steps", "1")
    first = [float(value) for value in re.findall(r"^[a-z/ ]+?  +(\d\.\d+)", table, re.M)]
    conventional, agent, optimal, capacity = first
    assert (conventional, optimal) == pytest.approx((2.9953, 3.5754), abs=1e-3)
    assert agent < optimal < capacity
    assert run_script("compare_with_optimum.py") == table

    others = {"agent": "ppo", "snr-db": 9.0, "max-rounds": 3, "joint": "ts", "steps": 2, "seed": 1}
    for flag, value in others.items():
        with pytest.raises(SystemExit, match="2"):
            run_script("compare_with_optimum.py", f"--{flag}={value}")
        assert f", not --{flag} {value}; pass another --run" in capsys.readouterr().err


@pytest.mark.slow
def test_compare_with_optimum_takes_an_empty_folder_and_the_same_flags_twice(run_script, tmp_path):
    (tmp_path / "empty").mkdir()
    command = "compare_with_optimum.py", "--run=empty", "--steps=1", "--snr-db=9", "--joint=ts"
    assert run_script(*command) == run_script(*command)


def test_own_policy_beats_conventional_harq_solved_and_simulated(run_script):
    solved, simulated, optimum = throughputs(run_script("own_policy.py", "--steps", "20000"))
    assert 2.9953 < solved < optimum
    assert simulated == pytest.approx(solved, abs=0.01)


@pytest.mark.slow
def test_offline_learner_beats_its_teacher_and_draws_its_critic(run_script, tmp_path):
    output = run_script("offline_learner.py", "--steps", "20000", "--updates", "400")
    in_data, learned = throughputs(output)
    assert "exact" in output
    assert max(in_data, 2.9953) < learned < 3.4056
    assert (tmp_path / "critic.png").stat().st_size
