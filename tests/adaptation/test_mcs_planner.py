"""The baselines and the planner on transport blocks, against counts of real bits."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import simulate, solve
from harq_gym.phy.bler_curves import bler_curves
from harq_gym.scoring import evaluation, reference
from harq_gym.solvers import verifying
from harq_gym.solvers.planner import mcs, measuring
from harq_train.cli import main

RATE, ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
SHORT = {"code": "ldpc", "mcs_table": 1, "blocklength": 96, "snr_db": 12}
SLOT = SHORT | {"redundancy": "nr", "ofdm_symbols": 4}


@pytest.fixture(autouse=True)
def short_counts(monkeypatch, no_tuning):
    monkeypatch.setattr(measuring, "BLOCKS", 40_000)
    monkeypatch.setattr(verifying, "_LARGE_ERROR", 1.0)  # so few blocks leave a large one
    monkeypatch.setattr(evaluation, "_SLOW_FALLBACK_STEPS", 3000)
    monkeypatch.setattr("harq_gym.solvers.counted._USUAL_CODED_BLOCKS", 30_000)
    monkeypatch.setattr(mcs, "_IN_A_SLOT", mcs._IN_A_SLOT.scaled(0.6))
    monkeypatch.setattr(mcs, "_SHARING", mcs._SHARING.scaled(0.5))
    monkeypatch.setattr(mcs, "_PAIRS", mcs._PAIRS.scaled(0.6))
    yield
    for remembered in (reference.reference_for, reference._score_of):
        remembered.cache_clear()


@pytest.fixture(autouse=True, scope="module")
def coarse_plans_are_forgotten():
    yield
    for remembered in (mcs._solve, mcs._planner):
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "more", "gain"),
    [
        pytest.param(RATE, {}, 1.08, id="multi-bit"),
        pytest.param(ONE_BIT, {"redundancy": "nr"}, 1.03, id="one-bit"),
        pytest.param(ONE_BIT, {"redundancy": "nr", "ofdm_symbols": 4}, 1.03, id="slot"),
        pytest.param(RATE, {"max_rounds": 3}, 1.08, id="K=3"),
    ],
)
@pytest.mark.long_cases("one-bit", "K=3")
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
    amc, olla, tuned, sized, _, _ = (row["throughput"] for row in answer["baselines"])
    assert (
        olla < min(tuned, amc, sized)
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


def first_code_rates(env_id, arguments, make_policy):
    """Information bits over coded bits of each first transmission, from what `info` tells."""
    envs = gym.make_vec(env_id, 128, **arguments)
    policy, state, rates = make_policy(envs), None, []
    bits_per_symbol = np.array([2] * 10 + [4] * 7 + [6] * 12)  # TS 38.214, table 5.1.3.1-1
    obs, _ = envs.reset(seed=0)
    for step in range(60):
        action, state = policy.predict(obs, state, np.full(128, step == 0))
        obs, *_, info = envs.step(action)
        is_new, alone = info["rate_index"] >= 0, info["mode"] == 0
        with_crc = 96 * np.where(alone, info["rate_head"], info["rate_next"]) + 16
        to_share = 72 if "ofdm_symbols" in arguments else 96
        is_shared = (info["p"] > 0) & ~alone  # after a drop the new packet has the whole slot
        symbols = np.where(is_shared, to_share - np.rint(to_share * info["p"]), 96)
        rates.append(with_crc[is_new] / (symbols * bits_per_symbol[info["rate_index"]])[is_new])
    return np.concatenate(rates)


def sized_olla(env):
    return harq_gym.olla_policy(env, 0.5, 0.5, retransmission=0.3)


@pytest.mark.filterwarnings("ignore:.*cannot decode")
@pytest.mark.slow_except("sized_olla-shares")
@pytest.mark.parametrize(
    ("env_id", "link"), [(RATE, SHORT), (ONE_BIT, SLOT)], ids=["shares", "slot"]
)
@pytest.mark.parametrize("make_policy", [sized_olla, harq_gym.optimal_policy])
def test_no_first_transmission_passes_code_rate_95_percent(env_id, link, make_policy):
    assert 0.9 < first_code_rates(env_id, link | {"snr_db": 22}, make_policy).max() <= 0.95


@pytest.mark.filterwarnings("ignore:.*cannot decode")
def test_in_a_slot_a_new_transport_block_is_that_of_a_shorter_block():
    env, short = gym.make(ONE_BIT, **SLOT), gym.make(ONE_BIT, **SHORT | {"blocklength": 48})
    env.reset(seed=0)
    while env.step(env.unwrapped.encode("1p", rate_index=27))[4]["ack_head"]:
        pass
    info = env.step(env.unwrapped.encode("ts", 0.3, rate_index=12))[4]
    assert info["p"] == 1 / 3  # of the three symbols that a second reference symbol leaves
    assert 96 * info["rate_next"] == pytest.approx(48 * short.unwrapped.rates[12])


@pytest.mark.slow
@pytest.mark.long
def test_the_planner_keeps_a_limit_on_loss_in_a_fresh_count():
    env = gym.make(ONE_BIT, **SHORT, redundancy="nr")
    best = solve(env, max_outage=0.04)
    counted = simulate(best.policy, env, 60_000)
    assert 0.028 < counted.outage <= 0.04 < solve(env).outage
    assert counted.throughput == pytest.approx(best.throughput, abs=2 * counted.error + best.error)
