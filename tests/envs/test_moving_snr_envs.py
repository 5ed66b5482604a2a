import copy

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import harq_gym
from harq_agents import make_vec_env

MULTI_BIT, ONE_BIT = IDS = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
pytestmark = pytest.mark.filterwarnings("error")
VALUES = [3.0, 9.5, -2.0, 20.0, 11.0, 7.0]


def decibels(snr):
    return 10 * np.log10(snr)


def shown(obs):
    return obs[..., -1] * 110 - 40


@pytest.fixture
def trace(tmp_path):
    (tmp_path / "log.csv").write_text("SNR\n" + "\n".join(map(str, VALUES)))
    return tmp_path / "log.csv"


@pytest.mark.parametrize("env_id", IDS)
def test_each_episode_of_each_lane_draws_a_mean_and_shows_it(env_id):
    spread = {"snr_db": 14, "snr_spread_db": 10, "show_snr": True, "max_episode_steps": 2}
    env = gym.make_vec(env_id, 2000, fading="none", autoreset_mode="SameStep", **spread)
    first, _ = env.reset(seed=0)
    actions = np.zeros((2000, 1))
    (obs, *_, info), (second, *_) = env.step(actions), env.step(actions)
    np.testing.assert_allclose(decibels(info["snr"]), shown(first), atol=1e-4)
    np.testing.assert_array_equal(shown(obs), shown(first))
    assert stats.kstest(np.r_[shown(first), shown(second)], stats.uniform(4, 20).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(shown(first), shown(second))[0, 1]) < 0.08


def test_the_fading_is_that_of_the_seed_whatever_the_mean_does():
    steady, spread = gym.make(MULTI_BIT), gym.make(MULTI_BIT, snr_spread_db=9, show_snr=True)
    for seed in (3, None):
        steady.reset(seed=seed)
        shift = shown(spread.reset(seed=seed)[0]) - 16
        for _ in range(5):
            ours, theirs = (decibels(env.step([0.0])[4]["snr"]) for env in (spread, steady))
            assert ours - theirs == pytest.approx(shift, abs=1e-4)


@pytest.mark.parametrize("spread", [0, 5])
def test_a_reset_option_sets_one_episodes_mean_everywhere(spread):
    link = {"snr_spread_db": spread, "fading": "none"}
    single, native = gym.make(MULTI_BIT, **link), gym.make_vec(MULTI_BIT, 2, **link)
    adapter, actions = make_vec_env(MULTI_BIT, 2, **link), np.zeros((2, 1), np.float32)
    single.reset(options={"snr_db": np.float32(-3)})
    assert decibels(single.step([0.0])[4]["snr"]) == pytest.approx(-3)
    single.reset()
    assert 11 <= decibels(single.step([0.0])[4]["snr"]) <= 21
    native.reset(options={"snr_db": [1, 2]})
    native.reset(options={"snr_db": 30, "reset_mask": np.array([False, True])})
    assert decibels(native.step(actions)[4]["snr"]) == pytest.approx([1, 30])
    adapter.set_options([{"snr_db": 4}, {"snr_db": 5}])
    adapter.reset()
    adapter.step(actions)
    assert decibels(adapter.last_info["snr"]) == pytest.approx([4, 5])


@pytest.mark.parametrize("env_id", IDS)
def test_a_replay_gives_the_values_in_order_and_goes_round(env_id, trace):
    env = gym.make(env_id, snr_trace=trace, trace_hold=2, fading="none", show_snr=True)
    obs, played = env.reset(seed=0)[0], []
    for block in range(16):
        if block == 5:
            obs, env = env.reset()[0], copy.deepcopy(env)  # the trace runs on
        announced = shown(obs)
        obs, *_, info = env.step([0.0])
        played.append(decibels(info["snr"]))
        assert announced == pytest.approx(played[-1], abs=1e-4)
    assert played == pytest.approx(np.repeat(VALUES * 2, 2)[:16])
    assert shown(env.reset(seed=1)[0]) == pytest.approx(VALUES[0], abs=1e-4)


@pytest.mark.parametrize("env_id", ["MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"])
@pytest.mark.parametrize("moving", [{"snr_spread_db": 10}, {"snr_trace": VALUES}], ids=str)
def test_with_rates_the_snr_and_the_report_both_fade_about_the_shown_mean(env_id, moving):
    env = gym.make_vec(env_id, 3000, show_snr=True, **moving)
    means = shown(env.reset(seed=0)[0])
    info = env.step(np.zeros((3000, 2)))[4]
    assert np.ptp(means) > 19
    for key in ("snr", "report"):
        assert stats.kstest(info[key] / 10 ** (means / 10), "expon").pvalue > 1e-3


def test_lanes_start_evenly_round_the_trace_and_snr_db_shifts_it(trace):
    mean = harq_gym.Link(snr_trace=trace).snr_db
    assert mean == pytest.approx(decibels(np.mean(10 ** (np.array(VALUES) / 10))))
    env = gym.make_vec(MULTI_BIT, 3, snr_trace=trace, snr_db=mean + 2, show_snr=True)
    assert shown(env.reset(seed=0)[0]) - 2 == pytest.approx(VALUES[::2], abs=1e-4)


def test_a_seeded_lane_repeats_the_single_environment_across_next_step_resets(trace):
    link = {"snr_trace": trace, "correlation": 0.5, "decoding_spread": 1, "max_episode_steps": 2}
    single, vector = gym.make(MULTI_BIT, **link), gym.make_vec(MULTI_BIT, 2, **link)
    single.reset(seed=8)
    vector.reset(seed=[7, 8])
    for _ in range(300):  # enough for the SNRs that were put off to fill a whole batch
        for _ in range(2):
            ours, theirs = vector.step(np.zeros((2, 1))), single.step([0.0])
            assert (ours[4]["snr"][1], ours[1][1]) == (theirs[4]["snr"], theirs[1])
        np.testing.assert_array_equal(vector.step(np.zeros((2, 1)))[0][1], single.reset()[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"snr_spread_db": -1}, "snr_spread_db must"),
        ({"snr_db": 65, "snr_spread_db": 6}, "must stay from -40 to 70"),
        ({"trace_hold": 5}, "trace_hold"),
        ({"snr_trace": "absent.csv"}, "snr_trace='absent.csv'"),
        ({"snr_trace": "a.csv", "snr_spread_db": 1}, "cannot go with"),
        ({"snr_unit": "db"}, "snr_unit describes a file"),
        ({"show_snr": "yes"}, "show_snr must"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(harq_gym.InputError, match=message):
        gym.make(MULTI_BIT, **arguments)


def test_bad_options_are_refused_and_unknown_ones_warn(trace):
    for value in (99, "5", [1, 2], np.nan):
        with pytest.raises(harq_gym.InputError, match="snr_db must"):
            gym.make(MULTI_BIT).reset(options={"snr_db": value})
    with pytest.raises(harq_gym.InputError, match="follows snr_trace"):
        gym.make(MULTI_BIT, snr_trace=trace).reset(options={"snr_db": 5})
    for env in (gym.make(MULTI_BIT), gym.make_vec(MULTI_BIT, 2)):
        with pytest.warns(UserWarning, match=r"ignores the options \['rate'\]"):
            env.reset(options={"rate": 2})
