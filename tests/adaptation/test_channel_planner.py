"""The optimum under Gauss-Markov fading, and the planner for every other channel and report."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import InputError, Link, simulate, solve
from harq_gym.link.channel import GaussMarkov
from harq_gym.policies.tracker.fitting import tracked_laws
from harq_gym.policies.tracker.sample import channel_only
from harq_train.cli import main

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
LIKE_NR = {"doppler": 0.02, "csi_delay": 4, "harq_processes": 8, "cqi_table": 2}
FEW = {"rates": [1, 2.5, 4, 6], "snr_db": 12}

pytestmark = pytest.mark.usefixtures("no_rivals")


def earned(policy, env, blocks=300, lanes=1000):
    """The mean reward in a plain Gymnasium loop, after a start-up, and three standard errors."""
    envs = gym.make_vec(env.spec.id, lanes, max_episode_steps=-1, **env.spec.kwargs)
    obs, state, rewards = envs.reset(seed=7)[0], None, []
    for block in range(blocks + 100):
        actions, state = policy.predict(obs, state, np.full(lanes, block == 0))
        obs, reward, *_ = envs.step(actions)
        rewards.append(reward)
    by_lane = np.mean(rewards[100:], axis=0)
    return by_lane.mean(), 3 * by_lane.std() / lanes**0.5


# From a solver written apart from this project.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "delay", "processes", "optimum", "lost", "conventional"),
    [
        (0.9, 1, 1, 3.975, 0.097, 3.437),
        (0.95, 2, 8, 3.991, 0.083, 3.351),
        (0.99, 4, 8, 4.192, 0.064, 3.611),
    ],
)
def test_the_gauss_markov_optimum_is_the_reference(
    a, delay, processes, optimum, lost, conventional
):
    link = {"correlation": a, "csi_delay": delay, "harq_processes": processes}
    best = solve(gym.make(RATE, **link))
    assert best.kind.name == "optimal"
    assert best.throughput == pytest.approx(optimum, abs=0.01)
    assert best.outage == pytest.approx(lost, abs=0.002)
    alone = solve(gym.make(RATE, joint="none", **link))
    assert alone.throughput == pytest.approx(conventional, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(("delay", "processes", "K"), [(2, 3, 2), (3, 3, 2), (1, 4, 3)])
@pytest.mark.long_cases("1-4-3-MultiPacketHARQRate-v0", "1-4-3-MultiPacketHARQRateOneBit-v0")
def test_the_gauss_markov_policy_earns_its_figure_under_either_feedback(
    env_id, delay, processes, K
):
    link = {"correlation": 0.85, "csi_delay": delay, "harq_processes": processes, "max_rounds": K}
    env = gym.make(env_id, loss_penalty=2, **link, **FEW)
    best = solve(env)
    mean, noise = earned(best.policy, env)
    assert best.kind.name == "optimal" and mean == pytest.approx(best.reward, abs=noise + 0.003)


def test_a_channel_that_forgets_at_once_has_the_optimum_of_a_useless_report():
    independent = solve(gym.make(RATE, csi_correlation=0, **FEW))
    nearly = solve(gym.make(RATE, correlation=0.01, **FEW))
    assert nearly.throughput == pytest.approx(independent.throughput, abs=0.002)
    assert nearly.bler == pytest.approx(independent.bler, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.long_cases("MultiPacketHARQRateOneBit-v0")
def test_processes_on_independent_blocks_are_copies_that_wait_longer(env_id):
    one, five = (gym.make(env_id, harq_processes=n, **FEW) for n in (1, 5))
    alone, in_turn = solve(one), solve(five)
    assert in_turn.throughput == pytest.approx(alone.throughput, abs=0.002)
    assert in_turn.delay - 1 == pytest.approx(5 * (alone.delay - 1), rel=0.005)
    count = simulate(in_turn.policy, five, 200_000)
    assert count.throughput == pytest.approx(in_turn.throughput, abs=2 * count.error)
    assert count.delay == pytest.approx(in_turn.delay, rel=0.01)


@pytest.mark.parametrize("env_id", IDS)
def test_olla_has_one_offset_and_meets_its_target_across_processes(env_id):
    env = gym.make(env_id, max_episode_steps=-1, max_rounds=3, csi_bias_db=4, **LIKE_NR)
    olla = harq_gym.olla_policy(env, target_bler=0.25, step_db=0.3, retransmission=0.3)
    assert simulate(olla, env, 100_000).bler == pytest.approx(0.25, abs=0.004)
    assert olla.predict(env.reset(seed=0)[0])[1][0].shape == (1,)


@pytest.mark.slow
def test_the_predictor_beats_the_last_report_ahead_and_brackets_the_last_turn():
    link = gym.make(RATE, **LIKE_NR).unwrapped.link
    laws = tracked_laws(channel_only(link))
    missed = [np.std(np.log2((1 + x) / (1 + laws.snr))) for x, _ in (laws.forecast, laws.hindsight)]
    stale = gym.make_vec(RATE, 20_000, **LIKE_NR)
    stale.reset(seed=0)
    info = stale.step(stale.action_space.sample())[4]
    assert missed[0] < 0.7 * np.std(np.log2((1 + info["report"]) / (1 + info["snr"])))
    assert missed[1] < 0.3  # CQIs are about 0.6 bits apart


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "link", "max_outage", "least"),
    [
        (RATE, LIKE_NR, None, 4.13),
        (ONE_BIT, LIKE_NR, 0.02, 3.95),
        (RATE, {"csi_bias_spread_db": 6}, None, 3.95),
    ],
)
@pytest.mark.long
def test_the_planner_earns_what_a_prototype_did(env_id, link, max_outage, least):
    env = gym.make(env_id, **link)
    best = solve(env, max_outage=max_outage)
    count = simulate(best.policy, env, 1_000_000, seed=3)
    assert best.kind.name == "planner"
    assert count.throughput == pytest.approx(best.throughput, abs=2 * count.error + best.error)
    assert least < count.throughput < best.upper_bound
    assert count.outage <= (max_outage or 1)


@pytest.mark.slow
def test_the_tracker_finds_the_bias_and_survives_a_pickle():
    env = gym.make_vec(ONE_BIT, 200, csi_bias_db=3, harq_processes=4, **FEW)
    policy = pickle.loads(pickle.dumps(harq_gym.optimal_policy(env)))
    obs, state = env.reset(seed=0)[0], None
    for block in range(900):
        actions, state = policy.predict(obs, state, np.full(200, block == 0))
        obs = env.step(actions)[0]
    bias = state[-1][0]  # in the logarithm of the amplitude
    assert 20 * np.log10(np.exp(bias.mean())) == pytest.approx(3, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("link", [LIKE_NR | {"csi_period": 3}, {"correlation": 0.9}])
@pytest.mark.long_cases("link0")
def test_a_pickled_policy_acts_alike(link):
    env = gym.make(ONE_BIT, **link, **FEW)
    for policy in (harq_gym.optimal_policy(env), harq_gym.olla_policy(env, predictor=True)):
        again = pickle.loads(pickle.dumps(policy))
        assert earned(again, env, 20, 8) == earned(policy, env, 20, 8)


def test_nothing_is_fitted_to_the_rows_that_are_scored():
    first, second = np.random.default_rng(0).uniform(0, 20, (2, 50))
    link = Link(rates=[1], snr_trace=np.r_[first, second + 30], fading="none")
    rng = np.random.default_rng(0)
    for half, expected in (
        (channel_only(link.for_scoring()), first),
        (link.for_scoring(), second + 30),
    ):
        channel = half.parts.channel
        snr = channel.draw(rng, 100, channel.start(rng, 1)[1])[0]
        np.testing.assert_allclose(10 * np.log10(snr[:, 0]), np.tile(expected, 2), atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("short_counts")
@pytest.mark.long
def test_a_table_on_a_log_names_the_planner_its_bound_and_the_rows_played(tmp_path, capsys):
    rng = np.random.default_rng(0)
    channel = Link(rates=[1], doppler=0.03, snr_db=12).parts.channel
    log_db = 10 * np.log10(channel.draw(rng, 6000, channel.start(rng, 1)[1])[0][:, 0])
    np.savetxt(tmp_path / "log.txt", log_db, fmt="%.2f")
    flags = "--fading none --csi-delay 2 --harq-processes 4 --cqi-table 1 --rates 1:6:0.5"
    words = ["compare", "--env", ONE_BIT, "--snr-trace", str(tmp_path / "log.txt"), *flags.split()]
    assert main([*words, "--steps", "1e5", "--out", str(tmp_path / "figures")]) == 0
    text = capsys.readouterr().out
    rows = {line[:18].strip(): line[18:].split() for line in text.splitlines() if line[:1] == " "}
    assert "optimal" not in rows and "second half of the log" in text
    capacity = np.log2(1 + 10 ** (log_db[3000:] / 10)).mean()
    assert float(rows["upper bound"][0]) == pytest.approx(capacity, abs=0.002)
    assert float(rows["planner"][0]) > float(rows["olla + predictor"][0])


@pytest.mark.parametrize(
    "link",
    [
        {"correlation": 0.9, "csi_delay": 3, "harq_processes": 2},
        {"correlation": 0.9, "csi_period": 2},
        {"correlation": 0.9, "snr_spread_db": 2},
        {"cqi_table": 1},
        {"csi_bias_db": 1},
        {"doppler": 0.1},
    ],
)
def test_only_a_markov_link_is_called_optimal(link):
    from harq_gym.solvers.methods import method_for

    env = gym.make(RATE, **link)
    assert method_for(env.unwrapped.task).kind.name == "planner"
    with pytest.raises(InputError, match="regret needs the link's true optimum"):
        harq_gym.RecordRegret(env)


class TwoSpeeds(GaussMarkov):
    """It claims a Gauss-Markov chain, and may draw anything."""


@pytest.mark.slow
def test_a_part_of_ones_own_is_never_called_optimal():
    class Exact(harq_gym.Report):
        pass

    told_all = solve(Link(rates=[1, 2, 3], max_rounds=1, snr_db=8).with_parts(report=Exact()))
    survival = np.exp(-(2.0 ** np.arange(1, 4) - 1) / 10**0.8)
    assert told_all.kind.name == "planner"
    assert told_all.throughput == pytest.approx(survival.sum(), abs=0.02)
    own = Link(max_rounds=2).with_parts(channel=TwoSpeeds(0.5, 40.0))
    assert solve(own, harq_gym.Grid(8, 6, channel_states=3)).kind.name == "model's optimum"


def test_a_decoder_of_ones_own_is_not_solved_as_the_built_in_one():
    link = Link(rates=[1, 2], max_rounds=2)
    with pytest.raises(InputError, match="the decoder must be a built-in one"):
        solve(link.with_parts(decoder=link.replace(decoding_spread=1).parts.decoder))


@pytest.mark.slow
def test_under_slow_fading_the_control_variate_keeps_the_mean_and_narrows_the_interval():
    env = gym.make(RATE, doppler=0.005, rates=[4], max_rounds=1, joint="none")
    closed_form = 4 * np.exp(-(2**4 - 1) / 10**1.6)
    policy = harq_gym.fixed_policy(env, "1p", rate=4)
    quiet, plain = (simulate(policy, env, 200_000, 0, use_regret=each) for each in (True, False))
    assert quiet.throughput == pytest.approx(closed_form, abs=1.5 * quiet.error)
    assert quiet.error < 0.5 * plain.error


@pytest.mark.slow
@pytest.mark.long
def test_a_loop_that_the_link_never_enters_does_not_stop_the_planner():
    """At 65 dB nothing is left to chance, so shared blocks can repeat for ever."""
    channel = {"correlation": 0.99, "csi_delay": 64, "csi_period": 5, "snr_db": 65}
    rates = [0.01, 0.28, 1.08, 1.99, 6.38, 7.73, 8.8]
    env = gym.make(IDS[0], max_rounds=2, modulation="qpsk", rates=rates, **channel)
    assert solve(env).throughput == pytest.approx(1.99, abs=0.005)
