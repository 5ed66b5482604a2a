import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import harq_agents
import harq_gym
from harq_agents import run_folder
from harq_agents.model_based.estimate import estimate_snrs
from harq_agents.model_based.readings import Readings, read_blocks
from harq_gym.envs import Lanes, Task

MULTI_BIT = "MultiPacketHARQ-v0"
WHOLE_DECIBELS = np.repeat([-2, 3, 7, 12, 13, 19], [1, 2, 4, 3, 5, 2])


def random_blocks(lanes=100, blocks=40, **arguments):
    """What random actions show, and the SNRs that the simulator really drew."""
    task, rng = Task.from_arguments(MULTI_BIT, **arguments), np.random.default_rng(0)
    link, rows = Lanes(task, [np.random.default_rng(1)], lanes), []
    obs = link.restart()
    for _ in range(blocks):
        actions = rng.uniform(-1, 1, (lanes, *task.encoding.shape)).astype(np.float32)
        after, rewards, info = link.step(actions)
        rows.append((obs, actions, rewards.astype(np.float32), after, info["snr"]))
        obs = after
    *seen, snrs = map(np.concatenate, zip(*rows, strict=True))
    return read_blocks(task, *seen), snrs


def trained(out, link, **overrides):
    arguments = {"seed": 0, "out": out, "overrides": overrides, "curve_points": 0}
    return harq_agents.train("model-based", MULTI_BIT, {"max_rounds": 2} | link, **arguments)


@pytest.mark.parametrize(
    "link",
    [
        {"max_rounds": 2, "joint": "ts", "snr_db": 10},
        {"max_rounds": 4, "joint": "both", "snr_db": 12, "loss_penalty": 4},
        {"max_rounds": 3, "joint": "both", "modulation": "16qam", "rate": 5, "actions": "scores"},
    ],
)
def test_each_block_s_true_snr_lies_in_its_reading(link):
    (low, high), snrs = random_blocks(**link)
    assert np.all((low[:, 0] <= snrs) & (snrs <= high[:, 0]))
    assert np.mean(high < 1.001 * low) > 0.5
    assert np.all((low > 0) | (high < np.inf) | (link.get("modulation") is not None))


@pytest.mark.parametrize("spread", [0, 1.0])
def test_the_estimate_sees_through_censoring(spread):
    link = {"max_rounds": 2, "joint": "both", "snr_db": 14, "decoding_spread": spread}
    readings, snrs = random_blocks(blocks=100, fading="nakagami", fading_shape=2, **link)
    at, law = np.geomspace(1, 150, 50), stats.gamma(2, scale=10**1.4 / 2)
    assert np.abs(estimate_snrs(readings).law().cdf(at) - law.cdf(at)).max() < 0.015
    read_off = snrs[readings.high[:, 0] < 1.001 * readings.low[:, 0]]
    assert np.abs(stats.ecdf(read_off).cdf.evaluate(at) - law.cdf(at)).max() > 0.05


def test_on_repeated_values_the_estimate_is_scipy_s_kaplan_meier():
    rng = np.random.default_rng(0)
    snrs, reach = 10 ** (rng.choice(WHOLE_DECIBELS, 400) / 10), 10 ** rng.uniform(0.5, 2.5, 400)
    hidden, seen = snrs > reach, np.minimum(snrs, reach)
    readings = Readings(seen[:, None], np.where(hidden, np.inf, seen + 1e-9)[:, None])
    law = estimate_snrs(readings).law()
    peer = stats.ecdf(stats.CensoredData.right_censored(seen, hidden)).cdf
    values = np.unique(snrs)
    for at in (values[:-1], 0.99 * values):
        np.testing.assert_allclose(law.cdf(at), peer.evaluate(at), atol=1e-4)


@pytest.mark.slow_except("link0")
@pytest.mark.parametrize(
    "link",
    [
        {"joint": "sc", "snr_db": 13},
        {"fading": "rician", "fading_shape": 4, "snr_db": 11, "loss_penalty": 1},
        {"joint": "sc", "decoding_spread": 0.25},
        {"joint": "sc", "snr_file": "log.txt"},
    ],
)
def test_it_closes_99_percent_in_its_2000_blocks(link, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("log.txt", np.random.default_rng(0).normal(14, 5, 1000).round())
    agent = trained(tmp_path / "run", link)
    assert agent.record["steps"] == 2000
    assert harq_gym.evaluate(agent, gym.make(MULTI_BIT, **agent.env_kwargs)).gap_closed > 0.99


def test_two_links_that_send_the_same_blocks_teach_it_the_same(tmp_path, same_weights):
    """Every block decodes at once on both, so nothing that it may look at tells them apart."""
    one, other = (
        trained(tmp_path / str(db), {"snr_db": db, "fading": "none"}, steps=100) for db in (15, 40)
    )
    assert same_weights(one.model, other.model)
    assert one.model.policy.estimate.law().cdf(np.array([14.9])) < 0.05  # all it knows: C(snr) > R


def test_a_slim_copy_acts_alike(tmp_path):
    agent = trained(tmp_path / "run", {}, steps=100)
    run_folder.slim_copy(tmp_path / "run", tmp_path / "slim")
    obs = np.array([[0.5, 0, ami, 0] for ami in np.linspace(0, 1, 20)], np.float32)
    actions = harq_agents.load(tmp_path / "slim").predict(obs)[0]
    assert np.array_equal(actions, agent.predict(obs)[0]) and len(np.unique(actions, axis=0)) > 2


@pytest.mark.parametrize(
    "link",
    [
        {"correlation": 0.5},
        {"snr_spread_db": 3},
        {"show_snr": True},
        {"feedback_bits": 4},
        {"code": "ldpc", "modulation": "64qam"},
        {"snr_trace": "log.txt"},
    ],
)
def test_a_link_outside_its_model_is_refused_by_name(link, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("log.txt", WHOLE_DECIBELS)
    with pytest.raises(harq_gym.InputError, match=f"model-based cannot take {next(iter(link))}"):
        trained(tmp_path / "run", link)
    assert not (tmp_path / "run").exists()
