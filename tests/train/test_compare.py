"""Training a run, and comparing and drawing it."""

import shutil
import signal
from pathlib import Path

import pytest

import harq_agents
import harq_gym
from harq_agents.run_folder import slim_copy
from harq_train.cli.flags import MULTI_BIT
from harq_train.cli.policies import line_up

LINK = {"max_rounds": 2, "snr_db": 10.0}
TINY = {"steps": 1024, "lanes": 32}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, changes in {
        "a": {},
        "discrete": {"actions": "discrete"},
        "loud": {"snr_db": 16},
    }.items():
        settings = {"seed": 0, "out": folder / name, "overrides": TINY, "curve_points": 1}
        harq_agents.train("ppo", MULTI_BIT, LINK | changes, **settings)
    return folder


def test_ctrl_c_says_how_to_resume_and_resuming_ends_with_the_score(cli, tmp_path, monkeypatch):
    train, out = "train --max-rounds 2 --seed 7 --steps 2048 --set lanes=32 --out", tmp_path / "x"
    with monkeypatch.context() as patch:
        patch.setattr(
            "rich.progress.Progress.update", lambda *_, **__: signal.raise_signal(signal.SIGINT)
        )
        stopped = cli(train, out)
    assert stopped.code == 130
    assert f"harq-gym train --resume {out}" in stopped.err
    assert "already holds a run" in cli(train, out).refusal
    assert "seed=7" in cli("train --seed 8 --resume", out).refusal
    assert "snr_db=16" in cli("train --snr-db 3 --resume", out).refusal

    trained = cli(train, out, "--resume --json").data
    assert trained["run"]["finished"]
    assert trained["run"]["recipe"]["lanes"] == 32
    assert trained["policies"] == cli("evaluate --json", out).data["policies"]


def test_runs_with_different_encodings_share_their_link_and_one_optimum(cli, runs):
    compared = cli("compare --json", runs / "a", runs / "discrete", "ts:0.5").data
    conventional, best = (compared[name]["throughput"] for name in ("conventional", "best"))
    assert (conventional, best) == pytest.approx((1.8632, 1.9734), abs=3e-4)
    assert len(compared["policies"]) == 3
    for row in compared["policies"]:
        gap_closed = (row["throughput"] - conventional) / (best - conventional)
        assert row["gap_closed"] == pytest.approx(gap_closed, abs=1e-3)


def test_runs_on_different_links_are_mixed_only_when_a_flag_says_where(cli, runs):
    assert "snr_db 10.0 and 16.0" in cli("compare", runs / "a", runs / "loud").refusal
    moved = cli("compare --snr-db 16 --json", runs / "a", runs / "loud").data
    assert moved["best"]["throughput"] == pytest.approx(3.4056, abs=3e-4)


@pytest.mark.parametrize("flags", ["--one-bit", "--joint sc", "--correlation 0.5"])
def test_an_agent_is_not_put_in_the_wrong_environment(cli, runs, flags):
    assert str(runs / "a") in cli("evaluate", runs / "a", flags).refusal


def test_runs_on_the_same_measurements_are_on_one_link(tmp_path):
    (tmp_path / "snrs.txt").write_text("8\n12\n15\n21\n")
    link = {"max_rounds": 2, "snr_file": str(tmp_path / "snrs.txt")}
    harq_agents.train(
        "ppo", MULTI_BIT, link, seed=0, out=tmp_path / "a", overrides=TINY, curve_points=0
    )
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    task, contenders = line_up([str(tmp_path / "a"), str(tmp_path / "b")], None, {})
    assert contenders[0].task.link.snr_file != contenders[1].task.link.snr_file
    assert task.link.snr_db == harq_gym.Link(**link).snr_db


def test_awkward_names_stay_text_and_never_cut_a_number(cli, runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [Path("[red]_$\\frac$"), Path("[/x]" + "long" * 30)]
    for name in names:
        shutil.copytree(runs / "a", name)
    shown = cli("compare --out pictures", *names).out
    (row,) = cli("evaluate --json", runs / "a").data["policies"]
    assert str(names[0]) in shown
    # So short a run may well score the same as conventional HARQ.
    ours = [line for line in shown.splitlines() if "conventional" not in line]
    assert sum(f"{row['throughput']:.4f}" in line for line in ours) == 2
    assert max(map(len, shown.splitlines())) <= 80
    assert {path.stem for path in Path("pictures").iterdir()} == {"policy", "regret", "learning"}


def test_the_shipped_agent_stands_in_when_no_policy_is_named(cli, runs, tmp_path, monkeypatch):
    monkeypatch.setattr("harq_agents.shipped.FOLDER", tmp_path)
    slim_copy(runs / "a", tmp_path / "k2-ts-10db")
    (shipped,) = cli("compare --max-rounds 2 --snr-db 10 --json").data["policies"]
    assert shipped["name"] == "shipped ppo"
    assert cli("evaluate shipped:k2-ts-10db --json").data["env_kwargs"]["snr_db"] == 10
    assert "No agent is shipped" in cli("compare --max-rounds 2").out


@pytest.mark.slow_except(
    "--max-rounds 1 --one-bit-figures0",
    "--max-rounds 2 --feedback-bits 2 --loss-penalty 4-figures2",
)
@pytest.mark.parametrize(
    ("flags", "figures"),
    [
        ("--max-rounds 1 --one-bit", []),
        ("--max-rounds 3 --joint both sc:0.9", ["policy", "policy-two-pending", "regret"]),
        ("--max-rounds 2 --feedback-bits 2 --loss-penalty 4", ["policy", "regret"]),
    ],
)
def test_each_kind_of_task_gets_the_pictures_that_suit_it(cli, tmp_path, flags, figures):
    drawn = cli("compare --json", flags, "--out", tmp_path).data["figures"]
    assert drawn == [str(tmp_path / f"{name}.png") for name in figures]
    assert all(Path(path).read_bytes().startswith(b"\x89PNG") for path in drawn)


def test_a_gap_within_the_solvers_error_is_called_undefined(cli):
    assert "Gap closed is undefined" in cli("compare --max-rounds 1").out


@pytest.mark.slow
@pytest.mark.usefixtures("short_counts")
def test_one_bit_names_the_one_bit_form_of_a_runs_own_environment(cli, tmp_path):
    link = "--env MultiPacketHARQRateOneBit-v0 --joint none --rates 2,4"
    cli("train --steps 1024 --set lanes=32", link, "--out", tmp_path / "run")
    assert cli("evaluate --one-bit --json", tmp_path / "run").data["env_id"] == link.split()[1]
    assert cli("train --one-bit --resume", tmp_path / "run").code == 0
    assert (
        "act in MultiPacketHARQRateOneBit"
        in cli("evaluate shipped:rate-k2-ts-16db --one-bit").refusal
    )
