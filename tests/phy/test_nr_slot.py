"""What 5G NR asks of a CQI, and what it charges a shared slot, against counts of real bits."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import Link
from harq_gym.link.modulation import input_with
from harq_gym.policies.inner_loop import InnerLoop
from harq_gym.solvers.planner.bler_model import BlerModel
from harq_gym.solvers.planner.mcs import McsPlanner

RATE, ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
SHORT = {"code": "ldpc", "mcs_table": 1, "blocklength": 96}
SLOT = SHORT | {"ofdm_symbols": 4}  # of 24 subcarriers
REPORT = 6  # its place in the observation
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot decode")

# From TS 38.214, by CQI table: each CQI's efficiency, and the MCS index that has it in the MCS
# table of the same number. No index is as low as CQI 1, so that names the lowest.
EFFICIENCIES = {
    1: [0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.9141, 2.4063, 2.7305, 3.3223,
        3.9023, 4.5234, 5.1152, 5.5547],
    2: [0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152,
        5.5547, 6.2266, 6.9141, 7.4063],
}  # fmt: skip
NAMED_MCS = {
    (1, 1): [0, 0, 2, 4, 6, 8, 11, 13, 15, 18, 20, 22, 24, 26, 28],
    (2, 2): [0, 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27],
    (2, 1): [0, 2, 6, 11, 13, 15, 18, 20, 22, 24, 26, 28],  # MCS table 1 has no 256-QAM
}


def cqis_in(obs, table):
    capacity = np.log2(1 + 10 ** ((110 * obs[:, REPORT] - 40) / 10))
    distance = np.abs(capacity[:, None] - np.r_[0, EFFICIENCIES[table]])
    assert distance.min(axis=1).max() < 2e-4  # each is shown by its efficiency
    return distance.argmin(axis=1)


def fresh_cqis(lanes, mcs_table=1, cqi_table=1):
    """Lanes whose SNRs are spread over all CQIs, and stay as they were when they were reported."""
    link = SHORT | {"mcs_table": mcs_table, "cqi_table": cqi_table, "max_rounds": 1}
    envs = gym.make_vec(RATE, lanes, **link, doppler=1e-5, snr_db=14, snr_spread_db=18)
    return envs, envs.reset(seed=0)[0]


def failures(envs, indices):
    actions = np.array([envs.encode("1p", rate_index=each) for each in range(len(envs.rates))])
    info = envs.step(actions[indices])[4]
    return ~info["ack_head"], info["snr"]


@pytest.mark.slow_except("1-1", "2-1")
@pytest.mark.parametrize(("cqi_table", "mcs_table"), NAMED_MCS)
def test_a_cqi_is_the_highest_whose_mcs_fails_at_most_a_tenth(cqi_table, mcs_table):
    envs, obs = fresh_cqis(6000, mcs_table, cqi_table)
    named = np.array(NAMED_MCS[cqi_table, mcs_table])
    cqi = cqis_in(obs, cqi_table)
    assert cqi.max() == len(named)

    fails, snr = failures(envs, named[np.maximum(cqi, 1) - 1])
    for each in np.unique(cqi[cqi > 0]):
        assert fails[cqi == each].mean() <= 0.1, f"CQI {each}"
    lowest_snr = np.array([snr[cqi == each].min(initial=np.inf) for each in range(16)])
    is_at_the_edge = (cqi > 0) & (snr < 1.05 * lowest_snr[cqi])
    assert 0.04 < fails[is_at_the_edge].mean() < 0.13

    next_fails, _ = failures(envs, named[np.minimum(cqi, len(named) - 1)])
    is_nearly_higher = snr > np.r_[lowest_snr[1:], np.inf][cqi] / 1.1
    assert next_fails[is_nearly_higher].mean() > 0.1


def test_a_reported_cqi_stands_for_the_lowest_snr_that_gets_it():
    envs, obs = fresh_cqis(6000)
    cqi = cqis_in(obs, 1)
    stands_for = envs.link.snr_of_report(10 ** ((110 * obs[:, REPORT].astype(float) - 40) / 10))
    _, snr = failures(envs, np.zeros(6000, int))
    for each in np.unique(cqi[cqi > 0]):
        assert stands_for[cqi == each] == pytest.approx(snr[cqi == each].min(), rel=0.02)
    assert envs.link.snr_of_report(stands_for) == pytest.approx(stands_for)


def test_olla_with_no_offset_sends_the_mcs_that_the_cqi_names():
    envs, obs = fresh_cqis(500)
    action, _ = harq_gym.olla_policy(envs, target_bler=0.1, step_db=0).predict(obs)
    sent = envs.step(action)[4]["rate_index"]
    named = np.r_[0, NAMED_MCS[1, 1]][cqis_in(obs, 1)]
    assert np.take(envs.rates, sent).tolist() == np.take(envs.rates, named).tolist()


def test_without_a_code_a_report_stands_for_itself():
    reports = np.exp2(EFFICIENCIES[2]) - 1
    for link in (Link(rates=[1, 2]), Link(rates=[1, 2], cqi_table=2), Link(**SHORT)):
        assert link.snr_of_report(reports).tolist() == reports.tolist()


def test_a_link_without_a_code_can_take_the_cqis_of_one_with_a_code():
    coded = Link(**SHORT, cqi_table=1, doppler=0.1)
    plain = Link(rates=[1.0], cqi_table=1, doppler=0.1).with_parts(cqi=coded.parts.cqi)
    links = (coded, pickle.loads(pickle.dumps(plain)))
    first, second = (gym.make_vec(RATE, 200, link=each).reset(seed=0)[0] for each in links)
    assert first[:, REPORT].tolist() == second[:, REPORT].tolist()


def with_a_pending_head(**link):
    """The next block has 70 dB, and the one after it -40 dB again."""
    env = gym.make(RATE, **link, max_rounds=3, snr_trace=[-40, 70], snr_unit="db").unwrapped
    env.reset(seed=0)
    env.step(env.encode("1p", rate_index=28))
    return env


@pytest.mark.parametrize(
    ("ofdm_symbols", "p", "of_head", "of_next"),
    [(4, 0.01, 24, 48), (4, 0.4, 24, 48), (4, 0.6, 48, 24), (4, 0.99, 48, 24), (8, 0.4, 36, 48)],
)
def test_a_shared_slot_gives_one_symbol_to_the_second_reference(ofdm_symbols, p, of_head, of_next):
    env = with_a_pending_head(**SLOT | {"ofdm_symbols": ofdm_symbols})
    obs, reward, *_, info = env.step(env.encode("ts", p, rate_index=12))
    assert info["p"] == pytest.approx(of_head / (of_head + of_next))
    held = env._lanes._processes[0].receiver.arrays()
    assert held["last"][0, :, 1].tolist() == [of_head, of_next]  # QAM symbols that were sent
    assert 96 * reward == pytest.approx(
        of_next * Link(**SHORT | {"blocklength": of_next}).rates[12]
    )
    head_ami = obs[2] * info["rate_head"]
    assert head_ami == pytest.approx(6 * of_head / 96, abs=1e-3)  # of 64-QAM


@pytest.mark.parametrize("mode", ["1p", "drop"])
def test_a_slot_with_one_packet_keeps_all_its_symbols(mode):
    env = with_a_pending_head(**SLOT)
    assert env.step(env.encode(mode, rate_index=28))[1] == env.rates[28]


def test_a_slot_of_two_symbols_goes_whole_to_the_head():
    env = with_a_pending_head(**SLOT | {"ofdm_symbols": 2})
    _, reward, *_, info = env.step(env.encode("ts", 0.5, rate_index=0))
    assert (info["p"], reward) == (1, env.rates[28])


@pytest.mark.slow
def test_the_inner_loop_fills_a_shared_slot_as_it_would_a_block_of_what_is_left():
    snrs = 10 ** np.linspace(-0.5, 2.5, 300)
    in_a_slot = InnerLoop(Link(**SLOT), 0.1).highest_rate(snrs, np.full(300, 1 / 3))
    alone = InnerLoop(Link(**SHORT | {"blocklength": 48}), 0.1).highest_rate(snrs, np.zeros(300))
    assert in_a_slot.tolist() == alone.tolist()


@pytest.mark.slow
def test_the_planners_model_shares_the_symbols_that_are_left():
    planner = McsPlanner(gym.make(ONE_BIT, **SLOT).unwrapped._task)
    guess = BlerModel.first_guess(planner.features)
    chain = planner.chain(guess, fineness=0.2)
    assert chain.shares == pytest.approx([0, 1 / 3, 2 / 3, 1])
    payloads = 96 * chain.rates[chain._amis.is_allowed[2]]
    assert set(payloads.round()) <= {
        round(48 * R) for R in Link(**SHORT | {"blocklength": 48}).rates
    }

    snr = np.array([3.0])
    _, gain = planner._transmission(guess)(0, np.array([0]), np.zeros(1), 2 / 3, snr)
    assert gain == pytest.approx(input_with(2).carries(snr) * 48 / 96)
