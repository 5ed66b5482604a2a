"""Links beyond the paper: the solver against reference values and against the environment."""

import gymnasium as gym
import numpy as np
import pytest

from harq_gym import Link, conventional_policy, evaluate, fixed_policy, simulate, solve
from harq_gym.mdp.saturation import saturates

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"


@pytest.fixture(scope="module")
def whole_db_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("snr") / "drive.npy"
    np.save(path, np.round(np.random.default_rng(0).normal(13, 7, 5000)))
    return str(path)


@pytest.fixture(
    params=[
        {"loss_penalty": 4},
        {"fading": "nakagami", "fading_shape": 0.7, "joint": "sc"},
        {"fading": "rician", "fading_shape": 5, "snr_db": 12, "max_rounds": 3},
        {"snr_file": True, "joint": "sc"},
        {"snr_file": True, "modulation": "64qam", "loss_penalty": 1},
        {"modulation": "16qam"},
        {"modulation": "qpsk", "rate": 1.5, "snr_db": 5, "joint": "sc", "max_rounds": 3},
        {"correlation": 0.9, "joint": "sc", "modulation": "256qam"},
        {"correlation": 0.9, "max_rounds": 3},
    ],
    ids=lambda link: ",".join(map(str, link.values())),
)
def link(request, whole_db_file):
    measured = {"snr_file": whole_db_file} if "snr_file" in request.param else {}
    return {"max_rounds": 2, **request.param, **measured}


@pytest.mark.slow
@pytest.mark.long_cases("0.9,3")
def test_the_environment_pays_what_the_solver_promises(link):
    best = solve(gym.make(MULTI_BIT, **link))
    blocks = 2_000_000 if "snr_file" in link else 6_000_000  # a refined policy is slower to ask
    run = simulate(best.policy, Link(**link), blocks, use_regret=False)
    assert best.error < 4e-3
    assert run.throughput == pytest.approx(best.throughput, abs=0.005)
    assert run.outage == pytest.approx(best.outage, rel=0.03)


@pytest.mark.slow_except("4", "True,sc")
@pytest.mark.long_cases("True,64qam,1")
def test_one_bit_evaluation_agrees_with_simulation(link):
    env = gym.make(ONE_BIT, **link)
    joint = link.get("joint", "ts")
    policy = fixed_policy(env, joint, 0.97 if joint == "sc" else 0.4)
    score, run = evaluate(policy, env), simulate(policy, env, 2_000_000, use_regret=False)
    assert score.exact != saturates(env.unwrapped.link)  # where no grid is trusted, it counts
    assert score.throughput == pytest.approx(run.throughput, abs=2 * run.error + score.error)


@pytest.mark.parametrize(
    ("fading", "shape", "optimum"), [("nakagami", 2, 3.5002), ("rician", 5, 3.7412)]
)
def test_fading_laws_give_the_reference_values(fading, shape, optimum):
    link = Link(max_rounds=2, snr_db=14, fading=fading, fading_shape=shape)
    assert solve(link).throughput == pytest.approx(optimum, abs=2e-4)


def test_a_vanishing_correlation_gives_the_independent_optimum():
    assert Link(correlation=0) == Link()
    faint = solve(Link(max_rounds=2, correlation=1e-6))
    assert faint.throughput == pytest.approx(3.4056, abs=3e-4)


@pytest.mark.slow
def test_reaching_the_rate_exactly_does_not_decode(tmp_path):
    np.save(path := tmp_path / "flat.npy", [0.0])  # C = 1 in every block
    link = Link(snr_file=path, rate=1, max_rounds=2)
    policy = conventional_policy(link)
    assert evaluate(policy, link).throughput == pytest.approx(0.5)
    assert simulate(policy, link, 12_800, use_regret=False).throughput == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [MULTI_BIT, ONE_BIT])
def test_shares_that_only_approach_the_rate_never_decode(env_id):
    env = gym.make(env_id, modulation="16qam", max_rounds=2)  # 4 p + 4 (1-p) is never above R = 4
    assert evaluate(fixed_policy(env, "ts", 0.4), env).throughput == 0
    env = gym.make(env_id, modulation="16qam", max_rounds=3, snr_db=22)
    policy = fixed_policy(env, "ts", 0.4)
    run = simulate(policy, env, use_regret=False)
    assert evaluate(policy, env).throughput == pytest.approx(run.throughput, abs=2 * run.error)


def test_a_penalty_trades_throughput_for_outage():
    best = solve(Link(max_rounds=2, loss_penalty=4))
    assert best.throughput == pytest.approx(3.333, abs=2e-3)
    assert best.outage == pytest.approx(0.0396, abs=5e-4)
    assert best.reward == pytest.approx(best.throughput * (1 - best.outage / (1 - best.outage)))


def test_max_outage_finds_the_penalty_that_meets_it():
    link = Link(max_rounds=2)
    best = solve(link, max_outage=0.04)
    assert 0.0395 < best.outage <= 0.04
    assert best.throughput == pytest.approx(3.335, abs=1e-3)
    assert best.throughput < best.upper_bound < best.throughput + 1e-3
    assert solve(link.replace(loss_penalty=best.loss_penalty)).outage == best.outage
    assert evaluate(best.policy, link).outage == pytest.approx(best.outage, abs=2e-4)
    assert solve(link, max_outage=0.5).loss_penalty == 0


@pytest.mark.parametrize("limit", [0, 0.016])
def test_an_outage_below_conventional_harqs_is_refused_with_the_lowest(limit):
    with pytest.raises(ValueError, match=r"lowest outage on this link is 0\.0161"):
        solve(Link(max_rounds=2), max_outage=limit)
