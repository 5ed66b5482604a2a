import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import harq_gym
from harq_gym import Link, conventional_policy, evaluate, fixed_policy, simulate, snr_needed, solve

MULTI_BIT, ONE_BIT = IDS = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"


@pytest.mark.parametrize(
    ("snr_db", "K", "throughput", "outage"),
    [  # Published by the paper's first author in L-HARQ-AMC, constant_rate.mat.
        (10, 2, 1.86311, 0.1724),
        (10, 3, 2.01045, 0.02028),
        (10, 4, 2.02764, 0.001628),
        (20, 2, 3.50121, 0.002776),
        (20, 3, 3.50231, 3.066e-5),
        (20, 4, 3.50232, 2.369e-7),
    ],
)
@pytest.mark.parametrize("env_id", IDS)
def test_conventional_harq_matches_the_authors_table(env_id, snr_db, K, throughput, outage):
    env = gym.make(env_id, snr_db=snr_db, max_rounds=K)
    score = evaluate(conventional_policy(env), env)
    assert score.throughput == pytest.approx(throughput, abs=2e-4)
    assert score.outage == pytest.approx(outage, rel=3e-3)


@pytest.mark.parametrize(("R", "snr_db"), [(0.5, -3), (4, 16), (9, 22)])
def test_conventional_harq_matches_the_renewal_reward_formula(R, snr_db):
    mean = 10 ** (snr_db / 10)

    def short_of(bits):
        return 1 - np.exp(-(2**bits - 1) / mean)

    def fails_twice(snr):
        return np.exp(-snr / mean) / mean * short_of(R - np.log2(1 + snr))

    f1, f2 = short_of(R), integrate.quad(fails_twice, 0, 2**R - 1)[0]
    link = Link(rate=R, snr_db=snr_db, max_rounds=2)
    score = evaluate(conventional_policy(link), link)
    assert score.throughput == pytest.approx(R * (1 - f2) / (1 + f1), rel=2e-6)
    assert score.outage == pytest.approx(f2, rel=2e-5)


@pytest.mark.parametrize("env_id", IDS)
def test_an_even_superposition_traps_the_link(env_id):
    env = gym.make(env_id, max_rounds=2, joint="sc")
    score = evaluate(fixed_policy(env, "sc", 0.5), env)
    assert (score.throughput, score.outage, score.exact) == (0, 1, True)


def test_a_trap_that_is_slow_to_close_is_found_and_simulation_waits_for_it():
    link = Link(max_rounds=2, joint="sc", snr_db=38)
    policy = fixed_policy(link, "sc", 0.5)
    assert evaluate(policy, link).throughput == 0
    low, high = simulate(policy, link, 256_000, use_regret=False).interval
    assert low <= 0 <= high < 0.1


def wiggly(obs):
    return [np.sin(3 * obs[0] + 5 * obs[2] - 2 * obs[3]), obs[1] - 0.1]


@pytest.mark.slow_except("MultiPacketHARQOneBit-v0-arguments2")
@pytest.mark.parametrize(
    ("env_id", "arguments"), [(MULTI_BIT, {}), (MULTI_BIT, {"feedback_bits": 2}), (ONE_BIT, {})]
)
def test_a_plain_function_scores_what_it_earns(env_id, arguments):
    class Batched:
        def predict(self, obs, **_):
            return np.transpose(wiggly(obs.T)), None

    env = gym.make(env_id, max_rounds=3, joint="both", **arguments)
    score, run = evaluate(wiggly, env), simulate(Batched(), env, 4_000_000, use_regret=False)
    assert score.exact
    assert score.throughput == pytest.approx(run.throughput, abs=2 * run.error)
    assert score.outage == pytest.approx(run.outage, rel=0.03)


@pytest.mark.slow
def test_a_one_bit_policy_with_finite_history_is_exact_and_an_endless_one_says_it_simulated():
    env = gym.make(ONE_BIT, max_rounds=2, history=2)

    class Reactive:
        def __init__(self, rule):
            self.predict = lambda obs, **_: (rule(obs.T)[:, None], None)

    finite = Reactive(lambda obs: np.where(obs[5] > 0.5, -0.5, 0.2 + 0.75 * obs[10]))
    score, run = evaluate(finite, env), simulate(finite, env, 2_000_000, use_regret=False)
    assert score.exact
    assert score.throughput == pytest.approx(run.throughput, abs=2 * run.error)

    endless = Reactive(lambda obs: 0.5 * np.sin(9 * obs[5] + obs[2]))
    score, run = evaluate(endless, env), simulate(endless, env, 4_000_000, 1, use_regret=False)
    assert not score.exact
    assert score.throughput == pytest.approx(run.throughput, abs=1.5 * (score.error + run.error))
    assert score.interval == (score.throughput - score.error, score.throughput + score.error)


@pytest.mark.slow
def test_sb3_models_work_here_and_baselines_work_in_sb3():
    env = gym.make(MULTI_BIT, max_rounds=2)
    model = PPO("MlpPolicy", env, seed=0, device="cpu")
    run = simulate(model, env, 300_000)
    assert evaluate(model, env).throughput == pytest.approx(run.throughput, abs=2 * run.error)
    env.reset(seed=0)
    mean, _ = evaluate_policy(harq_gym.optimal_policy(env), Monitor(env), n_eval_episodes=8)
    assert mean / 1000 == pytest.approx(3.4056, abs=0.08)


def test_gap_closed_runs_from_conventional_to_optimal_or_says_it_is_undefined():
    link = Link(max_rounds=2)
    assert evaluate(conventional_policy(link), link).gap_closed == pytest.approx(0, abs=1e-5)
    assert evaluate(harq_gym.optimal_policy(link), link).gap_closed == pytest.approx(1, abs=2e-4)
    single_round = Link(max_rounds=1)
    score = evaluate(conventional_policy(single_round), single_round)
    assert score.gap_closed is None
    assert "undefined" in str(score)


@pytest.mark.slow
@pytest.mark.parametrize("use_regret", [False, True])
def test_the_interval_covers_the_truth_95_times_in_100(use_regret):
    link = Link(max_rounds=3, snr_db=10)
    policy = fixed_policy(link, "ts", 0.6)
    truth = evaluate(policy, link).throughput
    runs = [simulate(policy, link, 6400, seed, use_regret=use_regret) for seed in range(120)]
    covered = sum(run.interval[0] < truth < run.interval[1] for run in runs)
    assert covered >= 106  # a true 95% falls below this once in a thousand tries
    spread = np.std([run.throughput for run in runs])
    assert np.mean([run.error for run in runs]) == pytest.approx(2 * spread, rel=0.25)


@pytest.mark.parametrize("score", [evaluate, simulate])
@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda obs: [np.nan], "policy gave a bad action.*NaN"),
        (lambda obs: [0.1, 0.2], r"one action of shape \(1,\)"),
        (lambda obs: None, r"one action of shape \(1,\)"),
        ("optimal", "policy must have a predict method"),
    ],
)
def test_a_broken_policy_gets_a_one_line_cause(score, policy, message):
    with pytest.raises(ValueError, match=message):
        score(policy, Link(max_rounds=2))


def test_a_policy_for_another_environment_is_refused():
    policy = solve(Link(max_rounds=2)).policy
    with pytest.raises(ValueError, match="made for env_id"):
        evaluate(policy, gym.make(ONE_BIT, max_rounds=2))
    with pytest.raises(ValueError, match="made for max_rounds=2, but env has max_rounds=4"):
        evaluate(policy, Link())
    assert evaluate(policy, Link(max_rounds=2, snr_db=20)).gap_closed < 1


@pytest.mark.slow
def test_snr_needed_gives_the_reference_gains():
    link = Link(max_rounds=2, joint="sc")
    conventional = snr_needed(link, 3.6, "conventional")
    assert snr_needed(link, 3.6, "ergodic") == pytest.approx(12.51, abs=0.01)
    assert conventional - snr_needed(link, 3.6, grid=harq_gym.PAPER_GRID) == pytest.approx(
        4.96, abs=0.01
    )
    assert snr_needed(link, 3.6, conventional_policy(link)) == pytest.approx(conventional)
    with pytest.raises(ValueError, match="throughput must"):
        snr_needed(link, 4.0)
    with pytest.raises(ValueError, match="is not met"):
        snr_needed(link.replace(modulation="qpsk"), 3.0, "conventional")
