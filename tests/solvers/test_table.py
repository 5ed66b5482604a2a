"""The table from a task to its methods, and what is refused for not being in it."""

from dataclasses import dataclass
from functools import cached_property

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import PAPER_GRID, InputError, Link, compare, evaluate, fixed_policy, simulate, solve
from harq_gym.envs import MULTI_BIT, ONE_BIT, Task
from harq_gym.envs.feedback import Amis
from harq_gym.solvers import on_cells

K2 = {"max_rounds": 2}
SIX = K2 | {"snr_file": [3.5, 8, 12, 12, 15.25, 21]}


@dataclass(frozen=True)
class Unreliable(Amis):
    name = "unreliable"


class UnreliableTask(Task):
    @cached_property
    def feedback(self):
        return Unreliable(self.link)


def test_a_new_kind_of_feedback_does_not_get_the_reference_of_its_parent():
    task = UnreliableTask(Link(**K2))
    policy = harq_gym.conventional_policy(task)
    for call in (solve, lambda env: evaluate(policy, env), lambda env: compare({}, env)):
        with pytest.raises(InputError, match="unreliable feedback"):
            call(task)
    score = simulate(policy, task, 20_000)
    assert score.throughput == pytest.approx(2.9953, abs=2 * score.error)
    assert score.gap_closed is None and "no solver" in str(score)


@pytest.mark.slow
def test_every_result_says_whether_anything_was_sampled():
    smooth, few = Link(**K2), Link(**SIX)
    assert [solve(each).method for each in (smooth, few)] == ["solved", "corrected"]
    assert "corrected" not in str(compare({}, smooth))
    steady = Link(fading="none", snr_db=10 * np.log10(2**1.9995 - 1))
    score = evaluate(fixed_policy(steady, "1p"), steady)
    assert score.method == "corrected" and "exact" not in str(score)
    assert simulate(fixed_policy(few, "1p"), few, 1000).method == "simulated"
    table = harq_gym.sweep({}, few, [few.snr_db])
    assert [row["method"] for row in table.rows] == ["solved", "corrected"]
    assert "corrected by a sample, with errors up to" in str(table)
    assert "The other scores are exact" in str(table)


def test_regret_is_measured_from_the_optimum_that_solve_reports():
    """The unrefined optimum is 0.003 lower here."""
    env = harq_gym.RecordRegret(gym.make_vec(MULTI_BIT, 4000, **SIX))
    best, policy = solve(env), solve(env, tolerance=np.inf).policy
    obs, regrets = env.reset(seed=0)[0], []
    for _ in range(60):
        obs, *_, info = env.step(policy.predict(obs)[0])
        regrets.append(info["regret"].mean())
    lost = best.reward - evaluate(policy, env).reward
    assert lost > 0.001 and np.mean(regrets[20:]) == pytest.approx(lost, abs=2e-4)


def test_the_last_digit_of_the_values_does_not_choose_between_shares(monkeypatch):
    """Processors differ in it, and between two measured SNRs many shares are equally good."""
    from harq_gym.mdp import transitions

    solve_values, found = transitions.relative_values, set()
    for seed in range(4):

        def rounded_otherwise(*arguments, rng=np.random.default_rng(seed)):  # noqa: B008
            gain, h = solve_values(*arguments)
            return gain, h * (1 + 2e-16 * rng.integers(-1, 2, len(h)))

        monkeypatch.setattr(transitions, "relative_values", rounded_otherwise)
        on_cells.rough_optimum.cache_clear()
        on_cells.fine_optimum.cache_clear()
        found.add(round(solve(Link(**SIX), tolerance=np.inf).throughput, 10))
    assert len(found) == 1


LIGHT = harq_gym.Grid(8, 6, channel_states=3)
POLICIES = {
    "tabular": (lambda env: solve(env, LIGHT).policy, MULTI_BIT, {"joint": "both"}),
    "correlated": (lambda env: solve(env, LIGHT).policy, MULTI_BIT, {"correlation": 0.5}),
    "soft": (lambda env: solve(env, LIGHT).policy, MULTI_BIT, {"decoding_spread": 0.5}),
    "quantised": (lambda env: solve(env, LIGHT).policy, MULTI_BIT, K2 | {"feedback_bits": 2}),
    "refined": (harq_gym.optimal_policy, MULTI_BIT, SIX),
    "controller": (lambda env: solve(env, LIGHT).policy, ONE_BIT, K2 | {"history": 1}),
    "belief": (lambda env: harq_gym.belief_mdp_policy(env, PAPER_GRID), ONE_BIT, K2),
    "ideal": (harq_gym.ideal_link_policy, MULTI_BIT, K2 | {"decoding_spread": 0.5}),
    "adaptive": (harq_gym.adaptive_policy, MULTI_BIT, K2 | {"snr_spread_db": 1, "joint": "sc"}),
    "informed": (
        lambda env: solve(env, LIGHT).policy,
        MULTI_BIT,
        K2 | {"snr_spread_db": 1, "show_snr": True},
    ),
}


@pytest.mark.parametrize(("make", "env_id", "arguments"), POLICIES.values(), ids=POLICIES)
def test_every_member_of_the_observation_space_gets_an_action(make, env_id, arguments):
    env = gym.make(env_id, **arguments)
    policy, space, state = make(env), env.observation_space, None
    space.seed(0)
    for obs in [space.low, space.high, *(space.sample() for _ in range(200))]:
        action, state = policy.predict(obs, state)
        assert env.action_space.contains(action)
