"""The end of an episode costs no policy anything, however many packets are in flight."""

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym.envs import MULTI_BIT, RATE
from harq_gym.interop.unwrapping import task_of
from harq_gym.mdp.counting import count

MANY_PROCESSES = {"rates": [2, 4, 6], "harq_processes": 16, "max_rounds": 2}


class Remembering:
    """`policy` with an endless memory that it never uses, so that it is scored in episodes."""

    def __init__(self, policy):
        self.policy = policy

    def predict(self, obs, state=None, **_):
        clock = np.zeros(len(obs)) if state is None else state + 1
        return self.policy.predict(obs)[0], clock


class TopRate:
    def predict(self, obs, **_):
        return np.full(len(obs), 2), None


def arq(**arguments):
    """Nearly every packet needs a second round or a third."""
    return gym.make(RATE, **MANY_PROCESSES | {"joint": "none", "max_rounds": 3} | arguments)


@pytest.mark.parametrize("episode", [1000, 300])
def test_whole_blocks_earn_in_episodes_what_the_linear_solve_says_of_the_long_run(episode):
    solved = harq_gym.evaluate(TopRate(), arq(snr_db=8))
    run = harq_gym.simulate(Remembering(TopRate()), arq(snr_db=8, max_episode_steps=episode))
    assert solved.exact and run.episode_length == episode
    assert run.plain_throughput < solved.throughput - 4 * run.error
    assert run.throughput == pytest.approx(solved.throughput, abs=1.5 * run.error)
    assert run.outage == pytest.approx(solved.outage, abs=np.ptp(run.outage_interval))
    assert run.bler == pytest.approx(solved.bler, rel=0.003)
    assert run.delay == pytest.approx(solved.delay, rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("channel", [{}, {"correlation": 0.99, "csi_delay": 4}], ids=str)
def test_the_optimum_closes_the_whole_gap_though_it_is_scored_in_episodes(channel):
    env = gym.make(RATE, **MANY_PROCESSES | channel)
    best = harq_gym.solve(env)
    run = harq_gym.simulate(Remembering(best.policy), env, 2_000_000)
    assert run.episode_length == 1000
    assert run.throughput == pytest.approx(best.throughput, abs=1.5 * run.error + best.error)
    assert run.gap_closed == pytest.approx(1, abs=0.02)


def test_a_solvers_own_count_gives_the_same_credit():
    env = arq(snr_db=8)
    counted = count(Remembering(TopRate()), task_of(env), 1e6)
    solved = harq_gym.evaluate(TopRate(), env)
    assert counted.long_run.throughput == pytest.approx(solved.throughput, abs=counted.half_width)


@pytest.mark.parametrize("use_regret", [False, True])
def test_at_a_fixed_rate_the_credit_is_given_once(use_regret):
    # Each packet takes exactly three blocks, so an episode of 200 cuts off two of them.
    env = gym.make(MULTI_BIT, fading="none", snr_db=3, max_episode_steps=200)
    policy = Remembering(harq_gym.conventional_policy(env))
    run = harq_gym.simulate(policy, env, 20_000, use_regret=use_regret)
    assert run.plain_throughput == pytest.approx(4 * 66 / 200)
    assert 4 * 66 / 200 + 0.005 < run.throughput < 4 / 3 + 0.003


@pytest.mark.slow
def test_a_policy_that_is_stepped_one_lane_at_a_time_gets_the_credit_too():
    class Counts:
        calls = 0

        def __call__(self, obs):
            self.calls += 1
            return 2

    env = arq(snr_db=8, max_episode_steps=200)
    run = harq_gym.simulate(Counts(), env, 40_000)
    solved = harq_gym.evaluate(TopRate(), arq(snr_db=8))
    assert run.plain_throughput < solved.throughput - 2 * run.error
    assert run.throughput == pytest.approx(solved.throughput, abs=1.5 * run.error)
