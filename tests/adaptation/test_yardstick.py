"""No baseline stands above the 100% mark, and a limit on outage holds at both ends of the gap."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import InputError, compare, evaluate, fixed_policy, simulate, solve
from harq_gym.interop import task_of
from harq_gym.policies import olla
from harq_gym.solvers import methods
from harq_gym.solvers.baselines import CONSTANT, baseline_policy
from harq_gym.solvers.outage_limit import proposals_within
from harq_train.cli import main

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
SMALL = {"rates": [1, 2, 3, 4.5], "snr_db": 10}
FEW = {"rates": [0.5, 2, 3, 4, 5], "max_outage": 0.02}


def by_name(table):
    return {row["policy"]: row for row in table.rows}


@pytest.mark.parametrize("max_rounds", [2, 4])
def test_need_sized_olla_gives_the_head_a_multiple_of_what_it_lacks(max_rounds):
    env = gym.make(RATE, snr_db=9, max_rounds=max_rounds)
    policy = harq_gym.olla_policy(env, 0.4, 0, retransmission=1.5, sized_by="need")
    obs, _ = env.reset(seed=1)
    shared = 0
    for _ in range(300):
        rate = 12 * obs[4]
        lacking = max(rate * (1 - obs[2]), 0.05 * rate)
        obs, *_, info = env.step(policy.predict(obs)[0])
        if info["p"] < 1:
            shared += 1
            assert info["p"] == pytest.approx(1.5 * lacking / np.log2(1 + info["report"]), abs=1e-3)
    assert shared > 50


def test_on_acks_alone_it_works_out_the_same_need_from_exact_reports(monkeypatch):
    monkeypatch.setattr(olla, "_LEAST_MISSING_UNSEEN", olla._LEAST_MISSING)
    link = harq_gym.Link(rates=[3, 5], snr_db=8, max_rounds=4).with_parts(report=harq_gym.Report())
    shares = []
    for env in (gym.make(env_id, link=link) for env_id in IDS):
        policy = harq_gym.olla_policy(env, 0.4, 0, retransmission=0.7, sized_by="need")
        obs, _ = env.reset(seed=1)
        shares.append([])
        for _ in range(300):
            obs, *_, info = env.step(policy.predict(obs)[0])
            shares[-1].append(info["p"])
    assert np.sum(np.less(shares[0], 1)) > 10
    np.testing.assert_allclose(*shares, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 0.02])
@pytest.mark.long_cases("0.02")
def test_the_constant_baseline_is_the_best_of_a_grid_of_exact_scores(limit):
    env = gym.make(RATE, max_outage=limit, **SMALL)
    actions = [("1p", None), *(("ts", p) for p in np.linspace(0.2, 0.9, 8))]
    grid = [fixed_policy(env, *action, rate) for action in actions for rate in SMALL["rates"]]
    scores = [simulate(policy, env, 200_000) for policy in grid]
    best = max(score.throughput for score in scores if score.outage <= (limit or 1))
    found = simulate(baseline_policy(CONSTANT, task_of(env)), env, 200_000)
    assert found.throughput > 0.99 * best and found.outage <= (limit or 1)


@pytest.mark.slow
def test_a_baseline_that_beats_the_solver_takes_its_place(short_counts, monkeypatch):
    env = gym.make(ONE_BIT, **SMALL)
    case = methods.Case.of(task_of(env))
    method = methods.METHODS[case]

    def timid(task, is_rough):
        return replace(method.proposer(task, is_rough), policy=fixed_policy(task, "1p", rate=1))

    monkeypatch.setitem(methods.METHODS, case, method._replace(proposer=timid))
    table = compare({"returned": harq_gym.optimal_policy(env)}, env)
    *baselines, returned, best = table.rows
    leader = max(baselines, key=lambda row: row["throughput"])
    chosen = by_name(table)[best["kind"].removeprefix("best known: ")]
    assert returned["throughput"] == best["throughput"] == chosen["throughput"]
    assert chosen["throughput"] >= leader["interval"][0]  # two rules may be level
    assert f"best known policy here is {chosen['policy']!r}" in str(table)
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


@pytest.mark.slow
def test_a_user_chooses_the_baselines(capsys):
    env = gym.make(RATE, **SMALL)
    table = compare({}, env, baselines=["olla"], steps=20_000)
    assert list(by_name(table)) == ["conventional", "olla", "optimal"]
    assert "left out, and may earn more: amc, tuned olla" in str(table)
    with pytest.raises(InputError, match=r"'ola', but this link has .*'need-sized olla'"):
        compare({}, env, baselines=["ola"])
    with pytest.raises(InputError, match="must be a list of names"):
        compare({}, env, baselines="olla")
    main(f"compare --env {RATE} --rates 1,2,3,4.5 --snr-db 10 --baselines none --csv".split())
    assert [line.split(",")[1] for line in capsys.readouterr().out.split()[1:]] == [
        "conventional",
        "optimal",
    ]


@pytest.mark.slow
def test_the_task_with_a_limit_carries_it():
    env = gym.make("harq/loss-limit-v0")
    best = solve(env)
    assert best.method == "solved" and 0.0197 < best.outage <= 0.02  # with no margin for a count
    assert best.throughput == pytest.approx(3.89, abs=0.005)
    assert evaluate(best.policy, env).gap_closed == pytest.approx(1, abs=0.01)
    reckless = evaluate(harq_gym.optimal_policy(gym.make(RATE)), env)
    assert reckless.gap_closed is None and "over the limit of 0.02" in str(reckless)


@pytest.mark.slow
def test_both_ends_of_the_gap_and_the_picture_keep_a_tight_limit(short_counts):
    env = gym.make(RATE, rates=[0.5, 1, 2, 3, 4.5], snr_db=10)
    table = compare({}, env, max_outage=0.004, baselines=["amc"])
    conventional, amc, best = table.rows
    assert max(conventional["outage"], best["outage"]) <= 0.004 < amc["outage"]
    assert [row["gap_closed"] for row in table.rows] == [0, None, 1]

    def drawn(table):
        lines = {line.get_label(): line.get_xydata() for line in table.plot().axes[0].lines}
        return np.interp(8, *lines[table.rows[-1]["kind"]].T)

    assert drawn(table) < drawn(compare({}, env, baselines=[]))


def test_a_fixed_rate_link_takes_a_limit_too():
    env = gym.make("MultiPacketHARQ-v0", max_rounds=2, max_outage=0.04)
    assert 0.035 < solve(env, harq_gym.PAPER_GRID).outage <= 0.04
    assert solve(env, harq_gym.PAPER_GRID, max_outage=1).outage > 0.06


@pytest.mark.slow
def test_a_limit_that_nothing_keeps_leaves_a_table_and_a_true_refusal(short_counts):
    env = gym.make(ONE_BIT, rates=[3, 4], snr_db=5, joint="none", max_outage=0.01)
    lowest = evaluate(fixed_policy(env, "1p", rate=3), env).outage
    with pytest.raises(InputError, match="out of reach") as refusal:
        solve(env)
    assert float(str(refusal.value).split()[-4]) == pytest.approx(lowest, abs=0.01)
    table = compare({}, env)
    assert "optimal" not in by_name(table) and "out of reach" in str(table)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [1e-7, 0])
def test_a_limit_too_small_to_count_gets_the_lowest_rate(limit, no_tuning):
    env = gym.make(ONE_BIT, doppler=0.03, snr_db=45, max_rounds=4, joint="none", rates=[0.5, 6])
    best = solve(env, max_outage=limit)
    assert best.outage <= limit and best.throughput == pytest.approx(0.5, abs=0.001)


def log_with(first_half, second_half):
    log_db = np.r_[first_half, second_half]
    return gym.make(ONE_BIT, snr_trace=log_db, fading="none", csi_delay=4, joint="none", **FEW)


@pytest.mark.slow
@pytest.mark.long
def test_a_blockage_in_the_rows_for_tuning_refuses_no_limit(no_rivals):
    first, second = np.random.default_rng(0).normal(15, 2, (2, 600))
    first[200:260] = -20
    best = solve(log_with(first, second))
    assert best.outage <= 0.02 and best.throughput > 3.3


@pytest.mark.slow
@pytest.mark.long
def test_on_a_log_the_penalty_owes_nothing_to_the_rows_that_are_scored():
    first, calm, wild = np.random.default_rng(0).normal(10, [[4], [0.5], [8]], (3, 300))
    tried = [proposals_within(task_of(log_with(first, second))) for second in (calm, wild)]
    penalties = [[each.solution.loss_penalty for each in found] for found in tried]
    assert max(penalties[0]) > 0 and penalties[0] == pytest.approx(penalties[1], rel=0.01)


def test_a_table_never_prints_zero_for_a_count_that_met_no_loss():
    env = gym.make("MultiPacketHARQ-v0", max_rounds=2, rate=1, snr_db=40)
    rng = np.random.default_rng(0)
    table = compare({"random": lambda obs: np.float32([1 + rng.random()]) / 2}, env, steps=2000)
    row = by_name(table)["random"]
    _, high = row["outage_interval"]
    (line,) = (line for line in str(table).splitlines() if line.startswith("random  "))
    assert f"<{high:.1e}" in line and high < 4 / 2000
    assert table.to_csv().splitlines()[2].endswith(f",0.0,{high}")
