from collections import Counter, defaultdict

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import Grid, Link, evaluate, simulate, solve, unique_action_policy
from harq_gym._runtime import Progress
from harq_gym.link import HEAD_ALONE
from harq_gym.mdp.model import action_set
from harq_gym.pomdp.model import Pomdp
from harq_gym.pomdp.point_based import PointBasedSearch
from harq_gym.pomdp.upper_bound import delayed_bound, informed_bound
from harq_gym.solvers.one_bit_bound import one_bit_bound
from harq_gym.solvers.one_bit_controller import best_controller

QUICK = Grid(27, 40, graded=True)


def one_bit(**arguments):
    return gym.make("MultiPacketHARQOneBit-v0", **arguments)


@pytest.mark.slow_except("2-ts-3.163-3.201", "2-sc-2.995-3.113", "4-ts-3.536-3.575")
@pytest.mark.parametrize(
    ("K", "joint", "unique", "informed"),
    [
        (2, "ts", 3.163, 3.201),
        (2, "sc", 2.995, 3.113),
        (4, "ts", 3.536, 3.575),
        (4, "sc", 3.322, 3.425),
    ],
)
def test_thirty_even_shares_give_the_reference_values(K, joint, unique, informed):
    link, grid = Link(max_rounds=K, joint=joint), harq_gym.PAPER_GRID
    assert unique_action_policy(link, grid).throughput == pytest.approx(unique, abs=1e-3)
    model = Pomdp(link, grid, action_set(link, np.arange(1, 31) / 31))
    assert informed_bound(model).gain == pytest.approx(informed, abs=1e-3)


def test_without_shares_there_is_nothing_to_gain_from_knowing_the_state():
    link, grid = Link(max_rounds=4), Grid(12, 1)
    model = Pomdp(link, grid, action_set(link, np.empty(0)))
    conventional = evaluate(harq_gym.conventional_policy(link), link, grid).throughput
    assert conventional - 1e-6 <= delayed_bound(model) <= conventional + 5e-4


@pytest.mark.parametrize(("K", "published"), [(2, 1.86311), (3, 2.01045), (4, 2.02764)])
def test_the_smooth_model_without_shares_gives_conventional_harq(K, published):
    link = Link(max_rounds=K, snr_db=10)
    only_1p = HEAD_ALONE.repeated(1)
    model = Pomdp(link, Grid(48, 1, graded=True), only_1p, smooth=True)
    assert delayed_bound(model, 3) == pytest.approx(published, abs=6e-4)


@pytest.mark.slow_except("3-both-11-3-0.001")
@pytest.mark.parametrize(
    ("K", "joint", "snr_db", "longest", "slack"),
    [
        (3, "both", 11, 3, 1e-3),
        (4, "sc", 11, 4, 1e-3),
        (4, "ts", 9, 4, 2e-3),
        (5, "sc", 9, 3, 0.01),
    ],
)
def test_longer_delays_close_in_on_a_controller_from_above(K, joint, snr_db, longest, slack):
    link, grid = Link(max_rounds=K, joint=joint, snr_db=snr_db), Grid(10, 1)
    model = Pomdp(link, grid, action_set(link, np.array([0.01, 0.45, 0.9])))
    search = PointBasedSearch(model, (24, 12))
    earned = max(search.improve(epsilon).long_run(link, grid).throughput for epsilon in [0.3] * 6)
    bounds = [informed_bound(model).gain, *(delayed_bound(model, d) for d in range(2, longest + 1))]
    assert bounds[0] > bounds[1] + 1e-3
    assert np.diff(bounds).max() < 1e-3  # each may stop that far short of its fixed point
    assert earned - 1e-5 < bounds[-1] < (1 + slack) * earned


@pytest.mark.slow
def test_a_bound_on_few_shares_covers_the_controller_of_a_fine_search():
    env = one_bit(max_rounds=3, joint="sc", snr_db=14.5)
    rough, fine = solve(env, Grid(16, 12)), solve(env, Grid(36, 96))
    assert rough.throughput + 1e-3 < fine.throughput < rough.upper_bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "released", "width"),
    [
        ({"modulation": "16qam", "snr_db": 14}, 2.1682, 0.002),
        ({"fading": "rician", "fading_shape": 50, "snr_db": 10}, 2.9453, 0.012),
    ],
)
@pytest.mark.long
def test_a_link_that_runs_in_cycles_settles(link, released, width):
    """Here a first block hardly ever decodes, so undamped values swing from block to block."""
    best = solve(one_bit(max_rounds=2, **link), Grid(84, 96))
    assert released < best.throughput < best.upper_bound < (1 + width) * released


def test_a_solution_comes_back_from_disk_with_nothing_solved(tmp_path, monkeypatch):
    def solved():
        for remembering in (best_controller, one_bit_bound):
            remembering.cache_clear()
        best = solve(env, Grid(16, 12))
        figures = best.throughput, best.outage, best.error, best.upper_bound, best.bound_error
        return *figures, best.iterations, evaluate(best.policy, env, Grid(16, 1)).throughput

    monkeypatch.setenv("HARQ_GYM_CACHE", str(tmp_path))
    env = one_bit(max_rounds=3, joint="sc", snr_db=12.25)
    first = solved()
    monkeypatch.setattr(Pomdp, "__init__", None)
    assert solved() == first
    env = one_bit(max_rounds=3, joint="sc", snr_db=12.25, actions="discrete")
    with pytest.raises(TypeError, match="not callable"):
        solved()


@pytest.mark.slow
def test_each_long_part_of_a_solve_can_say_how_long_is_left(monkeypatch):
    done, advance = defaultdict(list), Progress.advance

    def noted(progress, amount=1):
        advance(progress, amount)
        done[progress._label].append(progress._done / progress._total)

    monkeypatch.setattr(Progress, "advance", noted)
    assert solve(one_bit(max_rounds=5, snr_db=12.25), Grid(12, 8)).upper_bound < 4
    for label in ("finding a one-bit controller", "bounding all one-bit policies"):
        steps = np.diff([0, *done[label], 1])
        assert steps.min() > -1e-9
        assert steps.max() < 0.35


@pytest.mark.slow
@pytest.mark.parametrize(
    ("K", "joint", "grid", "at_least", "width"),
    [(2, "ts", None, 3.163, 0.001), (2, "sc", None, 3.099, 0.001), (4, "sc", QUICK, 3.391, 0.005)],
)
@pytest.mark.long_cases("2-sc-None-3.099-0.001", "4-sc-grid2-3.391-0.005")
def test_the_bracket_is_narrow_and_its_controller_earns_the_lower_end(
    K, joint, grid, at_least, width
):
    env = one_bit(max_rounds=K, joint=joint)
    best = solve(env, grid)
    assert at_least < best.throughput < best.upper_bound < (1 + width) * best.throughput
    score, run = evaluate(best.policy, env), simulate(best.policy, env, 5_000_000, use_regret=False)
    assert score.exact
    assert score.throughput == pytest.approx(best.throughput, abs=1e-5)
    assert run.throughput == pytest.approx(best.throughput, abs=2 * run.error)


@pytest.mark.slow
def test_gap_closed_is_measured_against_the_controller_with_the_bound_beside_it():
    env = one_bit(max_rounds=2, joint="sc", history=1, actions="scores")
    score = evaluate(harq_gym.optimal_policy(env), env)
    assert score.gap_closed == pytest.approx(1, abs=1e-4)
    assert f"upper bound {solve(env).upper_bound:.4f}" in str(score)


@pytest.mark.slow_except("0")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.long_cases("4", "5")
def test_random_links_keep_the_order_of_their_baselines(seed):
    rng = np.random.default_rng(seed)
    rate = float(rng.uniform(0.3, 7))
    arguments = {
        "rate": rate,
        "snr_db": 10 * np.log10(2**rate - 1) + rng.uniform(-4, 8),
        "max_rounds": 2 + seed // 3,
        "joint": ("ts", "sc", "both")[seed % 3],
        "fading": "nakagami",
        "fading_shape": rng.uniform(0.5, 3),
    }
    env, link = one_bit(**arguments), Link(**arguments)
    bracket, optimum = solve(env, QUICK), solve(link)
    ladder = [
        evaluate(harq_gym.conventional_policy(env), env).throughput,
        evaluate(unique_action_policy(env, QUICK), env).throughput,
        bracket.throughput,
        bracket.upper_bound,
        optimum.upper_bound,
        min(rate, link.ergodic_capacity),
    ]
    assert np.diff(ladder).min() > -bracket.error - 1e-4 * rate


@pytest.mark.slow
def test_correlation_gives_the_unique_action_and_the_multi_bit_bound():
    env, link = one_bit(max_rounds=2, correlation=0.5), Link(max_rounds=2, correlation=0.5)
    best = solve(env)
    assert best.throughput == pytest.approx(unique_action_policy(env).throughput)
    assert best.upper_bound == solve(link).upper_bound


@pytest.mark.parametrize("more", [{}, {"max_outage": 0.1}])
def test_a_tolerance_is_refused_as_it_would_not_narrow_the_bracket(more):
    with pytest.raises(harq_gym.InputError, match=r"tolerance.*one-bit"):
        solve(one_bit(), tolerance=1e-3, **more)


@pytest.mark.slow
def test_max_outage_holds_for_a_one_bit_controller():
    best = solve(one_bit(max_rounds=2), QUICK, max_outage=0.1)
    assert best.outage <= 0.1
    assert 2.9953 < best.throughput < best.upper_bound < 3.17


def test_the_closed_form_beliefs_give_their_reference_gains():
    needed = harq_gym.snr_needed(Link(max_rounds=2), 3.6, "conventional")
    for figure, gain in (("model_throughput", 1.96), ("throughput", 2.20)):
        env = one_bit(max_rounds=2, joint="sc", snr_db=needed - gain)
        policy = harq_gym.belief_mdp_policy(env, Grid(31, 14))
        assert getattr(policy, figure) == pytest.approx(3.6, abs=1e-3)
    run = simulate(policy, env, 2_000_000, use_regret=False)
    assert run.throughput == pytest.approx(policy.throughput, abs=2 * run.error)
    with pytest.raises(ValueError, match="max_rounds=2"):
        harq_gym.belief_mdp_policy(one_bit())


@pytest.mark.slow_except("ts-0.4-0", "sc-0.8-0")
@pytest.mark.parametrize(
    ("mode", "p", "correlation"), [("ts", 0.4, 0), ("sc", 0.8, 0), ("ts", 0.4, 0.8)]
)
def test_the_filter_matches_histograms_of_the_hidden_amis(mode, p, correlation):
    lanes, link = 400_000, {"joint": mode, "snr_db": 12, "correlation": correlation}
    env = gym.make_vec("MultiPacketHARQ-v0", lanes, **link)
    env.reset(seed=0)
    actions, history = np.tile(env.encode(mode, p), (lanes, 1)), np.zeros(lanes, int)
    for _ in range(4):
        obs, *_, info = env.step(actions)
        history = 4 * history + 2 * info["ack_head"] + info["ack_next"]

    checked = defaultdict(int)
    for code, count in Counter(history[obs[:, 0] > 0].tolist()).most_common(8):
        tracker = harq_gym.BeliefFilter(Link(**link), cells=48)
        for shift in (6, 4, 2, 0):
            tracker.update(mode, p, code >> shift & 2, code >> shift & 1)
        seen, packets = obs[history == code], tracker.belief.ndim
        assert tracker.counters == tuple(4 * seen[0, :2])
        measured = np.histogramdd(seen[:, 2 : 2 + packets], 48, [(0, 1)] * packets)[0] / count
        error = measured - tracker.belief
        for axis in range(packets):  # the largest gap between the two CDFs
            error = error.cumsum(axis)
        assert np.abs(error).max() < 0.03 + 2 / np.sqrt(count)
        checked[packets] += 1
    assert checked[1] and checked[2]


def test_the_filter_refuses_impossible_acks_and_keeps_its_belief():
    tracker = harq_gym.BeliefFilter(Link())
    tracker.update("1p", None, False, False)
    before = tracker.belief
    with pytest.raises(ValueError, match="probability 0"):
        tracker.update("drop", None, True, False)
    np.testing.assert_array_equal(tracker.belief, before)


@pytest.mark.slow
def test_more_feedback_bits_climb_from_one_bit_to_the_optimum():
    link = {"max_rounds": 2, "joint": "sc"}
    envs = [gym.make("MultiPacketHARQ-v0", feedback_bits=b, **link) for b in (1, 2, 4, 7)]
    ladder = [solve(one_bit(**link)), *map(solve, envs), solve(Link(**link))]
    assert np.all(np.diff([best.throughput for best in ladder]) > 0)
    assert ladder[-1].throughput - ladder[-2].throughput < 1e-3
    run = simulate(ladder[2].policy, envs[1], 2_000_000, use_regret=False)
    assert run.throughput == pytest.approx(ladder[2].throughput, abs=2 * run.error)


@pytest.mark.slow
def test_an_action_that_takes_almost_for_ever_to_trap_the_link_does_not_stop_the_solver():
    """The channel is so steady and strong that every packet decodes in its first block."""
    channel = {"snr_db": 30.5, "fading": "rician", "fading_shape": 100, "decoding_spread": 0.1}
    env = gym.make("MultiPacketHARQOneBit-v0", rate=8.11, joint="sc", loss_penalty=4, **channel)
    assert solve(env).throughput == pytest.approx(8.11, abs=1e-4)
