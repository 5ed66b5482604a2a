"""Sized OLLA, limits on packet loss, and the tables and pictures that compare at equal loss."""

import csv
import io
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import olla_policy, simulate, solve, tuned_olla_policy
from harq_gym.scoring import frontier
from harq_train.cli import main

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
SMALL = {"rates": [1, 2, 3, 4.5], "snr_db": 10}


@pytest.mark.parametrize("env_id", IDS)
def test_sized_olla_follows_its_rule_block_by_block(env_id):
    env, rates = gym.make(env_id, snr_db=9), np.arange(1, 25) / 2
    policy, state, offset, pending = olla_policy(env, 0.4, 0.5, retransmission=0.3), None, 0, None
    obs, _ = env.reset(seed=1)
    for step in range(400):
        action, state = policy.predict(obs, state, step == 0)
        obs, *_, info = env.step(action)
        capacity = math.log2(1 + info["report"] / 10 ** (offset / 10))
        p = min(1, 0.3 * pending / capacity) if pending else 0
        fitting = rates[rates <= (1 - p) * capacity]
        new = fitting[-1] if len(fitting) else None if pending else 0.5
        assert info["p"] == pytest.approx(p if pending and new else 1, abs=1e-4)
        assert info["rate_index"] == (2 * new - 1 if new else -1)
        acked = info["ack_next" if pending else "ack_head"]
        offset += (-0.5 * 0.4 / 0.6 if acked else 0.5) * bool(new)
        pending = None if acked else new


# From a simulator written apart from this project, good to 0.005.
@pytest.mark.slow_except(ONE_BIT)
@pytest.mark.parametrize("env_id", IDS)
def test_sized_olla_earns_the_reference_value(env_id):
    env = gym.make(env_id)
    score = simulate(olla_policy(env, 0.4, 0.1, retransmission=0.3), env, 400_000)
    assert score.throughput == pytest.approx(3.565, abs=0.005 + 2 * score.error)
    assert score.outage == pytest.approx(0.097, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "by_grid_search"), [(None, 3.565), (0.02, 3.39)])
def test_tuning_finds_what_a_grid_search_does_and_keeps_the_limit(limit, by_grid_search):
    env = gym.make(ONE_BIT)
    score = simulate(tuned_olla_policy(env, sized=True, max_outage=limit), env, 2_000_000, seed=5)
    assert score.throughput > by_grid_search - 0.005 - 2 * score.error
    assert score.outage <= (limit or 1)


@pytest.mark.slow
def test_a_limit_that_olla_cannot_keep_is_told(short_counts):
    env = gym.make(RATE, rates=[3], snr_db=5)
    with pytest.warns(RuntimeWarning, match="OLLA cannot keep max_outage=0.01"):
        tuned_olla_policy(env, max_outage=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "least"), [(0.02, 3.88), (0.01, 3.70)])
@pytest.mark.long_cases("0.01-3.7")
def test_the_optimum_keeps_a_limit_in_a_fresh_count(limit, least):
    env = gym.make(RATE)
    best = solve(env, max_outage=limit)
    score = simulate(best.policy, env, 4_000_000, seed=3)
    assert score.outage <= limit
    assert least <= score.throughput <= best.upper_bound


@pytest.mark.parametrize("method", [harq_gym.evaluate, simulate])
def test_the_delay_of_one_rate_is_the_closed_form(method):
    """A delivered packet took two blocks if its first failed, and otherwise one."""
    env = gym.make(RATE, rates=[3], snr_db=8, joint="none")
    score = method(harq_gym.fixed_policy(env, "1p", rate=3), env)
    at_once = math.exp(-7 / 10**0.8)
    assert score.delay == pytest.approx(2 - at_once / (1 - score.outage), abs=0.004)


def test_a_packet_grows_older_while_it_waits_behind_the_head():
    env = gym.make(RATE, rates=[3], snr_db=3, max_rounds=6, max_episode_steps=-1)
    share, alone = env.unwrapped.encode("ts", 0.5), env.unwrapped.encode("1p")

    def policy(obs):
        return share if round(6 * obs[0]) == 1 else alone

    obs, _ = env.reset(seed=0)
    born, delays = [], []
    for block in range(30_000):
        obs, *_, info = env.step(policy(obs))
        born += [block] * (info["rate_index"] >= 0)
        delays += [block - born.pop(1) + 1] if info["ack_next"] else []
        if info["ack_head"] or info["lost"]:
            delays += [block - born.pop(0) + 1] * info["ack_head"]
    assert simulate(policy, env, 30_000).delay == pytest.approx(np.mean(delays), abs=0.06)


@pytest.mark.slow
def test_a_table_under_a_limit_names_who_passes_it(short_counts, tmp_path):
    env = gym.make(RATE, **SMALL)
    policies = {"bold": harq_gym.fixed_policy(env, "1p", rate=4.5)}
    table = harq_gym.compare(policies, env, max_outage=0.02)
    rows = {row["policy"]: row for row in table.rows}
    assert max(rows[name]["outage"] for name in rows.keys() - {"amc", "olla", "bold"}) <= 0.02
    assert rows["bold"]["gap_closed"] is None
    assert rows["optimal"]["gap_closed"] == 1
    assert "bold." in str(table).partition("Over the limit: ")[2]
    assert str(pickle.loads(pickle.dumps(table))) == str(table)

    text = table.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == text
    for line in csv.DictReader(io.StringIO(text)):
        for key in ("throughput", "outage", "bler", "delay"):
            assert float(line[key]) == rows[line["policy"]][key]


@pytest.mark.slow
def test_a_policy_may_have_the_name_of_a_baseline(no_tuning):
    env = gym.make(RATE, **SMALL)
    table = harq_gym.compare({"sized olla": harq_gym.fixed_policy(env, "1p", rate=1)}, env)
    assert {row["policy"]: row for row in table.rows}["sized olla"]["throughput"] < 1


@pytest.mark.slow
@pytest.mark.long
def test_the_command_line_draws_the_frontier_as_svg(short_counts, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(frontier, "_PENALTIES", (0.0, 3.0))
    monkeypatch.setattr(frontier, "_LIMITS", (None, 0.02))
    flags = f"--env {RATE} --rates 1,2,3,4.5 --snr-db 10 --frontier --format svg --csv --seed 3"
    main(["compare", *flags.split(), "--steps", "1e5", "--out", str(tmp_path)])
    assert "sized olla" in {
        line["policy"] for line in csv.DictReader(io.StringIO(capsys.readouterr().out))
    }
    assert "whole-block OLLA" in (tmp_path / "frontier.svg").read_text()

    figure = harq_gym.compare({}, gym.make(RATE, **SMALL)).plot("frontier")
    lines = {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}
    assert figure.axes[0].get_xscale() == "log"
    best, one_bit, by_need, sized, whole, *_ = (points[:, 1].max() for points in lines.values())
    assert best > max(one_bit, by_need) and min(one_bit, by_need) > sized > whole
