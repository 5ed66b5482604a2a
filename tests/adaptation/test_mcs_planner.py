"""The baselines and the planner on transport blocks, against counts of real bits."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import simulate, solve
from harq_gym.phy.bler_curves import bler_curves
from harq_gym.scoring import evaluation, reference, tuned_olla
from harq_gym.solvers.planner import mcs, measuring
from harq_train.cli import main

RATE, ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
SHORT = {"code": "ldpc", "mcs_table": 1, "blocklength": 96, "snr_db": 12}


@pytest.fixture(autouse=True)
def short_counts(monkeypatch):
    monkeypatch.setattr(measuring, "BLOCKS", 40_000)
    monkeypatch.setattr(evaluation, "_SLOW_FALLBACK_STEPS", 3000)
    monkeypatch.setattr(tuned_olla, "SETTINGS", [(0.05, 1.0), (0.3, 1.0)])
    monkeypatch.setattr(mcs, "_SHARING", mcs._SHARING.scaled(0.5))
    monkeypatch.setattr(mcs, "_PAIRS", mcs._PAIRS.scaled(0.6))
    yield
    for remembered in (reference.reference_for, reference._score_of, tuned_olla._rewards):
        remembered.cache_clear()


@pytest.mark.parametrize("index", [0, 13, 27])
def test_a_bler_curve_gives_the_bler_that_the_environment_has_under_fading(index):
    env = gym.make(RATE, **SHORT | {"max_rounds": 1, "snr_db": 0.8 * index - 3})
    link = env.unwrapped.link
    snrs = -np.log(np.arange(0.5, 4000) / 4000) * 10 ** (link.snr_db / 10)
    expected = bler_curves(link.parts.decoder).bler(index, snrs).mean()
    envs = gym.make_vec(RATE, 8000, **link.identity)
    envs.reset(seed=index)
    info = envs.step(np.tile(envs.encode("1p", rate_index=index), (8000, 1)))[4]
    assert 1 - info["ack_head"].mean() == pytest.approx(expected, abs=0.017)


def test_ollas_inner_loop_meets_its_target_where_the_report_is_true():
    env = gym.make(RATE, **SHORT, max_rounds=1, csi_correlation=0.999)
    assert 0.02 < simulate(harq_gym.olla_policy(env, 0.1, 0), env, 4000).bler < 0.1


@pytest.mark.slow_except("multi-bit")
@pytest.mark.parametrize(
    ("env_id", "more", "gain"),
    [
        pytest.param(RATE, {}, 1.08, id="multi-bit"),
        pytest.param(ONE_BIT, {"redundancy": "nr"}, 1.03, id="one-bit"),
        pytest.param(RATE, {"max_rounds": 3}, 1.08, id="K=3"),
    ],
)
def test_the_planner_earns_what_it_predicts_and_beats_olla(env_id, more, gain):
    env = gym.make(env_id, **SHORT, **more)
    best = solve(env)
    assert (str(best.kind), best.method) == ("planner", "fitted")
    counted = simulate(pickle.loads(pickle.dumps(best.policy)), env, 30_000)
    assert counted.throughput == pytest.approx(best.throughput, rel=0.03)
    assert (
        counted.throughput > gain * simulate(harq_gym.olla_policy(env, 0.3), env, 10_000).throughput
    )


@pytest.mark.slow
def test_the_command_line_sets_the_planner_beside_the_baselines(capsys):
    flags = f"--env {RATE} --code ldpc --mcs-table 1 --blocklength 96 --snr-db 12 --json"
    main(["compare", *flags.split()])
    answer = json.loads(capsys.readouterr().out)
    amc, olla, tuned = (row["throughput"] for row in answer["baselines"])
    assert (
        olla < min(tuned, amc)
        and answer["conventional"]["throughput"] < answer["best"]["throughput"]
    )
    assert gym.make(answer["env_id"], **answer["env_kwargs"]).unwrapped.mcs_table == 1


@pytest.mark.slow
def test_a_moving_mean_has_its_baselines_and_no_planner():
    env = gym.make(RATE, **SHORT, snr_spread_db=2, show_snr=True)
    assert simulate(harq_gym.conventional_policy(env), env, 32_000).throughput > 1
    with pytest.raises(harq_gym.InputError, match="needs a steady mean SNR"):
        solve(env)


@pytest.mark.slow
def test_amc_follows_a_trace():
    """In the weak half of this trace, rates chosen for its mean of 27 dB would all fail."""
    link = SHORT | {"snr_db": None, "snr_trace": [4, 30], "trace_hold": 500, "max_rounds": 1}
    env, steady = gym.make(RATE, **link), []
    for snr_db in (4, 30):
        alone = gym.make(RATE, **SHORT | {"snr_db": snr_db, "max_rounds": 1})
        steady.append(simulate(harq_gym.amc_policy(alone), alone, 10_000).throughput)
    earned = simulate(harq_gym.amc_policy(env), env, 32_000).throughput
    assert earned == pytest.approx(np.mean(steady), abs=0.08)
