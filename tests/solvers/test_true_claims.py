"""What `solve` says of its result is true: its kind, its tolerance and its figures."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import Grid, InputError, Link, simulate, solve
from harq_gym.solvers import rate_choice

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
RATE, RATE_ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:harq_gym")


def test_a_grid_is_called_optimal_only_if_it_comes_near_the_optimum():
    link = Link(max_rounds=2, joint="sc")
    optimum = 3.5754  # from a solver written apart from this one
    for grid, kind in ((Grid(4, 3), "approximate optimum"), (Grid(96, 96), "optimal")):
        best = solve(link, grid)
        assert (abs(best.throughput - optimum) < 4 / 1000) == (kind == "optimal")
        assert best.kind.name == pickle.loads(pickle.dumps(best)).kind.name == kind


@pytest.mark.slow
def test_an_unrefined_answer_is_not_called_optimal():
    link = Link(max_rounds=3, fading="none", snr_db=8, decoding_spread=0.2)
    rough = solve(link, tolerance=math.inf)
    best = solve(link)
    assert abs(rough.throughput - best.throughput) > 4 / 4000 > best.error
    assert (rough.kind.name, best.kind.name) == ("approximate optimum", "optimal")


@pytest.mark.slow
def test_with_rates_a_large_error_is_not_called_optimal():
    env = gym.make(RATE, snr_db=28, rates=[4, 8, 10], actions="discrete", csi_correlation=0.999)
    best = solve(env)
    assert best.error > 10 / 1000
    assert best.kind.name == "approximate optimum"


def test_with_rates_a_tolerance_is_met_or_refused():
    env = gym.make(RATE, rates=[2, 4], joint="none")
    assert solve(env, tolerance=1e-3).error <= 1e-3
    with pytest.raises(InputError, match="tolerance=1e-06 is out of reach"):
        solve(env, tolerance=1e-6)


def test_the_error_is_found_only_once_the_kind_is_read(monkeypatch):
    monkeypatch.setattr(rate_choice, "_error", lambda *_: 1 / 0)
    best = solve(gym.make(RATE, rates=[2, 4], joint="none"))
    with pytest.raises(ZeroDivisionError):
        best.kind  # noqa: B018


@pytest.mark.slow_except(f"{RATE}-link0")
@pytest.mark.parametrize(
    ("env_id", "link"),
    [
        (RATE, {"max_rounds": 1}),
        (RATE, {"rates": [0.1, 0.5]}),
        (MULTI_BIT, {"rate": 0.5, "max_rounds": 2}),
        (MULTI_BIT, {"rate": 0.05, "max_rounds": 2, "joint": "sc", "decoding_spread": 0.05}),
    ],
)
def test_a_soft_threshold_never_lifts_the_throughput_above_the_capacity(env_id, link):
    env = gym.make(env_id, **{"snr_db": -15, "decoding_spread": 0.5} | link)
    best = solve(env)
    counted = simulate(best.policy, env, 400_000, use_regret=False)
    capacity = np.log2(1 + np.random.default_rng(0).exponential(10**-1.5, 10**5)).mean()
    assert best.throughput < capacity
    assert counted.throughput == pytest.approx(best.throughput, abs=2 * counted.error + best.error)


def test_a_packet_with_next_to_no_share_does_not_decode():
    link = Link(rate=0.5, snr_db=-40, max_rounds=2, decoding_spread=2)
    policy = harq_gym.fixed_policy(link, "ts", 0.5)
    assert simulate(policy, link, 100_000, use_regret=False).throughput < 2 * link.ergodic_capacity


@pytest.mark.parametrize("env_id", [RATE, RATE_ONE_BIT])
@pytest.mark.parametrize("channel", [{}, {"doppler": 0.02}, {"snr_spread_db": 2}])
def test_sharing_blocks_at_a_rate_that_barely_gets_through_is_refused(env_id, channel):
    env = gym.make(env_id, snr_db=22, modulation="16qam", rates=[2, 7.999], **channel)
    with pytest.raises(InputError, match=r"rate 7\.999 lies less than 0\.25 below .*joint='none'"):
        solve(env)


def test_a_policy_is_still_scored_at_such_a_rate():
    env = gym.make(RATE, snr_db=60, modulation="16qam", rates=[2, 7.99])
    score = simulate(harq_gym.fixed_policy(env, "1p", rate=7.99), env, 100_000)
    assert score.throughput == pytest.approx(7.99 / 2, abs=0.01)
    assert score.gap_closed is None


CODED = {"code": "ldpc", "blocklength": 96, "snr_db": 14, "modulation": "16qam", "rate": 3.8}
AT_THE_TOP = {"snr_db": 15.3, "modulation": "64qam", "csi_correlation": 0, "loss_penalty": 30}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "link", "kind"),
    [
        (ONE_BIT, {"max_rounds": 3, "snr_db": 27.2, "modulation": "16qam"}, "best known"),
        (RATE, AT_THE_TOP | {"max_rounds": 4, "rates": [16]}, "best known"),
        (ONE_BIT, CODED | {"max_rounds": 1}, "planner"),
    ],
)
@pytest.mark.long_cases("MultiPacketHARQRate-v0-link1-best known")
def test_where_the_model_is_far_off_the_figures_are_a_count(env_id, link, kind):
    env = gym.make(env_id, **link)
    best = solve(env)
    assert best.kind.name.startswith(kind) and not best.kind.is_predicted
    assert best.method == "simulated"
    counted = simulate(best.policy, env, 60_000 if "code" in link else 10**6, use_regret=False)
    allowed = 2 * counted.error + best.error
    assert best.throughput == pytest.approx(counted.throughput, abs=allowed)


@pytest.mark.slow
def test_the_best_known_policy_for_quantised_feedback_is_not_below_conventional_harq():
    """Cells round a constellation's AMIs up, and their own best policy earns 0.65 here."""
    env = gym.make(MULTI_BIT, max_rounds=2, feedback_bits=1, modulation="16qam", snr_db=25)
    best = solve(env)
    counted = simulate(best.policy, env, 400_000, use_regret=False)
    assert best.throughput == pytest.approx(counted.throughput, abs=2 * counted.error + best.error)
    assert best.throughput > 1.99  # nearly every packet of 4 bits takes two whole blocks
