"""Decoders without one threshold: the solver against reference values and plain counts."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, stats

import harq_gym
from harq_gym import Grid, Link, conventional_policy, evaluate, fixed_policy, simulate, solve
from harq_gym.envs import Task
from harq_gym.envs.lanes import Lanes
from harq_gym.link import DROP, ONE_PACKET, SUPERPOSITION, Action
from harq_gym.mdp.bellman import Bellman
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import cell_edges
from harq_gym.mdp.model import action_set
from harq_gym.mdp.states import States
from harq_gym.pomdp.model import Pomdp

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
QUICK = Grid(48, 24, graded=True, channel_states=12)


@dataclass(frozen=True)
class ByRound:
    """Later rounds are blunter, so that its survival both rises and falls from one to the next."""

    ami_limit: float = 8.0

    def survival(self, rounds, ami):
        return stats.norm.sf(ami, 4 + 0.2 * rounds, 0.1 + 0.3 * (rounds - 1))


def plain_count(policy, link, lanes=3000, blocks=300):
    """Mean throughput and its standard error, by the rule of survivals and with no kernel."""
    rng, task, decoder = np.random.default_rng(0), Task(link), link.parts.decoder
    k, ami, delivered = np.zeros((2, lanes), int), np.zeros((2, lanes)), np.zeros(lanes)

    def decodes(packet, gain, sent):
        def survival(rounds, ami):
            return np.where(rounds > 0, decoder.survival(np.maximum(rounds, 1), ami), 1)

        before = survival(k[packet], ami[packet])
        k[packet] += sent
        ami[packet] += gain
        return sent & (rng.random(lanes) * before >= survival(k[packet], ami[packet]))

    for block in range(-30, blocks):
        actions, _ = policy.predict(np.r_[k / link.max_rounds, ami / link.rate].T)
        mode, p = task.encoding.decode(actions, lanes)
        mode, p = np.where(k[0], mode, ONE_PACKET), np.where(k[0], p, 1)
        snr, layered = rng.exponential(10 ** (link.snr_db / 10), lanes), mode == SUPERPOSITION
        whole, of_layer = np.log2(1 + snr), np.log2(1 + p * snr / (1 + (1 - p) * snr))
        head = decodes(0, np.where(layered, of_layer, p * whole), mode != DROP)
        of_layer = np.log2(1 + (1 - p) * snr / (1 + p * snr * ~head))
        next_ = decodes(1, np.where(layered, of_layer, (1 - p) * whole), mode != ONE_PACKET)
        leaves = head | (k[0] == link.max_rounds) | (mode == DROP)
        for values in (k, ami):
            values[1, next_] = 0
            values[0, leaves], values[1, leaves] = values[1, leaves], 0
        delivered += (block >= 0) * (1.0 * head + next_)
    means = link.rate * delivered / blocks
    return means.mean(), means.std() / np.sqrt(lanes)


@pytest.mark.slow_except("3-ts-2.9995-3.6261")
# R = 4, 16 dB, s = 0.25. From a solver written apart from this one, good to 1e-3.
@pytest.mark.parametrize(
    ("K", "joint", "conventional", "optimum"),
    [(2, "ts", 2.9884, 3.3666), (2, "sc", 2.9884, 3.5126), (3, "ts", 2.9995, 3.6261)],
)
def test_it_gives_the_reference_values(K, joint, conventional, optimum):
    link = Link(max_rounds=K, joint=joint, decoding_spread=0.25)
    best, baseline = solve(link), evaluate(conventional_policy(link), link)
    assert best.throughput == pytest.approx(optimum, abs=1e-3)
    assert baseline.throughput == pytest.approx(conventional, abs=1e-3)
    assert 0 < best.error < 1e-3


@pytest.mark.parametrize(("rate", "spread"), [(4, 0.003), (4, 0.25), (1, 2)])
def test_one_round_gives_the_mean_over_thresholds(rate, spread):
    def decodes(z):
        return stats.norm.pdf(z) * np.exp(-(2 ** abs(rate + spread * z) - 1) / 10)

    link = Link(max_rounds=1, snr_db=10, rate=rate, decoding_spread=spread)
    chance = integrate.quad(decodes, -8, 8, points=[-0.5])[0]
    assert solve(link).throughput == pytest.approx(rate * chance, abs=3e-5)


@pytest.mark.slow_except("a wide spread")
@pytest.mark.parametrize(
    "link",
    [
        Link(max_rounds=4, joint="sc", decoding_spread=0.25),
        Link(max_rounds=3, joint="both", rate=1, snr_db=3, decoding_spread=1),
        Link(max_rounds=4, joint="both", snr_db=14).with_parts(decoder=ByRound()),
    ],
    ids=["superposed", "a wide spread", "by round"],
)
def test_a_plain_count_finds_what_the_solver_promises(link):
    best = solve(link, QUICK)
    mean, error = plain_count(best.policy, link)
    assert best.throughput == pytest.approx(mean, abs=4 * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"max_rounds": 4, "joint": "both", "actions": "discrete", "loss_penalty": 2},
        {"fading": "nakagami", "fading_shape": 2, "modulation": "64qam", "joint": "sc"},
        {"correlation": 0.8, "joint": "sc", "max_rounds": 2},
        {"feedback_bits": 2, "max_rounds": 2},
        {"rate": 1, "snr_db": 0, "decoding_spread": 1.5},
    ],
    ids=lambda arguments: ",".join(map(str, arguments.values())),
)
def test_the_environment_pays_what_the_solver_promises(arguments):
    # The SNR is low enough for lost packets to be counted.
    env = gym.make(MULTI_BIT, **{"max_rounds": 3, "snr_db": 8, "decoding_spread": 0.4} | arguments)
    best = solve(env, QUICK)
    run = simulate(best.policy, env, 1_000_000, use_regret=False)
    assert run.throughput == pytest.approx(best.throughput, abs=2 * run.error)
    assert run.outage == pytest.approx(best.outage, rel=0.05)


@pytest.mark.slow_except("1e-320")
@pytest.mark.parametrize("spread", [1e-320, 1e-15, 1e-7, 1e-3])
def test_a_tiny_spread_gives_the_sharp_optimum(spread):
    sharp = Link(max_rounds=2, joint="sc")
    link = sharp.replace(decoding_spread=spread)
    best = solve(link)
    assert best.throughput == pytest.approx(solve(sharp).throughput, abs=1e-4)
    assert evaluate(best.policy, link).throughput == pytest.approx(best.throughput, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_sharp_kernel_gives_the_action_values_of_the_general_rows(seed):
    rng = np.random.default_rng(seed)
    link = Link(
        joint="both",
        rate=rng.uniform(0.5, 6),
        snr_db=rng.uniform(-5, 25),
        loss_penalty=3,
        correlation=0.7 * (seed % 4 == 1),
        modulation="16qam" if seed % 4 == 2 else "gaussian",
    )
    model = CellModel(States.on_grid(link, Grid(9, 1, graded=True, channel_states=3)))
    bellman, h = Bellman(model, action_set(link, rng.random(3))), rng.normal(size=model.states.size)
    for layer in range(1, len(model.states.counters)):
        by_rows = model.action_values(bellman.actions, layer, h)
        np.testing.assert_allclose(bellman.action_values(layer, h), by_rows, atol=1e-12)


@pytest.mark.slow
@pytest.mark.long
def test_a_decoder_that_has_only_a_survival_is_simulated_from_it():
    link = Link(max_rounds=3, joint="both", snr_db=12).with_parts(decoder=ByRound())
    policy = fixed_policy(link, "sc", 0.9)
    (mean, error), run = (
        plain_count(policy, link),
        simulate(policy, link, 200_000, use_regret=False),
    )
    assert run.throughput == pytest.approx(mean, abs=4 * error + 2 * run.error)
    assert (
        abs(evaluate(policy, link.with_parts(decoder=ByRound(7.9))).throughput - mean) < 4 * error
    )
    assert (
        abs(evaluate(policy, Link(max_rounds=3, joint="both", snr_db=12)).throughput - mean) > 0.1
    )


@pytest.mark.parametrize("modulation", ["gaussian", "qpsk", "16qam"])
def test_edges_rise_from_zero_to_the_highest_threshold(modulation):
    for spread in np.geomspace(1e-15, 4, 12):
        link = Link(modulation=modulation, decoding_spread=spread)
        for cells in (1, 7, 200):
            edges = cell_edges(link, Grid(cells, 1, graded=True))
            assert (edges[0], edges[-1]) == (0, 4 + 5 * spread)
            assert np.all(np.diff(edges) > 0)


def test_given_the_snr_a_coarse_grids_td_error_has_no_bias():
    task, count = Task(Link(joint="both", snr_db=10, decoding_spread=0.5)), 50_000
    rng, model = np.random.default_rng(0), CellModel(States.on_grid(task.link, Grid(3, 1)))
    h, lanes = rng.normal(size=model.states.size), Lanes(task, [rng], count)
    lanes.restart()
    rounded, corrected = np.zeros((2, count))
    for _ in range(8):
        before = model.states.locate(*lanes.hidden()[:2])
        _, reward, info = lanes.step(rng.uniform(-1, 1, (count, 2)))
        got = reward + model.read(h, model.states.locate(*lanes.hidden()[:2]))
        rounded += got - model.values_of(Action.of(info), before, h)
        corrected += got - model.values_of(Action.of(info), before, h, info["snr"])
    error = corrected.std() / np.sqrt(count)
    assert abs(corrected.mean()) < 4 * error < abs(rounded.mean()) / 3


@pytest.mark.slow
def test_scoring_by_regret_keeps_its_interval_honest():
    link = Link(max_rounds=3, joint="sc", decoding_spread=1)
    policy = fixed_policy(link, "sc", 0.9)
    score, run = evaluate(policy, link), simulate(policy, link, 400_000)
    assert run.throughput == pytest.approx(score.throughput, abs=2 * run.error + score.error)
    assert run.error < simulate(policy, link, 400_000, use_regret=False).error / 2


@pytest.mark.slow
def test_the_mean_regret_is_what_a_policy_leaves():
    env = gym.make_vec(MULTI_BIT, 1000, max_rounds=2, joint="sc", decoding_spread=0.25)
    env, regrets = harq_gym.RecordRegret(env), []
    env.reset(seed=0)
    for _ in range(110):
        regrets.append(env.step(np.ones((1000, 1), np.float32))[-1]["regret"])
    assert np.mean(regrets[10:]) == pytest.approx(3.5126 - 2.9884, abs=0.01)


def test_exported_rows_are_distributions_and_give_the_grids_optimum():
    link, grid = Link(joint="both", rate=1, snr_db=2, decoding_spread=1), Grid(6, 4)
    mdp, best = harq_gym.export_mdp(link, grid), solve(link, grid)
    for matrix in mdp.transitions:
        np.testing.assert_allclose(matrix.sum(axis=1), 1, atol=1e-14)
    Q = mdp.rewards + np.column_stack([matrix @ best.values for matrix in mdp.transitions])
    np.testing.assert_allclose(Q.max(axis=1), best.reward + best.values, atol=1e-6)


def test_a_limit_on_outage_holds_in_the_environment():
    link = Link(max_rounds=2, decoding_spread=0.25)
    best = solve(link, QUICK, max_outage=0.04)
    assert best.outage <= 0.04
    run = simulate(best.policy, link, 1_000_000, use_regret=False)
    assert run.outage == pytest.approx(best.outage, rel=0.03)


@pytest.mark.slow
def test_the_one_bit_bracket_holds_a_simulation():
    env = gym.make(ONE_BIT, max_rounds=2, joint="sc", decoding_spread=0.25)
    best = solve(env, Grid(32, 40, graded=True))
    run = simulate(best.policy, env, 2_000_000, use_regret=False)
    assert run.throughput == pytest.approx(best.throughput, abs=2 * run.error)
    assert harq_gym.unique_action_policy(env, QUICK).throughput + 0.05 < best.throughput
    assert best.throughput < best.upper_bound < 1.01 * best.throughput


def test_closed_form_beliefs_are_exact_when_the_head_is_always_dropped():
    env = gym.make(ONE_BIT, max_rounds=2, snr_db=5, decoding_spread=1)
    policy = harq_gym.belief_mdp_policy(env, Grid(96, 1))
    assert policy.model_throughput == pytest.approx(policy.throughput, abs=1e-3)


def test_hidden_layers_keep_their_own_rounds_survival():
    link, grid = Link(max_rounds=5).with_parts(decoder=ByRound()), Grid(6, 2)
    hidden = Pomdp(link, grid, action_set(link, np.array([0.3, 0.6])))
    model = CellModel(States.on_grid(link, grid))
    for layer, counters in enumerate(hidden.layers[1:], 1):
        rewards = model.action_values(hidden.actions, layer, np.zeros(model.states.size))
        np.testing.assert_allclose(hidden.rewards[counters], rewards.T, atol=1e-5)


def test_the_filter_weighs_each_ami_by_its_survival():
    tracker = harq_gym.BeliefFilter(Link(snr_db=10, decoding_spread=0.5), cells=128)
    tracker.update("1p", None, False, False)
    reached = np.diff(stats.expon(scale=10).cdf(2**tracker.edges - 1))
    failed = reached * stats.norm(4, 0.5).sf((tracker.edges[1:] + tracker.edges[:-1]) / 2)
    np.testing.assert_allclose(tracker.belief, failed / failed.sum(), atol=1e-12)
    assert tracker.belief[tracker.edges[:-1] > 4].sum() > 0.02


def test_a_decoder_that_the_solver_cannot_state_is_refused():
    @dataclass(frozen=True)
    class Opaque:
        ami_limit, is_solvable = 8.0, False

    with pytest.raises(ValueError, match="decodes by its AMI"):
        harq_gym.export_mdp(Link().with_parts(decoder=Opaque()))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["policy", "regret"])
def test_pictures_show_the_amis_above_the_rate(kind):
    link = Link(max_rounds=2, joint="sc", decoding_spread=0.25)
    figure = harq_gym.compare({"fixed": fixed_policy(link, "sc", 0.97)}, link).plot(kind)
    assert figure.axes[0].get_xlim() == (0, 5.25)
