import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, special

import harq_gym
from harq_gym import InputError, Link, compare, evaluate, fixed_policy, solve, sweep
from harq_gym.envs import Task
from harq_gym.interop import adapter_for, stack_of
from harq_gym.plots import style
from harq_gym.scoring import Reference
from harq_gym.scoring.pictures import sample, state_map

K2 = Link(max_rounds=2)


def rescaled():
    env = gym.make("MultiPacketHARQ-v0", max_rounds=2)
    return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))


def by_need(obs):
    return np.float32([0.9 - 0.75 * obs[2]])


def test_rows_are_plain_and_hold_what_evaluate_gives():
    env = rescaled()
    table = compare({"<mine>": by_need, "half": fixed_policy(env, "ts", 0.5)}, env)
    assert [row["policy"] for row in table.rows] == ["conventional", "<mine>", "half", "optimal"]
    assert {type(value) for row in table.rows for value in row.values()} <= {
        str, float, bool, type(None),
    }  # fmt: skip
    conventional, mine, _, optimal = table.rows
    assert (conventional["throughput"], optimal["throughput"]) == pytest.approx(
        (2.9953, 3.4056), abs=2e-4
    )
    assert (conventional["gap_closed"], optimal["gap_closed"]) == (0, 1)
    score = evaluate(by_need, env)
    assert (mine["throughput"], mine["gap_closed"]) == (score.throughput, score.gap_closed)
    assert f"{score.throughput:.4f}" in str(table)
    assert "&lt;mine&gt;" in table._repr_html_()


@pytest.mark.slow
def test_numbers_import_neither_matplotlib_nor_torch():
    code = (
        "import sys, json, harq_gym; link = harq_gym.Link(max_rounds=2);"
        "mine = {'mine': lambda obs: [0.0]};"
        "results = harq_gym.compare(mine, link), harq_gym.sweep(mine, link, snr_db=[9]);"
        "[(str(each), json.dumps(each.rows)) for each in results];"
        "print({'torch', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_picture_shows_the_policy_through_its_wrappers():
    figure = compare({"mine": by_need}, rescaled()).plot("policy")
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")
    ami, p = figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(p, ((0.8 - 1.5 * ami / 4) / 0.9 + 1) / 2, atol=1e-5)


def test_the_regret_drawn_adds_up_to_what_the_policy_loses():
    task = Task(Link(max_rounds=2, loss_penalty=1.0))
    adapter = adapter_for(fixed_policy(task, "ts", 0.6), stack_of(task))
    lost = solve(task).reward - evaluate(adapter.policy, task).reward
    by_states = state_map("fixed", adapter, task, solve(task)._optimum.model)
    assert by_states.cost.sum() == pytest.approx(lost, abs=3e-4)
    assert sample("fixed", adapter, task).regret.mean() == pytest.approx(lost, abs=0.01)


def test_a_failed_save_leaves_no_picture(tmp_path):
    figure = style.new_figure(1, 1)
    figure.text(0, 0, r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        style.save(figure, tmp_path / "picture.png")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("penalty", [0.0, 4.0])
def test_the_optimum_of_a_weaker_link_loses_just_that_many_db(penalty):
    task = Task(Link(max_rounds=2, loss_penalty=penalty))
    weaker = solve(task.with_link(snr_db=16 - 2.34))
    assert Reference(task).db_lost(weaker.reward) == pytest.approx(2.34, abs=0.01)


@pytest.mark.slow
def test_db_lost_is_read_off_the_refined_optimum_where_cells_mislead():
    task = Task(Link(max_rounds=2, fading="none", snr_db=9, decoding_spread=0.03, joint="sc"))
    weaker = solve(task.with_link(snr_db=9 - 1.5))
    assert Reference(task).db_lost(weaker.reward) == pytest.approx(1.5, abs=0.01)


def test_db_lost_is_undefined_where_the_optimum_is_flat():
    assert Reference(Task(Link(max_rounds=1))).db_lost(0.0) is None
    saturated = Reference(Task(Link(max_rounds=2, snr_db=60)))
    assert saturated.db_lost(saturated.conventional.reward) is None


def test_a_sweep_moves_the_link_and_keeps_the_policy_and_its_wrappers():
    curves = sweep({"mine": by_need}, rescaled(), snr_db=np.array([10, 16]))
    rows = {(row["snr_db"], row["policy"]): row for row in json.loads(json.dumps(curves.rows))}
    assert [rows[snr, "optimal"]["throughput"] for snr in (10, 16)] == pytest.approx(
        [1.9734, 3.4056], abs=2e-4
    )
    bare = evaluate(lambda obs: 2 * by_need(obs) - 1, K2.replace(snr_db=10))
    assert rows[10, "mine"]["throughput"] == pytest.approx(bare.throughput, abs=1e-5)
    capacity = np.exp(0.1) * special.exp1(0.1) / np.log(2)
    assert rows[10, "mine"]["ergodic_capacity"] == pytest.approx(capacity, abs=1e-5)
    lines = {line.get_label(): line.get_ydata()[0] for line in curves.plot().axes[0].lines}
    assert lines == pytest.approx(
        {"conventional HARQ": 1.8632, "mine": bare.throughput, "optimal": 1.9734}
        | {"ergodic capacity": capacity},
        abs=2e-4,
    )


def test_the_best_rate_of_a_single_round_is_that_of_the_closed_form():
    rate = special.lambertw(10).real / np.log(2)  # maximises R exp(-(2^R - 1) / 10)
    for row in sweep({}, Link(max_rounds=1), snr_db=[10], best_rate=True).rows:
        assert row["rate"] == pytest.approx(rate, rel=5e-3)
        assert row["throughput"] == pytest.approx(rate * np.exp((1 - 2**rate) / 10), abs=1e-5)


@pytest.mark.parametrize("best_rate", [False, True])
def test_best_rate_may_be_a_numpy_boolean(best_rate):
    plain, from_numpy = (
        sweep({}, Link(max_rounds=1), snr_db=[10], best_rate=kind(best_rate))
        for kind in (bool, np.bool_)
    )
    assert str(from_numpy) == str(plain)
    labels = from_numpy.plot().axes[0].get_legend_handles_labels()[1]
    assert labels[0].endswith("best R") == best_rate


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [8, 14])
def test_the_best_rate_is_the_highest_of_several_peaks(snr_db):
    link = Link(max_rounds=3, snr_db=snr_db, fading="nakagami", fading_shape=30)

    def conventional(rate):
        trial = link.replace(rate=rate)
        return evaluate(
            harq_gym.conventional_policy(trial), trial, harq_gym.Grid(256, 1)
        ).throughput

    rates = np.arange(1, 16, 0.2)
    scan = np.array([conventional(rate) for rate in rates])
    assert np.sum((scan[1:-1] > scan[:-2] + 1e-9) & (scan[1:-1] > scan[2:])) >= 2
    top = optimize.minimize_scalar(
        lambda rate: -conventional(rate), bounds=rates[scan.argmax()] + np.array([-0.2, 0.2])
    )
    plain, best = compare({}, link, best_rate=True).rows
    assert plain["rate"] == pytest.approx(top.x, abs=0.05)
    assert best["throughput"] >= plain["throughput"] == pytest.approx(-top.fun, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare([by_need], K2), "policies must be a dictionary"),
        (lambda: compare({"optimal": by_need}, K2), "always added"),
        (lambda: compare({"broken": lambda obs: None}, K2), "broken: policy must give"),
        (lambda: compare({}, K2).plot("loss"), "kind must be"),
        (lambda: compare({}, K2).plot("policy-two-pending"), "does not suit"),
        (lambda: compare({}, K2, best_rate="yes"), "best_rate must be"),
        (lambda: sweep({}, K2, snr_db=[]), "snr_db must"),
        (lambda: sweep({}, K2, snr_db="10"), "snr_db must"),
        (lambda: sweep({}, K2, snr_db=[10, 200]), "snr_db must"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
