"""Refined solves, against values that are found without the solver."""

import math
import pickle

import numpy as np
import pytest

from harq_gym import PAPER_GRID, Grid, InputError, Link, evaluate, fixed_policy, simulate, solve
from harq_gym.link.fading import Measured
from harq_gym.solvers import refinement

SNRS_DB = np.array([3.5, 8, 12, 15.25, 21])
COUNTS = np.array([1, 1, 2, 1, 1])


@pytest.fixture
def few_values(tmp_path):
    np.save(tmp_path / "snr.npy", np.repeat(SNRS_DB, COUNTS))
    return Link(snr_file=tmp_path / "snr.npy", snr_unit="db", max_rounds=2)


def two_round_optimum(rounded, penalty=0.0, R=4.0, steps=8000):
    """Value iteration under time sharing. The best share is just enough for one of the SNRs."""
    bits, chances = np.log2(1 + 10 ** (SNRS_DB / 10)), COUNTS / COUNTS.sum()
    need = R - np.linspace(0, R, steps + 1)[:, None, None]
    p = np.concatenate([np.minimum(need / bits[:, None], 1), 0 * need, 0 * need + 1], axis=1)
    head = np.where((p * bits >= need - 1e-12), R, -penalty) @ chances

    def fresh(gain, h):
        cell = np.minimum(rounded(gain / R * steps), steps).astype(int)
        return np.where(gain > R, R, h[cell]) @ chances

    h = np.zeros(steps + 1)
    for _ in range(60):
        gain = fresh(bits, h)
        h = (h + (head + np.where(p[..., 0] < 1, fresh((1 - p) * bits, h), 0)).max(1) - gain) / 2
    return gain


@pytest.mark.slow_except("0.0")
@pytest.mark.parametrize("penalty", [0.0, 0.5])
def test_few_measured_values_are_solved_to_within_the_error(few_values, penalty):
    low, high = (two_round_optimum(rounded, penalty) for rounded in (np.floor, np.ceil))
    assert high - low < 4e-4
    link = few_values.replace(loss_penalty=penalty)
    best = solve(link)
    assert best.error <= 1e-3 and low - best.error <= best.reward <= high + best.error
    assert best.upper_bound >= low
    assert solve(link, tolerance=math.inf).reward < low


@pytest.mark.slow
def test_a_steady_channel_is_filled_to_its_capacity():
    link = Link(fading="none", snr_db=8, max_rounds=3)
    best, capacity = solve(link), math.log2(1 + 10**0.8)
    assert abs(best.throughput - capacity) <= best.error <= 1e-3 and best.outage < 1e-6
    assert evaluate(best.policy, link).gap_closed == pytest.approx(1, abs=1e-3)
    assert simulate(best.policy, link, 50_000, use_regret=False).throughput == pytest.approx(
        capacity, abs=0.01
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_table_with_rare_large_losses_is_not_the_last_word():
    best = solve(Link(fading="none", snr_db=7.8, rate=5.1, max_rounds=3))
    assert abs(best.throughput - math.log2(1 + 10**0.78)) <= best.error <= 5.1 / 4000


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{"joint": "sc"}, {"decoding_spread": 0.25}])
def test_a_tight_tolerance_is_met_and_its_policy_earns_more(arguments):
    link = Link(max_rounds=2, **arguments)
    best = solve(link, tolerance=2e-5)
    assert best.error <= 2e-5 < solve(link).error
    score = evaluate(best.policy, link, Grid(1024, 1, graded=True))
    assert abs(score.throughput - best.throughput) <= best.error + score.error < 5e-5
    assert best.outage == pytest.approx(score.outage, rel=0.03)
    rough = solve(link)
    assert evaluate(rough.policy, link).throughput < best.throughput < rough.upper_bound


@pytest.mark.slow
@pytest.mark.long
def test_a_saturated_constellation_earns_what_is_reported():
    link = Link(modulation="qpsk", max_rounds=3)
    best = solve(link)
    count, score = simulate(best.policy, link, 400_000), evaluate(best.policy, link)
    assert best.error <= 1e-3 and score.error <= 1e-3
    assert abs(score.throughput - best.throughput) <= score.error + best.error
    assert abs(count.throughput - best.throughput) <= 2 * count.error + best.error
    assert best.outage == pytest.approx(count.outage, rel=0.1)


def test_evaluate_is_not_fooled_by_a_packet_that_just_misses():
    # Two blocks give 3.999 bits, so a packet takes three. A midpoint may lie on either side.
    link = Link(fading="none", snr_db=10 * math.log10(2**1.9995 - 1))
    score = evaluate(fixed_policy(link, "1p"), link)
    assert score.throughput == pytest.approx(4 / 3, abs=score.error + 1e-9) and score.error < 0.01


@pytest.mark.slow
def test_evaluate_allows_for_a_cycle_longer_than_its_sample():
    link = Link(fading="none", snr_db=25.4, rate=10.6, max_rounds=3)
    best = solve(link)
    score = evaluate(best.policy, link)
    assert abs(score.throughput - math.log2(1 + 10**2.54)) <= score.error + best.error < 3e-3


@pytest.mark.slow
def test_many_rounds_cost_no_more_than_those_that_matter():
    link = Link(max_rounds=64)
    best = solve(link)
    # More rounds cannot hurt, and from 4 to 8 they add only 0.0008, to 3.6760.
    assert best.throughput == pytest.approx(3.6761, abs=2e-4) and best.error <= 1e-3
    assert len(best.states) == len(best.values) == len(best.policy.modes) < 10**6
    late = np.float32([40 / 64, 30 / 64, 0.5, 0.2])
    assert best.policy.action_space.contains(best.policy.predict(late)[0])


@pytest.mark.slow
def test_a_tolerance_out_of_reach_is_refused_with_what_was_reached(few_values):
    with pytest.raises(InputError, match=r"1e-09 is out of reach.* an error of \d.*e-0[56]"):
        solve(few_values, tolerance=1e-9)


def test_each_tolerance_has_its_own_entry_on_disk(few_values, tmp_path, monkeypatch):
    monkeypatch.setenv("HARQ_GYM_CACHE", str(tmp_path / "cache"))
    first = [solve(few_values, tolerance=each) for each in (9e-4, 3e-5)]
    assert first[1].error <= 3e-5 < first[0].error
    refinement.refined.cache_clear()
    monkeypatch.setattr(refinement, "_refine", None)
    obs = np.float32([[0.5, 0, ami, 0] for ami in np.linspace(0, 0.99, 50)])
    for then, tolerance in zip(first, (9e-4, 3e-5), strict=True):
        now = solve(few_values, tolerance=tolerance)
        assert (now.reward, now.outage, now.error) == (then.reward, then.outage, then.error)
        copy = pickle.loads(pickle.dumps(now.policy))
        np.testing.assert_array_equal(copy.predict(obs)[0], then.policy.predict(obs)[0])


@pytest.mark.slow
def test_an_outage_limit_holds_for_the_refined_policy(few_values):
    best = solve(few_values, max_outage=0.15)
    assert 0.13 < best.outage <= 0.15 and best.error <= 1e-3
    assert evaluate(best.policy, few_values).outage == pytest.approx(best.outage, abs=2e-3)


def test_a_moving_mean_meets_a_tolerance_too():
    link = Link(max_rounds=2, snr_spread_db=0.5, joint="sc", rate=8, snr_db=20)
    rough, best = solve(link), solve(link, tolerance=1e-3)
    assert best.error <= 1e-3 and 0 < abs(best.reward - rough.reward) <= rough.error + best.error


@pytest.mark.parametrize("tolerance", [0, -1e-3, math.nan, "1e-3", True])
def test_a_tolerance_must_be_a_positive_number(tolerance):
    with pytest.raises(InputError, match="tolerance must be"):
        solve(Link(), tolerance=tolerance)


def test_a_tolerance_does_not_go_with_a_grid():
    with pytest.raises(InputError, match="leave out one"):
        solve(Link(), PAPER_GRID, tolerance=1e-3)


@pytest.mark.parametrize("spread", [0.0, 0.2])
@pytest.mark.parametrize("size", [12, 17])
def test_weights_that_do_not_sum_to_exactly_one_change_nothing(size, spread):
    link, values = Link(max_rounds=3, decoding_spread=spread), np.linspace(2, 22, size)
    whole, parts = (Measured(values, np.full(size, weight)) for weight in (1, 0.1))
    assert parts.cdf(np.array([np.inf]))[0] != 1
    expected, found = (solve(link.with_parts(fading=law), Grid(16, 8)) for law in (whole, parts))
    assert found.throughput == pytest.approx(expected.throughput, abs=1e-9)


def test_a_law_that_never_reaches_one_is_refused():
    class Short(Measured):
        def cdf(self, x):
            return 0.9 * super().cdf(x)

    with pytest.raises(InputError, match="must rise to 1"):
        solve(Link().with_parts(fading=Short(SNRS_DB, COUNTS)))
