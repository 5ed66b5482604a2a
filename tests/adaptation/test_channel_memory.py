"""The rate environments on channels with memory: laws, causality, logs, copies and refusals."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import special, stats

import harq_gym
from harq_gym import InputError, Link

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
LIKE_NR = {"doppler": 0.02, "csi_delay": 4, "harq_processes": 8, "cqi_table": 2}
pytestmark = pytest.mark.filterwarnings("error")


def played(env, blocks, seed=0):
    """Each thing that the steps return, stacked, under random actions."""
    env.action_space.seed(1)
    obs, steps = env.reset(seed=seed)[0], []
    for _ in range(blocks):
        after, reward, _, _, info = env.step(env.action_space.sample())
        steps.append(info | {"obs": obs, "reward": reward})
        obs = after
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


def one_long_lane(blocks, **link):
    channel, rng = Link(rates=[1], snr_db=0, **link).parts.channel, np.random.default_rng(0)
    return channel.draw(rng, blocks, channel.start(rng, 1)[1])[0][:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("doppler", [0.003, 0.02, 0.11, 0.3, 0.5])
def test_one_long_jakes_lane_is_rayleigh_with_bessels_autocorrelation(doppler):
    power = one_long_lane(int(min(20_000 / doppler, 1.5e6)), doppler=doppler)
    cycles = len(power) * doppler
    assert power.mean() == pytest.approx(1, abs=4 / cycles**0.5)
    assert stats.kstest(power, "expon").statistic < 1.5 / cycles**0.5
    for lag in np.unique(np.ceil(np.array([0.05, 0.2, 0.38, 0.61, 1.1, 3.1, 20]) / doppler)):
        measured = np.corrcoef(power[int(lag) :], power[: -int(lag)])[0, 1]
        expected = special.j0(2 * np.pi * doppler * lag) ** 2
        assert measured == pytest.approx(expected, abs=3 / cycles**0.5)


@pytest.mark.parametrize(
    ("channel", "rho"),
    [({"correlation": 0.9}, 0.9**3), ({"doppler": 0.05}, special.j0(2 * np.pi * 0.15))],
)
def test_the_very_first_report_already_has_its_law(channel, rho):
    first = played(gym.make_vec(RATE, 8000, snr_db=0, csi_delay=3, **channel), 1)
    snr, report = first["snr"][0], first["report"][0]
    variance = (1 - rho**2) / 2
    law = stats.ncx2(2, rho**2 * report / variance, scale=variance)
    assert stats.kstest(law.cdf(snr), "uniform").pvalue > 0.001
    assert stats.kstest(report, "expon").pvalue > 0.001


def test_one_seed_gives_one_channel_whatever_the_report_and_the_processes():
    plain = played(gym.make(RATE, doppler=0.02), 60)["snr"]
    other = played(gym.make(ONE_BIT, csi_bias_spread_db=3, **LIKE_NR), 60)["snr"]
    np.testing.assert_array_equal(plain, other)


def test_a_log_is_played_as_it_is_and_has_no_report_before_its_first_row():
    log = [3.0, -7.5, 21.0, 12.25]
    run = played(gym.make(RATE, snr_trace=log, fading="none", csi_delay=2), 10)
    np.testing.assert_allclose(10 * np.log10(run["snr"]), np.resize(log, 10))
    np.testing.assert_allclose(run["obs"][:4, 6] * 110 - 40, [-40, -40, 3, -7.5], atol=1e-4)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(("delay", "processes"), [(4, 8), (8, 3), (1, 1), (5, 5)])
def test_changing_the_future_changes_no_observation(env_id, delay, processes):
    log = np.random.default_rng(0).uniform(0, 25, 80)
    changed = np.r_[log[:40], 60 - log[40:]]
    link = {"fading": "none", "csi_delay": delay, "harq_processes": processes, "max_rounds": 3}
    link |= {"history": 3} if env_id == ONE_BIT else {}
    one, other = (played(gym.make(env_id, snr_trace=x, **link), 60)["obs"] for x in (log, changed))
    first_news = 40 + min(delay, processes)
    np.testing.assert_array_equal(one[:first_news], other[:first_news])
    assert not np.array_equal(one[: 41 + delay], other[: 41 + delay])


def test_each_episode_draws_its_own_bias_and_keeps_it():
    link = {"correlation": 0.5, "csi_bias_db": 2, "csi_bias_spread_db": 5}
    env, by_episode = gym.make_vec(RATE, 2000, **link), []
    for seed in (0, None):
        run = played(env, 4, seed)
        bias_db = 10 * np.log10(run["report"][1:] / run["snr"][:-1])
        np.testing.assert_allclose(bias_db, np.tile(bias_db[0], (3, 1)), atol=1e-9)
        assert stats.kstest(bias_db[0], stats.uniform(-3, 10).cdf).pvalue > 0.001
        by_episode.append(bias_db[0])
    assert abs(np.corrcoef(*by_episode)[0, 1]) < 0.1


EVERYTHING = [
    pytest.param(LIKE_NR | {"csi_period": 3, "csi_bias_spread_db": 2, "history": 1}, id="jakes"),
    pytest.param({"snr_trace": [4, 9, 17], "fading": "none", "harq_processes": 2}, id="log"),
    pytest.param({"correlation": 0.8, "harq_processes": 3, "decoding_spread": 0.5}, id="soft"),
    pytest.param(
        LIKE_NR | {"code": "ldpc", "mcs_table": 1, "blocklength": 96, "redundancy": "nr"},
        id="real bits",
        marks=pytest.mark.slow,
    ),
]


@pytest.mark.parametrize("link", EVERYTHING)
def test_copies_and_pickles_go_on_identically(link):
    env = gym.make_vec(ONE_BIT, 5, max_episode_steps=30, **link)
    played(env, 37)
    runs = []
    for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env):
        runs.append([each.step(each.action_space.sample())[0] for _ in range(40)])
    np.testing.assert_array_equal(runs[0], runs[2])
    np.testing.assert_array_equal(runs[1], runs[2])


@pytest.mark.parametrize("link", EVERYTHING)
def test_a_lane_with_its_own_seed_repeats_the_single_environment(link):
    vector = gym.make_vec(ONE_BIT, 2, max_episode_steps=21, **link)
    single = gym.make(ONE_BIT, max_episode_steps=21, **link)
    vector.action_space.seed(0)
    np.testing.assert_allclose(vector.reset(seed=[3, 4])[0][1], single.reset(seed=4)[0])
    is_over = False
    for _ in range(300):
        actions = vector.action_space.sample()
        obs = vector.step(actions)[0][1]
        expected, *_, is_over, _ = (
            (*single.reset(), False, None) if is_over else single.step(actions[1])
        )
        np.testing.assert_allclose(obs, expected, atol=1e-6)


@pytest.mark.slow
def test_real_bits_of_several_processes_combine_their_own_rounds():
    """At this SNR the block needs two rounds, which decode only from the packet's own buffer."""
    link = {"code": "ldpc", "mcs_table": 1, "fading": "none", "snr_trace": [6.0]}
    env = gym.make(ONE_BIT, harq_processes=3, **link).unwrapped
    env.reset(seed=0)
    acks = [env.step(env.encode("1p", rate_index=16))[4]["ack_head"] for _ in range(12)]
    assert acks == ([False] * 3 + [True] * 3) * 2


def test_gymnasiums_checker_passes():
    check_env(gym.make(ONE_BIT, csi_period=5, csi_bias_spread_db=2, **LIKE_NR).unwrapped)


def test_rendering_numbers_the_packets_of_each_process():
    env = gym.make(RATE, render_mode="ansi", snr_db=60, harq_processes=2, correlation=0.5)
    env.reset(seed=0)
    for _ in range(4):
        env.step(env.unwrapped.encode("1p", rate=1))
    assert [line.split()[4] for line in env.render().splitlines()[1:5]] == ["#1", "#1", "#2", "#2"]


def test_only_a_log_that_already_fades_needs_its_fading_given():
    fading_db = 10 * np.log10(one_long_lane(3000, doppler=0.02)) + 12
    for env_id in (RATE, "MultiPacketHARQ-v0"):
        with pytest.raises(harq_gym.InputError, match="add fading='none'"):
            gym.make(env_id, snr_trace=fading_db, snr_unit="db")
        gym.make(env_id, snr_trace=fading_db, fading="rayleigh")
    gym.make(RATE, snr_trace=fading_db, snr_unit="db", fading="none")
    shadowing_db = np.random.default_rng(0).normal(12, 7, 3000)
    gym.make(RATE, snr_trace=shadowing_db, snr_unit="db")


def test_replace_moves_between_the_channels():
    independent = Link(rates=[1, 2])
    jakes = independent.replace(doppler=0.02, csi_delay=3)
    assert jakes == Link(rates=[1, 2], doppler=0.02, csi_delay=3)
    assert jakes.replace(doppler=None, csi_delay=1) == independent
    with pytest.warns(UserWarning, match="not carried over to the new correlation: doppler"):
        assert jakes.replace(correlation=0.9).csi_delay == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"doppler": bad}, "doppler must be a number") for bad in (0, -1, 0.6, "x", np.nan)),
        *(({"doppler": 0.1, "csi_delay": bad}, "csi_delay must be") for bad in (0, 65, 1.5)),
        *(({"doppler": 0.1, "csi_period": bad}, "csi_period must be") for bad in (0, 321)),
        *(({"cqi_table": bad}, "cqi_table must be") for bad in (0, 3, True)),
        *(({"harq_processes": bad}, "harq_processes must be") for bad in (0, 17, None)),
        ({"csi_bias_db": np.inf}, "csi_bias_db must be"),
        ({"csi_bias_spread_db": -1}, "csi_bias_spread_db must be"),
        ({"correlation": 1}, "correlation must be"),
        ({"doppler": 0.1, "correlation": 0.5}, "doppler cannot go with correlation"),
        ({"doppler": 0.1, "csi_correlation": 0.9}, "csi_correlation cannot go with doppler"),
        ({"correlation": 0.5, "csi_correlation": 0}, "csi_correlation cannot go with correlation"),
        ({"csi_delay": 4}, "csi_delay needs a channel with memory"),
        ({"csi_period": 4, "snr_trace": [1, 2]}, "csi_period needs a channel with memory"),
        ({"fading": "none", "snr_trace": [1, 2], "doppler": 0.1}, "doppler cannot go with fading"),
        ({"fading": "none", "snr_trace": [1, 2], "correlation": 0.1}, "correlation needs"),
        ({"link": Link(rates=[1]), "snr_db": 3}, "link must be a harq_gym.Link"),
    ],
)
def test_a_bad_argument_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(RATE, **arguments)


@pytest.mark.parametrize("name", ["doppler", "csi_delay", "cqi_table", "harq_processes"])
def test_a_fixed_rate_takes_none_of_them(name):
    with pytest.raises(InputError, match=f"{name} belongs to link adaptation"):
        gym.make("MultiPacketHARQ-v0", **{name: 0.1 if name == "doppler" else 2})


class Noisy(harq_gym.Report):
    def __init__(self, sigma_db):
        self.sigma_db = sigma_db

    def measure(self, snr, rng):
        return snr * 10 ** (rng.normal(0, self.sigma_db, snr.shape) / 10)


def test_a_report_of_ones_own_is_what_the_environment_shows():
    link = Link(rates=[1, 3, 5]).with_parts(report=Noisy(2))
    run = played(gym.make_vec(ONE_BIT, 100, link=link), 100)
    error_db = 10 * np.log10(run["report"] / run["snr"]).ravel()
    assert stats.kstest(error_db, stats.norm(0, 2).cdf).pvalue > 0.001
    assert link != Link(rates=[1, 3, 5]).with_parts(report=Noisy(3))
    assert repr(link).startswith("Link(") and ".with_parts(report=" in repr(link)


def test_parts_that_do_not_fit_are_refused():
    class InDecibels(harq_gym.Report):
        def measure(self, snr, rng):
            return 10 * np.log10(snr)

    with pytest.raises(InputError, match="measure must return a linear SNR"):
        played(gym.make(RATE, link=Link(rates=[1], snr_db=0).with_parts(report=InDecibels())), 1)
    with pytest.raises(InputError, match="needs a link with rates"):
        Link().with_parts(report=Noisy(1))
    with pytest.raises(InputError, match="give with_parts a report too"):
        Link(rates=[1]).with_parts(fading=stats.gamma(2))
