import copy

import gymnasium as gym
import numpy as np
import pytest

from harq_gym import PAPER_GRID, Link, RecordRegret, evaluate, fixed_policy, simulate, solve
from harq_gym.envs import Hidden, Task
from harq_gym.link import HEAD_ALONE
from harq_gym.link.records import State
from harq_gym.scoring import regret


def regrets(policy, blocks, **link):
    """One row per block and one column per lane, after a start-up."""
    env = RecordRegret(gym.make_vec("MultiPacketHARQ-v0", 500, **link))
    obs, rows = env.reset(seed=0)[0], []
    for _ in range(30 + blocks):
        obs, *_, info = env.step(policy.predict(obs)[0])
        rows.append(info["regret"])
    return np.array(rows[30:])


@pytest.mark.slow_except("link0-action0", "link1-action1")
@pytest.mark.parametrize(
    ("link", "action"),
    [
        ({"max_rounds": 2}, ("1p",)),
        ({"max_rounds": 3}, ("ts", 0.371)),
        ({"max_rounds": 3, "joint": "sc", "loss_penalty": 2}, ("sc", 0.95)),
        ({"max_rounds": 2, "correlation": 0.5}, ("drop",)),
    ],
)
def test_mean_regret_is_the_optimum_less_the_policys_reward(link, action):
    policy = fixed_policy(Link(**link), *action)
    shortfall = solve(Link(**link)).reward - evaluate(policy, Link(**link)).reward
    seen = regrets(policy, 300, **link)
    standard_error = seen.mean(axis=0).std() / np.sqrt(500)
    assert seen.mean() == pytest.approx(shortfall, abs=4 * standard_error)
    assert standard_error < 0.01 * shortfall


def test_no_action_beats_the_one_that_regret_is_measured_from():
    """Regret is clipped at zero, so a reference that could be beaten would show as zeros."""
    rng = np.random.default_rng(0)
    env = RecordRegret(gym.make_vec("MultiPacketHARQ-v0", 500, max_rounds=3))
    obs, zeros, decisions = env.reset(seed=0)[0], 0, 0
    for _ in range(40):
        pending = obs[:, 0] > 0
        obs, *_, info = env.step(rng.uniform(-0.9, 0.9, (500, 1)))
        zeros, decisions = zeros + np.sum(info["regret"][pending] == 0), decisions + pending.sum()
    assert zeros < 0.01 * decisions


def test_the_regret_of_a_last_round_is_that_of_the_closed_form():
    """At K=2 under 1P or a drop, the two values differ by one integral, known in closed form."""
    link, mean = Link(max_rounds=2), 10**1.6
    best, env = solve(link), RecordRegret(gym.make("MultiPacketHARQ-v0", max_rounds=2))
    obs, _ = env.reset(seed=0)
    while not 0.5 < obs[2] < 0.9:
        obs = env.step([1.0])[0]
    whole, dropped = (copy.deepcopy(env).step([a])[4]["regret"] for a in (1.0, -1.0))
    head_decodes = np.exp(-(2 ** (4 - 4 * obs[2]) - 1) / mean)
    # A drop is worth what an idle link is, which is the gain; 1P is worth R if the head decodes.
    assert dropped - whole == pytest.approx(4 * head_decodes - best.throughput, abs=1e-4)


def test_under_correlation_the_last_snr_counts_relative_to_the_lanes_own_mean():
    """Means of 16 and 16.24 dB share one optimum, so one fade must bring them one regret."""
    task = Task(Link(max_rounds=2, correlation=0.9, snr_spread_db=1))
    fades, ones = np.geomspace(0.05, 3, 400), np.ones(400)
    state = State(ones, 2 * ones, 4 * ones, 0 * ones, 0 * ones, 4 * ones)
    at_node, off_node = (
        regret(task, Hidden(state, fades * 10 ** (db / 10), db * ones), HEAD_ALONE.repeated(400))
        for db in (16, 16.24)
    )
    assert off_node == pytest.approx(at_node, abs=1e-9) and np.ptp(at_node) > 0.5


def test_a_step_that_only_resets_a_lane_has_no_regret():
    env = RecordRegret(gym.make_vec("MultiPacketHARQ-v0", 50, max_rounds=2, max_episode_steps=2))
    env.reset(seed=0)
    infos = [env.step(np.zeros((50, 1)))[4] for _ in range(3)]
    assert [info["regret"].any() for info in infos] == [False, True, False]
    assert [info["_regret"].any() for info in infos] == [True, True, False]


def test_the_wrapper_adds_to_info_and_changes_nothing_else():
    plain = gym.make("MultiPacketHARQOneBit-v0", max_rounds=2)
    wrapped = copy.deepcopy(RecordRegret(gym.make("MultiPacketHARQOneBit-v0", max_rounds=2)))
    plain.reset(seed=0)
    obs, _ = wrapped.reset(seed=0)
    for _ in range(50):
        pending = obs[0] > 0
        (obs, *rest, info), (same_obs, *same_rest, same_info) = (
            wrapped.step([0.1]),
            plain.step([0.1]),
        )
        assert (info.pop("regret") > 0) == pending
        assert (obs.tolist(), rest, info) == (same_obs.tolist(), same_rest, same_info)


@pytest.mark.slow
def test_regret_cuts_the_variance_of_a_simulation():
    link = Link(max_rounds=2)
    near_optimal = solve(link, PAPER_GRID).policy  # closes 99.5% of the gap
    for policy, least in ((near_optimal, 400), (fixed_policy(link, "1p"), 2)):
        plain, cut = (simulate(policy, link, 400_000, use_regret=use) for use in (False, True))
        assert (plain.error / cut.error) ** 2 > least
        assert cut.throughput == pytest.approx(evaluate(policy, link).throughput, abs=2 * cut.error)
