"""AMC, OLLA and conventional HARQ, against closed forms, Sionna and published values."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from harq_gym import (
    amc_policy,
    conventional_policy,
    evaluate,
    fixed_policy,
    olla_policy,
    simulate,
    tuned_olla_policy,
)

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
RATES = np.arange(1, 25) / 2


def choices(policy, env, reports_db):
    obs = np.zeros((len(reports_db), *env.observation_space.shape), np.float32)
    obs[:, 6] = (np.array(reports_db) + 40) / 110
    return [env.unwrapped.decode(action)[2] for action in policy.predict(obs)[0]]


def test_amc_maximises_the_first_transmissions_mean():
    env, reports_db = gym.make(ONE_BIT, history=1, loss_penalty=9), np.linspace(0, 24, 200)
    variance = 10**1.6 * (1 - 0.81) / 2
    law = stats.ncx2(2, 0.81 * 10 ** (reports_db[:, None] / 10) / variance, scale=variance)
    means, chosen = RATES * law.sf(2**RATES - 1), choices(amc_policy(env), env, reports_db)
    assert np.mean(chosen == RATES[means.argmax(axis=1)]) > 0.97
    assert np.all(means.max(axis=1) - means[range(200), np.searchsorted(RATES, chosen)] < 0.005)


# From the first author's L-HARQ-AMC repository, good to 0.002.
@pytest.mark.slow_except("10-1-2.1626")
@pytest.mark.parametrize(
    ("snr_db", "K", "published"),
    [(10, 1, 2.1626), (15, 1, 3.3587), (20, 1, 4.7195), (10, 2, 2.0803), (20, 2, 4.6327)],
)
def test_amc_earns_the_published_values(snr_db, K, published):
    link = {"rates": 15 * np.arange(1, 100) / 99, "csi_correlation": 0.97548, "joint": "none"}
    env = gym.make(RATE, snr_db=snr_db, max_rounds=K, **link)
    assert evaluate(amc_policy(env), env).throughput == pytest.approx(published, abs=0.002)


@pytest.mark.slow
def test_amc_takes_the_lowest_rate_where_all_are_hopeless():
    env = gym.make(RATE, snr_db=0, csi_correlation=0.999, joint="none", rates=RATES[::-1])
    assert choices(amc_policy(env), env, [-35, -20, -12, -8]) == [0.5] * 4
    # A count of the rates that maximise R x P(decoding) in closed form gives 0.5613 +/- 0.0006.
    assert evaluate(amc_policy(env), env).throughput == pytest.approx(0.5613, abs=1e-3)


def test_one_rate_with_one_round_earns_the_closed_form():
    env = gym.make(RATE, max_rounds=1, snr_db=12)
    score, outage = evaluate(fixed_policy(env, "1p", rate=3), env), 1 - np.exp(-7 / 10**1.2)
    assert score.exact
    assert (score.throughput, score.bler) == pytest.approx((3 * (1 - outage), outage), abs=2e-4)


def test_ollas_inner_loop_takes_the_highest_rate_that_meets_the_target():
    env = gym.make(RATE, rates=[4, 1, 2])
    capacities = np.array([0.2, 1.99, 2.01, 3.99, 4.01, 9])
    assert choices(olla_policy(env), env, 10 * np.log10(2**capacities - 1)) == [1, 1, 2, 2, 4, 4]
    soft = gym.make(RATE, rates=[4, 1, 2], decoding_spread=0.5)  # 10% is 1.2816 spreads up
    assert choices(olla_policy(soft), soft, 10 * np.log10(2 ** np.array([4.63, 4.65]) - 1)) == [
        2,
        4,
    ]


@pytest.mark.slow
def test_ollas_offsets_are_sionnas():
    import torch
    from sionna.sys import OuterLoopLinkAdaptation, PHYAbstraction

    env = gym.make(ONE_BIT, max_rounds=3, csi_correlation=0, snr_db=0)
    theirs = OuterLoopLinkAdaptation(PHYAbstraction(), 1, bler_target=0.2, delta_up=3.0)
    ours, (obs, _), memory, feedback, offsets = (
        olla_policy(env, 0.2, 3),
        env.reset(seed=0),
        None,
        -1,
        [],
    )
    for _ in range(150):
        action, memory = ours.predict(obs, memory)
        theirs(torch.tensor([264]), torch.tensor([feedback]), torch.tensor([1.0]))
        offsets.append(memory[0][0])
        assert offsets[-1] == pytest.approx(theirs.offset.item(), abs=1e-3)
        obs, *_, info = env.step(action)
        feedback = int(info["ack_head"]) if info["rate_index"] >= 0 else -1
    assert max(offsets) == 20


@pytest.mark.parametrize(
    ("env_id", "K", "target"), [(RATE, 1, 0.1), (RATE, 3, 0.3), (ONE_BIT, 2, 0.2)]
)
def test_olla_meets_its_target_in_the_long_run(env_id, K, target):
    env = gym.make(env_id, max_rounds=K, snr_db=20, max_episode_steps=-1)
    assert simulate(olla_policy(env, target), env, 50_000).bler == pytest.approx(target, abs=0.003)


def test_olla_starts_each_episode_without_an_offset():
    env = gym.make(RATE)
    obs = np.tile(env.reset(seed=0)[0], (2, 1))
    _, (offsets, _) = olla_policy(env).predict(obs, (np.full(2, 5.0), np.zeros(2)), [True, False])
    assert offsets.tolist() == [0, 5]


# From a solver written apart from this project, good to 0.003.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("snr_db", "rho", "expected"),
    [(16, 0.9, (2.856, 3.146, 3.245)), (10, 0.98, (1.973, 2.104, 2.129))],
)
@pytest.mark.long_cases("10-0.98-expected1")
def test_the_baselines_earn_the_reference_values(snr_db, rho, expected):
    env = gym.make(ONE_BIT, snr_db=snr_db, csi_correlation=rho, max_episode_steps=-1)
    for baseline, value in zip(
        (olla_policy, tuned_olla_policy, conventional_policy), expected, strict=True
    ):
        score = evaluate(baseline(env), env)
        assert score.exact == (baseline is conventional_policy)
        assert score.throughput == pytest.approx(value, abs=0.003 + 2 * score.error)
