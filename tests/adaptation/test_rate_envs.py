"""The link-adaptation environments. `test_plain_link.py` holds them to their rules."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import harq_gym
from harq_gym import InputError

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
pytestmark = pytest.mark.filterwarnings("error")


def shown_db(entry):
    return 110 * np.float64(entry) - 40


def test_info_names_the_rates_that_were_sent():
    env = gym.make(RATE, rates=[5, 2, 9], snr_db=-30, max_rounds=3).unwrapped
    env.reset(seed=0)
    expected = [
        (("ts", 0.5, 2), (1, 2, 0)),  # with nothing pending, a new packet goes out alone
        (("ts", 0.5, 9), (2, 2, 9)),
        (("drop", None, 5), (-1, 0, 9)),
        (("1p", None, 5), (-1, 9, 0)),
    ]
    for action, sent in expected:
        info = env.step(env.encode(*action))[4]
        assert (info["rate_index"], info["rate_head"], info["rate_next"]) == sent


@pytest.mark.parametrize("rho", [0, 0.6, 0.999])
def test_given_the_report_the_snr_is_noncentral_chi_square(rho):
    envs = gym.make_vec(RATE, 50_000, csi_correlation=rho, snr_db=10)
    envs.reset(seed=0)
    first, second = (envs.step(np.zeros((50_000, 2), np.float32))[4] for _ in range(2))
    variance = 10 * (1 - rho**2) / 2
    law = stats.ncx2(2, rho**2 * second["report"] / variance + 1e-12, scale=variance)
    assert stats.kstest(law.cdf(second["snr"]), "uniform").pvalue > 0.01
    assert stats.kstest(second["report"], stats.expon(scale=10).cdf).pvalue > 0.01
    assert abs(np.corrcoef(first["snr"], second["report"])[0, 1]) < 0.04


def test_one_seed_gives_one_channel_whatever_the_actions():
    channels = []
    for index, (env_id, joint) in enumerate([(RATE, "ts"), (ONE_BIT, "none")]):
        env = gym.make(env_id, joint=joint)
        env.reset(seed=3)
        env.action_space.seed(index)
        infos = [env.step(env.action_space.sample())[4] for _ in range(50)]
        channels.append([(info["snr"], info["report"]) for info in infos])
    assert channels[0] == channels[1]


def test_a_report_is_at_the_mean_of_the_block_that_it_announces():
    env = gym.make(RATE, snr_trace=[0, 40], snr_unit="db", csi_correlation=0.999)
    obs, _ = env.reset(seed=0)
    for block in range(40):
        announced = shown_db(obs[6])
        obs, *_, info = env.step(np.zeros(2, np.float32))
        assert 10 * math.log10(info["report"]) == pytest.approx(announced, abs=1e-4)
        assert (info["report"] > 10) == (info["snr"] > 10) == block % 2


@pytest.mark.parametrize("rate", [2.0, 9.0])
def test_a_soft_threshold_lies_about_each_packets_own_rate(rate):
    envs = gym.make_vec(RATE, 20_000, rates=[2, 9, 12], decoding_spread=1, snr_db=3 * rate)
    envs.reset(seed=1)
    # After a drop the new packet has the whole block, as the next one and not as the head.
    for mode, number, ack in ("1p", 0, "ack_head"), ("drop", 1, "ack_next"):
        info = envs.step(np.tile(envs.encode(mode, rate=rate), (20_000, 1)))[4]
        sent = info["mode"] == number
        expected = stats.norm.cdf(np.log2(1 + info["snr"][sent]) - rate)
        assert info[ack][sent].mean() == pytest.approx(expected.mean(), abs=0.015)


@pytest.mark.parametrize(
    ("arguments", "space", "action", "meaning"),
    [
        ({}, "Box(-1.0, 1.0, (2,), float32)", [0.45, -0.2], (2, 0.75, 5.0)),
        ({}, "Box(-1.0, 1.0, (2,), float32)", [-1, 7], (1, 0, 12.0)),
        ({"joint": "both"}, "Box(-1.0, 1.0, (3,), float32)", [0, 1, -1], (3, 0.5, 0.5)),
        ({"actions": "scores"}, "Box(-1.0, 1.0, (5,), float32)", [0, 0, 1, 0.5, 0], (2, 0.75, 6.5)),
        ({"actions": "discrete"}, "Discrete(768)", 2 * 24 + 3, (2, 1 / 31, 2.0)),
        ({"joint": "none"}, "Discrete(24)", 9, (0, 1, 5.0)),
        ({"joint": "none", "actions": "scores"}, "Box(-1.0, 1.0, (1,), float32)", [1], (0, 1, 12)),
    ],
)
def test_actions_mean_what_the_table_says(arguments, space, action, meaning):
    env = gym.make(RATE, **arguments).unwrapped
    assert str(env.action_space) == space
    assert env.decode(action) == pytest.approx(meaning)
    assert env.action_space.contains(env.encode(*meaning))
    assert env.decode(env.encode(*meaning)) == pytest.approx(meaning, abs=1e-6)


def test_with_one_round_both_environments_show_the_ack():
    for env_id in IDS:
        env = gym.make(env_id, max_rounds=1, joint="none")
        env.reset(seed=0)
        steps = [env.step(8) for _ in range(30)]
        assert {(step[0][2], step[4]["ack_head"]) for step in steps} == {(0, False), (1, True)}


def test_rates_may_be_an_array_and_the_spec_stays_json():
    env = gym.make(RATE, rates=np.arange(1, 4))
    assert json.loads(env.spec.to_json())["kwargs"]["rates"] == [1, 2, 3]
    assert (env.unwrapped.rates, env.unwrapped.max_rounds) == ((1, 2, 3), 2)


def test_rendering_shows_each_blocks_report_and_rates():
    env = gym.make(RATE, render_mode="ansi", snr_db=0)
    env.reset(seed=0)
    env.step(env.unwrapped.encode("1p", rate=11))
    info = env.step(env.unwrapped.encode("ts", 0.5, rate=9))[4]
    assert f"CSI {10 * math.log10(info['report']):.1f}; R 11, 9" in env.render()


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        *((RATE, {"rates": bad}, "rates must") for bad in ([], 4, "1,2", [0], [1, 1], [[1]], [17])),
        (RATE, {"rates": np.linspace(1, 2, 129)}, "1 to 128"),
        (RATE, {"rate": 4}, r"rates=\[4\]"),
        (RATE, {"csi_correlation": 1}, "csi_correlation must be a number from 0 to 0.999"),
        (RATE, {"fading": "none"}, "fading cannot go with rates"),
        (RATE, {"snr_file": [1, 2, 3]}, "snr_file cannot go with rates"),
        (RATE, {"ofdm_symbols": 11}, "add code='ldpc'"),
        (RATE, {"ofdm_symbols": 7, "code": "ldpc", "mcs_table": 1}, "blocklength must be"),
        (RATE, {"feedback_bits": 2}, "feedback_bits belongs to"),
        (RATE, {"history": 1}, f"history belongs to {ONE_BIT}"),
        ("MultiPacketHARQ-v0", {"rates": [1, 2]}, f"rates and mcs_table belong to {RATE}"),
        ("MultiPacketHARQ-v0", {"csi_correlation": 0.5}, "csi_correlation belongs to"),
        ("MultiPacketHARQ-v0", {"joint": "none"}, "joint must be one of"),
    ],
)
def test_what_is_left_out_is_refused_by_name(env_id, arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(env_id, **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: env.unwrapped.encode("ts", 0.3), "rate must be one of 0.5, 1,"),
        (lambda env: env.unwrapped.encode("1p", rate=4.2), "rate must be one of"),
        (lambda env: gym.make(RATE, joint="none").unwrapped.encode("drop", rate=1), "mode must"),
        (
            lambda env: gym.make("MultiPacketHARQ-v0").unwrapped.encode("1p", rate=4),
            "rate is fixed",
        ),
        (lambda env: harq_gym.olla_policy(harq_gym.Link()), "olla_policy chooses rates"),
        (lambda env: harq_gym.amc_policy(harq_gym.Link()), "amc_policy chooses rates"),
        (lambda env: harq_gym.olla_policy(env, target_bler=1), "target_bler must"),
        (harq_gym.export_mdp, "export_mdp needs a link with a fixed rate"),
        (harq_gym.BeliefFilter, "BeliefFilter needs"),
        (harq_gym.unique_action_policy, "unique_action_policy needs"),
        (lambda env: harq_gym.compare({}, env, best_rate=True), "best_rate needs"),
        (lambda env: harq_gym.solve(env, max_outage=1e-9), "out of reach"),
        (lambda env: harq_gym.olla_policy(env, retransmission=0), "retransmission must"),
        (
            lambda env: harq_gym.olla_policy(gym.make(RATE, joint="none"), retransmission=0.3),
            "joint must be 'ts' or 'both'",
        ),
        (lambda env: harq_gym.tuned_olla_policy(env, max_outage=2), "max_outage must"),
        (lambda env: harq_gym.solve(env, harq_gym.PAPER_GRID), "grid must be None"),
        (lambda env: harq_gym.solve(gym.make(RATE, joint="sc")), "joint must be 'ts' or 'none'"),
        (lambda env: harq_gym.solve(gym.make(RATE, max_rounds=6)), "at most 5, got 6"),
        (
            lambda env: harq_gym.solve(gym.make(RATE, code="ldpc", mcs_table=1, max_rounds=5)),
            r"mcs_table=1, max_rounds must be at most 4, got 5\. Pol",
        ),
        (lambda env: harq_gym.RecordRegret(gym.make(RATE, max_rounds=9, rates=[1])), "at most 8"),
    ],
)
def test_what_a_function_cannot_do_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call(gym.make(RATE))
