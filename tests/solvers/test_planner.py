import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit, log_ndtr

import harq_gym
from harq_gym.envs import Task
from harq_gym.mdp.failure import BlerTable
from harq_gym.solvers import verifying
from harq_gym.solvers.planner import measuring, solving
from harq_gym.solvers.planner.bler_model import BlerModel, Trials
from harq_gym.solvers.planner.features import AFTER, Features, features_of
from harq_gym.solvers.planner.local_search import local_search
from harq_gym.solvers.planner.planning import FullStatePlanner, OneBitPlanner

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
IDEAL = {"modulation": "16qam", "rate": 2.5, "snr_db": 12, "max_rounds": 3}
CODED = IDEAL | {"code": "ldpc", "blocklength": 48}


@pytest.fixture(autouse=True)
def short_measurements(monkeypatch, tmp_path):
    monkeypatch.setenv("HARQ_GYM_CACHE", str(tmp_path))
    monkeypatch.setattr(measuring, "BLOCKS", 60_000)
    monkeypatch.setattr(verifying, "_LARGE_ERROR", 1.0)  # so few blocks leave a large one


def log_odds_of_a_normal_threshold(rounds, before, gain, share):
    """Those of `decoding_spread`, which the general solver can state without a table."""
    log_fails = log_ndtr((2.5 - before - gain) / 0.25) - log_ndtr((2.5 - before) / 0.25)
    return np.log(np.maximum(-np.expm1(log_fails), 1e-30)) - log_fails + 0 * (rounds + share)


NORMAL_THRESHOLD = BlerTable.of(log_odds_of_a_normal_threshold, 1, 5.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{}, {"max_rounds": 4, "snr_db": 7, "loss_penalty": 3}, {"max_rounds": 1},
     {"max_rounds": 2, "correlation": 0.7}, {"fading": "nakagami", "fading_shape": 4}],
)  # fmt: skip
def test_the_planners_solver_agrees_with_the_exact_one(changes):
    task = Task(harq_gym.Link(**CODED | {"blocklength": 200} | changes))
    ours = FullStatePlanner(task).plan(NORMAL_THRESHOLD).long_run
    soft = harq_gym.Link(**IDEAL | changes, decoding_spread=0.25)
    exact = harq_gym.solve(soft, harq_gym.Grid(48, 24, channel_states=12))
    assert ours.reward(soft.loss_penalty) == pytest.approx(exact.reward, abs=0.004)
    assert ours.outage == pytest.approx(exact.outage, abs=0.004)


@pytest.mark.slow
def test_the_model_knows_which_acks_a_one_bit_policy_sees():
    task = Task(harq_gym.Link(**CODED | {"snr_db": 8}), ONE_BIT)
    planner = OneBitPlanner(task)
    model = planner.model(NORMAL_THRESHOLD)
    states = model.states
    # A lone head follows its own NACK or its forerunner's ACK, and in round 2 also the next's ACK.
    assert [states.counters.tolist().count([k, 0]) for k in (1, 2)] == [2, 3]
    action = planner.actions.take(np.array([32, 26, 4, 30, 12, 5, 16])[states.points.layer])
    soft = gym.make(ONE_BIT, **IDEAL | {"snr_db": 8}, decoding_spread=0.25)
    earned = harq_gym.evaluate(planner.policy(states, action), soft).throughput
    assert model.transitions(action).long_run().throughput == pytest.approx(earned, abs=0.005)


@pytest.mark.slow
def test_the_local_search_follows_the_count_where_the_model_is_wrong():
    planner = OneBitPlanner(Task(harq_gym.Link(**CODED), ONE_BIT))
    model, offered = planner.model(NORMAL_THRESHOLD), planner.actions
    constants = [np.full(model.states.size, action) for action in range(offered.size)]
    planned = max(constants, key=lambda each: model.transitions(offered.take(each)).long_run()[0])
    truth = planned + 3 + 2 * (model.states.points.layer == 1)
    found = local_search(model, offered, planned, lambda actions: -np.abs(actions - truth).sum())
    np.testing.assert_array_equal(found, truth)


@pytest.mark.slow
def test_the_fit_recovers_a_bler_that_depends_on_round_and_share():
    rng = np.random.default_rng(0)
    rounds, share = rng.integers(4, size=30_000), rng.uniform(0.1, 1, 30_000)
    before = (rounds > 0) * rng.uniform(0, 0.9, 30_000)
    features = features_of(rounds, before, rng.uniform(0.95, 1.5, 30_000) - before, share)
    truth = expit(20 * (features[:, AFTER] - 1.05 - 0.03 * rounds - 0.1 * share))
    guess = BlerModel.first_guess(
        Features(harq_gym.Link(code="ldpc", modulation="64qam", blocklength=250))
    )
    fitted = guess.fitted(Trials(features, rng.random(30_000) < truth))
    assert np.abs(expit(fitted.log_odds(features)) - truth).mean() < 0.015
    assert np.abs(expit(guess.log_odds(features)) - truth).mean() > 0.1


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "view"), [(ONE_BIT, {"history": 1}), (MULTI_BIT, {"feedback_bits": 2})]
)
@pytest.mark.long_cases("MultiPacketHARQ-v0-view1")
def test_limited_feedback_is_planned_too(env_id, view):
    env = gym.make(env_id, **CODED, **view, actions="discrete")
    solution = harq_gym.solve(env)
    score = harq_gym.simulate(solution.policy, env, 40_000)
    assert score.throughput == pytest.approx(solution.throughput, rel=0.02)
    conventional = harq_gym.simulate(harq_gym.conventional_policy(env), env, 10_000)
    assert conventional.interval[1] < score.interval[0]


@pytest.mark.slow
def test_a_measurement_is_kept_on_disk_for_its_own_link_alone(monkeypatch):
    monkeypatch.setattr(measuring, "BLOCKS", 2000)
    link = harq_gym.Link(**CODED | {"max_rounds": 2})
    measuring._remembered.cache_clear()  # or another test's measurement would never reach the disk
    solving._solve.cache_clear()
    first = harq_gym.solve(link)
    measuring._remembered.cache_clear()
    solving._solve.cache_clear()
    monkeypatch.setattr(measuring, "_measure", lambda *_: 1 / 0)
    assert harq_gym.solve(Task(link, actions="scores")).throughput == first.throughput
    others = [{"snr_db": 13}, {"blocklength": 49}, {"rate": 2.4}, {"loss_penalty": 9}]
    for task in [Task(link, ONE_BIT), *(Task(link.replace(**other)) for other in others)]:
        with pytest.raises(ZeroDivisionError):
            harq_gym.solve(task)


@pytest.mark.parametrize(
    ("changes", "grid", "name"),
    [({"snr_spread_db": 3}, None, "snr_spread_db"), ({"max_rounds": 17}, None, "max_rounds"),
     ({}, harq_gym.PAPER_GRID, "grid")],
)  # fmt: skip
def test_what_cannot_be_planned_is_refused_by_name(changes, grid, name):
    with pytest.raises(harq_gym.InputError, match=name):
        harq_gym.solve(harq_gym.Link(**CODED | changes), grid)
