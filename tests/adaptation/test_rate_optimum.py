"""The optimum of link adaptation, against reference values, the fixed-rate solver and counts."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import Link, evaluate, simulate, solve

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
FEW = {"rates": [1.5, 3, 4.5, 7]}


def assert_a_count_agrees(best, env, blocks=400_000):
    run = simulate(best.policy, env, blocks)
    assert run.reward == pytest.approx(best.reward, abs=best.error + 2 * run.error)
    assert run.outage == pytest.approx(best.outage, rel=0.05, abs=3e-4)
    assert run.bler == pytest.approx(best.bler, abs=0.02)


# From a solver written apart from this project.
@pytest.mark.slow_except("16-0.9-2-4.01-0.005")
@pytest.mark.parametrize(
    ("snr_db", "rho", "K", "expected", "within"),
    [(16, 0.9, 2, 4.01, 0.005), (10, 0.98, 2, 2.63, 0.005), (16, 0.9, 3, 4.2, 0.01)],
)
@pytest.mark.long_cases("16-0.9-3-4.2-0.01")
def test_the_optimum_is_the_reference_value(snr_db, rho, K, expected, within):
    env = gym.make(RATE, snr_db=snr_db, csi_correlation=rho, max_rounds=K)
    best = solve(env)
    assert (best.throughput, str(best.kind)) == (pytest.approx(expected, abs=within), "optimal")
    assert K > 2 or best.error < within  # it includes what the policy falls short by
    assert simulate(best.policy, env).throughput == pytest.approx(expected, abs=within + 0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("K", "more"),
    [(2, {"loss_penalty": 3}), (2, {"decoding_spread": 0.3}), (4, {"modulation": "64qam"})],
)
@pytest.mark.long_cases("4-more2")
def test_one_rate_and_a_useless_report_give_the_fixed_rate_optimum(K, more):
    ours = solve(Link(rates=[4], csi_correlation=0, max_rounds=K, **more))
    fixed = solve(Link(max_rounds=K, **more))
    assert ours.reward == pytest.approx(fixed.reward, abs=1e-3)
    assert ours.outage == pytest.approx(fixed.outage, rel=0.03, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long_cases("1", "3")
def test_on_random_links_a_count_agrees_and_the_baselines_keep_their_order(seed):
    rng = np.random.default_rng(seed)
    env = gym.make(
        RATE, rates=rng.uniform(0.3, 7, 4), snr_db=rng.uniform(4, 20), max_rounds=2 + seed // 3,
        csi_correlation=rng.uniform(0.3, 0.97), decoding_spread=0.3 * (seed % 2),
        loss_penalty=1.5 * (seed == 1), modulation="64qam" if seed == 2 else "gaussian",
    )  # fmt: skip
    best = solve(env)
    assert_a_count_agrees(best, env)
    amc, plain = (
        evaluate(make(env), env) for make in (harq_gym.amc_policy, harq_gym.conventional_policy)
    )
    assert amc.reward - 1e-3 < plain.reward < best.reward < env.unwrapped.link.ergodic_capacity


@pytest.mark.parametrize("env_id", IDS)
def test_with_no_joint_mode_the_optimum_is_exact_under_either_feedback(env_id):
    env = gym.make(env_id, joint="none", max_rounds=3)
    best = solve(env)
    assert (best.throughput, str(best.kind)) == (pytest.approx(3.608, abs=0.003), "optimal")
    assert best.upper_bound - best.throughput == pytest.approx(best.error) and best.error < 1e-3
    assert_a_count_agrees(best, env)


@pytest.mark.slow
def test_one_bit_feedback_gives_a_counted_policy_and_a_bound(no_rivals, monkeypatch):
    monkeypatch.setattr("harq_gym.solvers.rate_one_bit.COUNTED_BLOCKS", 1e6)
    env = gym.make(ONE_BIT)
    best = solve(env)
    assert (str(best.kind), best.method) == ("best known", "simulated")
    assert 3.68 < best.throughput < best.upper_bound <= solve(gym.make(RATE)).upper_bound
    assert_a_count_agrees(best, env)


@pytest.mark.slow
def test_one_bit_feedback_gains_with_two_packets_pending_too(no_rivals, monkeypatch):
    monkeypatch.setattr("harq_gym.solvers.rate_one_bit.COUNTED_BLOCKS", 1e6)
    env = gym.make(ONE_BIT, max_rounds=3, **FEW)
    best = solve(env)
    assert best.throughput > 1.04 * evaluate(harq_gym.conventional_policy(env), env).throughput
    assert_a_count_agrees(best, env)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "expected"),
    [
        ({"modulation": "qpsk", "max_rounds": 1}, 1.420),
        ({"modulation": "16qam", "snr_db": 25, "joint": "none"}, 3.459),
        ({"modulation": "16qam", "snr_db": 30, "max_rounds": 1, "rates": [1, 2, 3, 4]}, 2.9745),
        # Nearly every block carries 4 bits, less a hair, so rate 8 takes three and 7.99 two.
        ({"modulation": "16qam", "snr_db": 60, "joint": "none", "rates": [3, 8]}, 3),
        ({"modulation": "16qam", "snr_db": 60, "joint": "none", "rates": [3, 7.99]}, 3.995),
    ],
)
def test_a_block_carries_less_than_its_constellations_bits(link, expected):
    env = gym.make(RATE, **link)
    best = solve(env)
    for found in (best, evaluate(best.policy, env), simulate(best.policy, env, 400_000)):
        assert found.throughput == pytest.approx(expected, abs=1e-3 + min(2 * found.error, 0.008))


def test_shares_that_end_on_the_constellations_top_are_counted():
    env = gym.make(RATE, modulation="qpsk", snr_db=40, rates=[2])
    # Two halves of a block never carry 2 bits, so once a block is shared nothing decodes again.
    score = evaluate(harq_gym.fixed_policy(env, "ts", 0.5), env)
    assert score.throughput < 1e-3 and not score.exact


def test_the_error_covers_what_a_coarse_grid_of_shares_gives_away(monkeypatch):
    from harq_gym.solvers import rate_choice

    usual = rate_choice.default_sizes
    monkeypatch.setattr(rate_choice, "default_sizes", lambda link: usual(link)._replace(shares=9))
    monkeypatch.setattr(rate_choice, "_counted_or_evaluated", lambda best, _: (best.long_run, 0))
    best = solve(Link(rates=[4], csi_correlation=0, max_rounds=2, snr_db=15.9))
    given_away = solve(Link(max_rounds=2, snr_db=15.9)).throughput - best.throughput
    assert 0.002 < given_away < best.error


def test_a_matrix_that_outgrows_its_room_is_made_again(monkeypatch):
    roomy = solve(Link(max_rounds=2, **FEW))._optimum
    monkeypatch.setattr("harq_gym.mdp.adaptation.chains._FIRST_ROOM", 16)
    assert roomy.model.transitions(roomy.action).long_run().throughput == pytest.approx(roomy.gain)


def sloppy(obs):
    return np.array([0.9 * (1 - 2 * obs[2]), 5 * (obs[6] - 0.5)], np.float32)


class Sloppy:
    def predict(self, obs, **_):
        return sloppy(obs.T).T, None


@pytest.mark.slow
def test_evaluate_agrees_with_a_count_and_regret_adds_up_to_the_shortfall():
    env = gym.make(RATE, loss_penalty=1, **FEW)
    score, run = evaluate(Sloppy(), env), simulate(Sloppy(), env)
    assert score.exact and score.error < 0.005
    assert score.throughput == pytest.approx(run.throughput, abs=score.error + 2 * run.error)
    assert (score.bler, score.outage) == pytest.approx((run.bler, run.outage), abs=0.003)

    envs, regrets = harq_gym.RecordRegret(gym.make_vec(RATE, 1000, loss_penalty=1, **FEW)), []
    obs, _ = envs.reset(seed=0)
    for _ in range(30):
        obs, *_, info = envs.step(Sloppy().predict(obs)[0])
        regrets.append(info["regret"].mean())
    assert np.mean(regrets[8:]) == pytest.approx(solve(env).reward - score.reward, rel=0.03)


def test_a_policy_that_heeds_the_last_ack_is_simulated():
    env = gym.make(ONE_BIT, joint="none", actions="share")

    class Heeding:
        def predict(self, obs, **_):
            return obs[:, 2:3] - 0.7, None

    assert not evaluate(Heeding(), env).exact


@pytest.mark.slow_except("MultiPacketHARQRate-v0-moving0")
@pytest.mark.parametrize(
    ("env_id", "moving"),
    [(RATE, {"snr_spread_db": 1}), (ONE_BIT, {"snr_spread_db": 1, "show_snr": True})],
)
def test_over_a_spread_the_optimum_is_the_mean_of_the_steady_ones(env_id, moving):
    env = gym.make(env_id, joint="none", **FEW, **moving)
    steady = [solve(Link(joint="none", max_rounds=2, snr_db=db, **FEW)) for db in (15, 16, 17)]
    best = solve(env)
    assert best.throughput == pytest.approx(
        np.dot([s.throughput for s in steady], [1, 4, 1]) / 6, abs=1e-3
    )
    assert str(best.kind) == ("optimal" if "show_snr" in moving else "upper bound")
    assert simulate(best.policy, env, 200_000).throughput == pytest.approx(
        best.throughput, abs=0.02
    )


@pytest.mark.slow
def test_compare_adds_the_baselines_with_their_bler_and_draws_the_rates(short_counts):
    env = gym.make(RATE, max_episode_steps=-1)
    table = harq_gym.compare({"mine": harq_gym.olla_policy(env, 0.25)}, env)
    rows = {row["policy"]: row for row in table.rows}
    assert list(rows) == [
        "conventional",
        "amc",
        "olla",
        "tuned olla",
        "sized olla",
        "need-sized olla",
        "constant",
        "mine",
        "optimal",
    ]
    assert [rows[name]["bler"] for name in ("olla", "mine")] == pytest.approx(
        [0.1, 0.25], abs=0.002
    )
    assert rows["conventional"]["db_lost"] == pytest.approx(2.67, abs=0.05)
    assert "BLER" in str(table)
    lines = {line.get_label(): line.get_xydata() for line in table.plot().axes[0].lines}
    at_20_db = {name: np.interp(20, *points.T) for name, points in lines.items()}
    assert at_20_db["optimal"] > at_20_db["AMC"] == 5.5
    with pytest.raises(harq_gym.InputError, match="cannot hold the name 'optimal'"):
        harq_gym.compare({"optimal": sloppy}, env)


@pytest.mark.slow
def test_superposition_is_counted_but_has_no_optimum():
    env = gym.make(RATE, joint="sc")
    table = harq_gym.compare({"sc": harq_gym.fixed_policy(env, "sc", 0.9, rate=4)}, env)
    assert [row["policy"] for row in table.rows][-1] == "sc"
    assert "joint must be 'ts' or 'none'" in str(table)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(
    "name", [pytest.param("optimal", marks=pytest.mark.slow), "amc", "conventional", "olla"]
)
def test_policies_take_any_member_of_the_space_and_survive_a_pickle(env_id, name, monkeypatch):
    monkeypatch.setattr("harq_gym.solvers.rate_one_bit.COUNTED_BLOCKS", 1e6)
    env = gym.make(env_id)
    policy = getattr(harq_gym, f"{name}_policy")(env)
    twin, memory = pickle.loads(pickle.dumps(policy)), None
    env.observation_space.seed(0)
    for _ in range(40):
        obs = env.observation_space.sample()
        expected, (action, memory) = twin.predict(obs, memory)[0], policy.predict(obs, memory)
        assert env.action_space.contains(action) and np.array_equal(action, expected)


@pytest.mark.slow
def test_discrete_shares_are_large_enough_under_a_sharp_report():
    """The best plan there leaves the head just short, and a share rounded down would lose it."""
    env = gym.make(RATE, snr_db=26.3, csi_correlation=0.999, actions="discrete")
    best = harq_gym.solve(env)
    assert harq_gym.simulate(best.policy, env, 200_000).throughput > 0.99 * best.throughput


def test_a_soft_threshold_just_above_the_constellations_top_is_counted():
    """Two blocks carry nearly 4 bits, which is one spread short of the rate."""
    link = {"snr_db": 60, "modulation": "qpsk", "rates": [4.01], "decoding_spread": 0.01}
    env = gym.make("MultiPacketHARQRate-v0", max_rounds=2, **link)
    score = harq_gym.evaluate(harq_gym.conventional_policy(env), env)
    assert score.throughput == pytest.approx(0.15866 * 4.01 / 2, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "max_rounds"), [(7.999, 2), (11.999, 3), (11.99, 4)])
def test_a_rate_just_below_a_multiple_of_the_constellations_top_is_scored_right(rate, max_rounds):
    """The right value comes from drawing each packet's blocks here, with no environment."""
    link = {"snr_db": 22, "modulation": "16qam", "csi_correlation": 0, "joint": "none"}
    env = gym.make(RATE, max_rounds=max_rounds, rates=[rate], **link)
    snrs = np.random.default_rng(0).exponential(10**2.2, 400_000 * max_rounds)
    carried = env.unwrapped.link.parts.input.carries(snrs).reshape(-1, max_rounds)
    is_decoded = carried.cumsum(axis=1) >= rate
    blocks = 1 + (~is_decoded[:, :-1]).sum(axis=1)
    right = rate * is_decoded[:, -1].mean() / blocks.mean()
    score = evaluate(harq_gym.fixed_policy(env, "1p", 1.0, rate), env)
    assert score.throughput == pytest.approx(right, abs=0.012)
    best = solve(env)
    assert best.throughput == pytest.approx(right, abs=best.error + 0.006)
    assert best.error < 0.05 * right
