import json

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym.scoring import evaluation, reference
from harq_gym.solvers import verifying
from harq_gym.solvers.planner import measuring
from harq_train.cli import main

MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
IDEAL = {"modulation": "16qam", "rate": 2.5, "snr_db": 12, "max_rounds": 2}
CODED = IDEAL | {"code": "ldpc", "blocklength": 20}


@pytest.fixture(autouse=True)
def short_counts(monkeypatch):
    monkeypatch.setattr(measuring, "BLOCKS", 3000)
    monkeypatch.setattr(verifying, "_LARGE_ERROR", 1.0)  # so few blocks leave a large one
    monkeypatch.setattr(evaluation, "_SLOW_FALLBACK_STEPS", 3000)
    yield
    reference.reference_for.cache_clear()
    reference._score_of.cache_clear()


@pytest.fixture
def trace(tmp_path):
    (path := tmp_path / "trace.csv").write_text("snr_db\n-20\n30\n30\n-20\n")
    return str(path)


def run(capsys, command, *more, **link):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in link.items()]
    assert main([*command.split(), *map(str, more), *flags]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("env_id", [MULTI_BIT, ONE_BIT])
def test_the_bits_meet_the_snr_of_a_trace(env_id, trace):
    env = gym.make(env_id, **CODED | {"snr_db": None}, snr_trace=trace, fading="none")
    env.reset(seed=0)
    assert [env.step(np.ones(1, np.float32))[1] for _ in range(8)] == [0, 2.5, 2.5, 0] * 2


def test_a_spread_earns_the_mean_of_its_steady_links():
    def score(steps, **changes):
        link = harq_gym.Link(**CODED | changes)
        return harq_gym.simulate(harq_gym.conventional_policy(link), link, steps)

    nodes, weights = np.polynomial.legendre.leggauss(4)
    steady = [score(16_000, snr_db=15 + 10 * node).throughput for node in nodes]
    spread = score(64_000, snr_db=15, snr_spread_db=10)
    assert spread.throughput == pytest.approx(weights @ steady / 2, abs=0.025)
    assert spread.throughput < score(16_000, snr_db=15).throughput - 0.1


@pytest.mark.slow_except("max_rounds")
@pytest.mark.parametrize("name", ["snr_spread_db", "snr_trace", "max_rounds"])
def test_a_link_that_cannot_be_planned_is_still_scored(name, trace, capsys, tmp_path):
    link = CODED | {name: {"snr_spread_db": 3, "snr_trace": trace, "max_rounds": 17}[name]}
    env = gym.make(MULTI_BIT, **link)
    with pytest.raises(harq_gym.InputError, match=name):
        harq_gym.solve(env)
    score = harq_gym.evaluate(harq_gym.fixed_policy(env, "ts", 0.5), env)
    assert score.gap_closed is None and name in str(score)

    card = json.loads(run(capsys, "evaluate ts:0.5 --json", **link))
    assert card["best"] is None and card["policies"][0]["throughput"] == score.throughput
    table = run(capsys, "sweep --out", tmp_path, **link)
    assert "no gap to close" in table and name in table


def test_a_comparison_without_a_planner_is_drawn():
    link = harq_gym.Link(**CODED, snr_spread_db=3)
    table = harq_gym.compare({}, link)
    assert [row["policy"] for row in table.rows] == ["conventional"]
    assert table.plot("policy").axes


@pytest.mark.slow
def test_a_sweep_finds_the_ideal_links_optimum_at_each_snr(capsys):
    swept = json.loads(run(capsys, "sweep ideal-link --json", **CODED | {"snr_db": 4}))["rows"][1]
    link = harq_gym.Link(**CODED | {"snr_db": 4})
    there, at_12 = (
        harq_gym.optimal_policy(harq_gym.Link(**IDEAL | {"snr_db": x})) for x in (4, 12)
    )
    assert swept["throughput"] == harq_gym.evaluate(there, link).throughput
    assert swept["throughput"] != harq_gym.evaluate(at_12, link).throughput


@pytest.mark.slow
def test_the_ideal_links_optimum_loses_to_a_soft_thresholds_own():
    link = harq_gym.Link(**IDEAL, decoding_spread=0.3)
    score = harq_gym.evaluate(harq_gym.ideal_link_policy(link), link)
    assert score.exact and score.throughput < harq_gym.solve(link).throughput - 0.01
    with pytest.raises(harq_gym.InputError, match="add code or decoding_spread"):
        harq_gym.ideal_link_policy(harq_gym.Link(**IDEAL))


@pytest.mark.slow
def test_solve_on_the_command_line_says_that_nothing_is_exact(capsys):
    text = " ".join(run(capsys, "solve", **CODED | {"snr_db": 4}).split())
    assert "predictions" in text and "simulated" in text and "Discretisation" not in text


@pytest.mark.slow
def test_a_limit_holds_on_real_bits_where_the_fitted_model_is_off():
    link = harq_gym.Link(**CODED)
    free = harq_gym.solve(link)
    conventional = harq_gym.simulate(harq_gym.conventional_policy(link), link, 50_000, seed=5)
    limit = (free.outage + conventional.outage) / 2
    best = harq_gym.solve(link, max_outage=limit)
    counted = harq_gym.simulate(best.policy, link, 400_000, seed=6)
    assert counted.throughput > conventional.throughput + conventional.error
    assert counted.outage <= limit
    assert best.outage_interval[0] < counted.outage_interval[1]
    assert counted.outage_interval[0] < best.outage_interval[1]
