import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit, ndtr

import harq_gym
from harq_gym.baselines.planner import measuring
from harq_gym.baselines.planner.chances import AFTER, BEFORE, Chances, Trials, features_of
from harq_gym.baselines.planner.layout import Layout
from harq_gym.baselines.planner.model import Model
from harq_gym.baselines.planner.plan import best_plan, long_run, only
from harq_gym.baselines.planner.play_off import play_off
from harq_gym.baselines.planner.policy import PlannedPolicy
from harq_gym.baselines.planner.solution import Planned
from harq_gym.envs import Task

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
IDEAL = {"modulation": "16qam", "rate": 2.5, "snr_db": 12, "max_rounds": 3}
CODED = IDEAL | {"code": "ldpc", "blocklength": 48}


@pytest.fixture(autouse=True)
def short_measurements(monkeypatch, tmp_path):
    monkeypatch.setenv("HARQ_GYM_CACHE", str(tmp_path))
    monkeypatch.setattr(measuring, "BLOCKS", 60_000)


class NormalThreshold:
    """The chances of `decoding_spread`, which the exact solver can state too."""

    def of(self, features):
        before, after = (ndtr((1 - features[..., at]) / 0.1) for at in (BEFORE, AFTER))
        return 1 - after / before


@pytest.mark.parametrize(
    "changes",
    [{}, {"max_rounds": 4, "snr_db": 7, "loss_penalty": 3}, {"max_rounds": 1},
     {"max_rounds": 2, "correlation": 0.7}, {"fading": "nakagami", "fading_shape": 4}],
)  # fmt: skip
def test_the_planners_solver_agrees_with_the_exact_one(changes):
    task = Task(harq_gym.Link(**CODED | {"blocklength": 200} | changes))
    model = Model(task.link, Layout(task), NormalThreshold())
    ours = long_run(model, best_plan(model, task.link.loss_penalty, None, None).actions)
    soft = harq_gym.Link(**IDEAL | changes, decoding_spread=0.25)
    exact = harq_gym.solve(soft, harq_gym.Grid(48, 24, channel_states=12))
    assert ours.reward(soft.loss_penalty) == pytest.approx(exact.reward, abs=0.004)
    assert ours.outage == pytest.approx(exact.outage, abs=0.004)


def test_the_model_knows_which_acks_a_one_bit_policy_sees():
    task = Task(harq_gym.Link(**CODED | {"snr_db": 8}), ONE_BIT)
    layout = Layout(task)
    model, layers = Model(task.link, layout, NormalThreshold()), layout.states[:, 0]
    assert layout.counters.tolist().count([2, 0]) == 3
    actions = np.array([[32, 26, 4, 30, 5, 28, 16]])[:, layers]
    policy = PlannedPolicy(task, layout, only(actions, len(layout.asked)))
    soft = gym.make(ONE_BIT, **IDEAL | {"snr_db": 8}, decoding_spread=0.25)
    counted = harq_gym.simulate(policy, soft, use_regret=False)
    assert long_run(model, actions).throughput == pytest.approx(counted.throughput, abs=0.005)


def test_the_play_off_follows_the_count_where_the_model_is_wrong():
    task = Task(harq_gym.Link(**CODED), ONE_BIT)
    model = Model(task.link, Layout(task), NormalThreshold())
    constants = [np.full(model.shape, action) for action in range(len(model.layout.asked))]
    planned = max(constants, key=lambda actions: long_run(model, actions).throughput)
    truth = planned + 3 + 2 * (model.layout.states[:, 0] == 1)
    found = play_off(model, planned, 0.0, lambda actions: -np.abs(actions - truth).sum())
    np.testing.assert_array_equal(found, truth)


def test_the_fit_recovers_chances_that_depend_on_round_and_share():
    rng = np.random.default_rng(0)
    rounds, share = rng.integers(4, size=30_000), rng.uniform(0.1, 1, 30_000)
    before = (rounds > 0) * rng.uniform(0, 0.9, 30_000)
    features = features_of(rounds, before, rng.uniform(0.95, 1.5, 30_000) - before, share)
    truth = expit(20 * (features[:, AFTER] - 1.05 - 0.03 * rounds - 0.1 * share))
    guess = Chances.first_guess(1000)
    fitted = guess.fitted(Trials(features, rng.random(30_000) < truth))
    assert np.abs(fitted.of(features) - truth).mean() < 0.015
    assert np.abs(guess.of(features) - truth).mean() > 0.1


def test_the_planner_earns_what_it_predicts_and_beats_fixed_shares():
    env = gym.make(MULTI_BIT, **CODED)
    solution = harq_gym.solve(env)
    assert solution.kind.is_predicted and "not a proof" in solution.kind.note
    score = harq_gym.simulate(harq_gym.optimal_policy(env), env, 80_000)
    assert not score.exact
    assert abs(score.throughput - solution.throughput) < solution.error < 0.02 * score.throughput
    assert score.outage == pytest.approx(solution.outage, rel=0.15)
    assert solution.throughput < solution.upper_bound
    assert solution.distribution.shape == solution.values.shape == solution.states.shape[:1]
    for p in (0.35, 0.5, 0.65):
        fixed = harq_gym.simulate(harq_gym.fixed_policy(env, "ts", p), env, 20_000)
        assert fixed.interval[1] < score.interval[0]


@pytest.mark.parametrize(
    ("env_id", "view"), [(ONE_BIT, {"history": 1}), (MULTI_BIT, {"feedback_bits": 2})]
)
def test_limited_feedback_is_planned_too(env_id, view):
    env = gym.make(env_id, **CODED, **view, actions="discrete")
    solution = harq_gym.solve(env)
    score = harq_gym.simulate(solution.policy, env, 40_000)
    assert score.throughput == pytest.approx(solution.throughput, rel=0.02)
    conventional = harq_gym.simulate(harq_gym.conventional_policy(env), env, 10_000)
    assert conventional.interval[1] < score.interval[0]


def test_a_measurement_is_kept_on_disk_for_its_own_link_alone(monkeypatch):
    monkeypatch.setattr(measuring, "BLOCKS", 2000)
    link = harq_gym.Link(**CODED | {"max_rounds": 2})
    first = Planned(Task(link), None)
    measuring._remembered.cache_clear()
    monkeypatch.setattr(measuring, "_measure", lambda *_: 1 / 0)
    assert Planned(Task(link, actions="scores"), None).throughput == first.throughput
    others = [{"snr_db": 13}, {"blocklength": 49}, {"rate": 2.4}, {"loss_penalty": 9}]
    for task in [Task(link, ONE_BIT), *(Task(link.replace(**other)) for other in others)]:
        with pytest.raises(ZeroDivisionError):
            Planned(task, None)


@pytest.mark.parametrize(
    ("changes", "grid", "name"),
    [({"snr_spread_db": 3}, None, "snr_spread_db"), ({"max_rounds": 17}, None, "max_rounds"),
     ({}, harq_gym.PAPER_GRID, "grid")],
)  # fmt: skip
def test_what_cannot_be_planned_is_refused_by_name(changes, grid, name):
    with pytest.raises(harq_gym.InputError, match=name):
        harq_gym.solve(harq_gym.Link(**CODED | changes), grid)
