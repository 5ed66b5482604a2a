import copy

import gymnasium as gym
import numpy as np
import pytest

from harq_gym import PAPER_GRID, Link, RecordRegret, evaluate, fixed_policy, simulate, solve


def regrets(policy, blocks, **link):
    """One row per block and one column per lane, after a start-up."""
    env = RecordRegret(gym.make_vec("MultiPacketHARQ-v0", 500, **link))
    obs, rows = env.reset(seed=0)[0], []
    for _ in range(30 + blocks):
        obs, *_, info = env.step(policy.predict(obs)[0])
        rows.append(info["regret"])
    return np.array(rows[30:])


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
    assert seen.min() >= 0
    assert seen.mean() == pytest.approx(shortfall, abs=4 * standard_error)
    assert standard_error < 0.01 * shortfall


def test_the_optimal_policy_has_no_regret():
    assert regrets(solve(Link(max_rounds=3)).policy, 20, max_rounds=3).mean() < 1e-6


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


def test_regret_cuts_the_variance_of_a_simulation():
    link = Link(max_rounds=2)
    near_optimal = solve(link, PAPER_GRID).policy  # closes 99.5% of the gap
    for policy, least in ((near_optimal, 400), (fixed_policy(link, "1p"), 2)):
        plain, cut = (simulate(policy, link, 400_000, use_regret=use) for use in (False, True))
        assert (plain.error / cut.error) ** 2 > least
        assert cut.throughput == pytest.approx(evaluate(policy, link).throughput, abs=2 * cut.error)
