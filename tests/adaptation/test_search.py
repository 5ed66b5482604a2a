"""The search for a rule's settings, on made-up lanes whose true surfaces are known."""

import numpy as np
import pytest

from harq_gym.solvers.candidates import Candidate
from harq_gym.solvers.outage_limit import _by_trials
from harq_gym.solvers.tuning import search
from harq_gym.solvers.tuning.surfaces import predicted_mean, predicted_rate
from harq_gym.solvers.tuning.trial import Trial

STAGES, LANES, PACKETS = 6, 400, 1000


def test_the_luck_of_a_lane_drops_out_of_the_reward():
    rng = np.random.default_rng(0)
    points = rng.random((STAGES, LANES, 2))
    luck = rng.normal(0, 10, LANES)
    values = points[..., 0] ** 3 - points[..., 0] * points[..., 1] + luck
    found = predicted_mean(points, values, np.ones_like(values), np.array([[0, 0], [0.5, 1]]))
    assert found == pytest.approx(luck.mean() + np.array([0, 0.125 - 0.5]))


def test_losses_that_gather_on_a_few_lanes_count_in_full():
    rng = np.random.default_rng(0)
    points = rng.random((STAGES, LANES, 1))
    luck = np.where(np.arange(LANES) % 10, 0, 10)
    rates = rng.poisson(PACKETS * luck * 0.01 * np.exp(points[..., 0])) / PACKETS
    found = predicted_rate(points, rates, np.ones_like(rates), np.array([[0.2], [0.8]]))
    assert found == pytest.approx(0.01 * np.exp([0.2, 0.8]), rel=0.03)


def test_lanes_with_no_loss_predict_next_to_none():
    points = np.random.default_rng(0).random((2, LANES, 3))
    none = np.zeros((2, LANES))
    assert np.all(predicted_rate(points, none, none + 1, points[0]) < 1e-8)


class Ridge:
    """Boldness buys reward with losses, and only the sum of three settings makes it.

    So the best settings lie along a nearly flat ridge, as OLLA's do. At an outage of 1% the most
    reward is 4, with all settings at 1.
    """

    def ranges(self, task):
        return [search.Range(0.01, 0.2, 3.0, 100.0)] * 3

    def reward(self, log_settings):
        return 4 + 0.2 * log_settings.sum(axis=-1) - 0.02 * np.sum(log_settings**2, axis=-1)

    def outage(self, log_settings):
        return 0.01 * np.exp(0.4 * log_settings.sum(axis=-1))


@pytest.mark.parametrize("seed", range(5))
def test_a_search_ends_at_the_limit_and_on_top_of_a_flat_ridge(seed, monkeypatch):
    rule = Ridge()
    rng = np.random.default_rng(seed)
    luck = rng.gamma(4, 1 / 4, LANES)

    def made_up_lanes(_, low, high, stage):
        log_settings = rng.uniform(low, high, (LANES, len(low)))
        reward = rule.reward(log_settings) - luck + rng.normal(0, 0.03, LANES)
        lost = rng.poisson(PACKETS * luck * rule.outage(log_settings))
        return search._Lanes(log_settings, reward, lost / PACKETS, np.ones(LANES))

    monkeypatch.setattr(search, "_simulated_lanes", made_up_lanes)
    best = search._narrowed(search.Search(rule, None, None), 0.01).best(0.01)
    assert rule.outage(best) == pytest.approx(0.01, rel=0.12)
    at_the_limit = best - best.mean()
    assert rule.reward(at_the_limit) > 0.998 * 4


def test_the_search_for_a_penalty_gets_past_a_bend_in_the_outage():
    def tried_at(at):
        outage = 0.005 + 0.1 * np.exp(-4 * at) + 0.016 / (1 + np.exp(8 * (at - 1.6)))
        return Candidate(None, Trial(reward=-at, outage=outage, margin=0.0002, limit=0.02))

    tried = [each.trial for each in _by_trials(tried_at, 0.0, highest=10.0)]
    assert max(each.outage for each in tried if each.keeps_limit) > 0.019
