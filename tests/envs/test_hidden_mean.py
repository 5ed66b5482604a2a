"""What the environments and the adaptive policy must not know of the mean SNR."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

import harq_gym
from harq_gym.envs import MULTI_BIT

SPREAD = {"max_rounds": 2, "correlation": 0.8, "snr_db": 12, "snr_spread_db": 6}
TRACE = {"snr_trace": np.linspace(25, 0, 100), "trace_hold": 50, "fading": "none"}


@pytest.mark.parametrize("options", [None, {"snr_db": 5}])
def test_the_last_snr_is_shown_by_the_links_snr_db_whatever_the_lanes_mean(options):
    env = gym.make_vec(MULTI_BIT, 64, **SPREAD)
    env.reset(seed=0, options=options)
    obs, *_, info = env.step(np.ones((64, 1)))
    np.testing.assert_allclose(obs[:, 4], 1 - np.exp(-info["snr"] / 10**1.2), atol=1e-7)
    last_snr = env.reset(options=options)[0][:, 4], env.unwrapped.hidden().last_snr
    np.testing.assert_allclose(last_snr[0], 1 - np.exp(-last_snr[1] / 10**1.2), atol=1e-7)


@pytest.mark.slow
def test_a_policy_is_scored_over_a_spread_on_what_it_really_sees():
    env = gym.make(MULTI_BIT, **SPREAD)

    class DropsAfterAWeakBlock:
        def predict(self, obs, **_):
            return np.where(obs[:, 4:] < 0.4, -1.0, 1.0), None

    score = harq_gym.evaluate(DropsAfterAWeakBlock(), env, harq_gym.Grid(24, 1, True, 48))
    run = harq_gym.simulate(DropsAfterAWeakBlock(), env, 2_000_000)
    assert score.exact and score.throughput == pytest.approx(
        run.throughput, abs=2 * run.error + 0.01
    )


@pytest.mark.slow
def test_the_adaptive_policy_of_a_steady_link_is_the_same_at_any_snr_db():
    env = gym.make_vec(MULTI_BIT, 8, max_rounds=2, snr_db=9)
    policies = [harq_gym.adaptive_policy(harq_gym.Link(max_rounds=2, snr_db=db)) for db in (9, 25)]
    obs, states = env.reset(seed=0)[0], [None, None]
    for _ in range(4):
        actions, states = zip(
            *(p.predict(obs, s) for p, s in zip(policies, states, strict=True)), strict=True
        )
        np.testing.assert_allclose(*actions, atol=1e-5)
        obs = env.step(actions[0])[0]
    assert np.ptp(actions[0]) > 0


@pytest.mark.parametrize(("start", "mean_db"), [("first", 25), ("random", 12.5)])
def test_environments_that_are_seeded_one_by_one_can_start_apart_on_a_trace(start, mean_db):
    envs = make_vec_env(MULTI_BIT, 100, seed=0, env_kwargs=TRACE | {"trace_start": start})
    envs.reset()
    snrs_db = 10 * np.log10([info["snr"] for info in envs.step(np.ones((100, 1)))[3]])
    assert snrs_db.mean() == pytest.approx(mean_db, abs=4 * snrs_db.std() / 10 + 1e-6)
    assert (np.ptp(snrs_db) > 20) == (start == "random")


def test_a_random_start_follows_the_seed_in_a_vector_as_in_a_single_environment():
    arguments = TRACE | {"trace_start": "random"}
    vector, single = gym.make_vec(MULTI_BIT, 2, **arguments), gym.make(MULTI_BIT, **arguments)
    vector.reset(seed=[3, 4])
    single.reset(seed=4)
    snrs = vector.step(np.ones((2, 1)))[4]["snr"]
    assert snrs[0] != snrs[1] == pickle.loads(pickle.dumps(single)).step([1.0])[4]["snr"]
    with pytest.raises(harq_gym.InputError, match=r"trace_start.*needs"):
        harq_gym.Link(trace_start="random")


def test_the_spec_of_an_environment_on_an_array_is_json():
    spec = gym.make(MULTI_BIT, **TRACE).spec
    assert json.loads(spec.to_json())["kwargs"]["snr_trace"] == TRACE["snr_trace"].tolist()
