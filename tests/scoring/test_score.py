"""What `evaluate` takes, and what its score prints."""

import pickle

import gymnasium as gym
import pytest

import harq_gym
from harq_gym.envs import MULTI_BIT, ONE_BIT, RATE
from harq_gym.scoring import reference


def test_evaluate_counts_the_steps_and_the_seed_that_it_is_given():
    env = gym.make(RATE, rates=[2, 4])
    olla = harq_gym.olla_policy(env)
    score = harq_gym.evaluate(olla, env, steps=8000, seed=3)
    assert score == harq_gym.simulate(olla, env, 8000, seed=3)
    assert score != harq_gym.evaluate(olla, env, steps=8000, seed=4)
    with pytest.raises(harq_gym.InputError, match="steps"):
        harq_gym.evaluate(olla, env, steps=0)


def test_steps_do_not_keep_evaluate_from_solving():
    link = harq_gym.Link(max_rounds=2)
    assert harq_gym.evaluate(harq_gym.conventional_policy(link), link, steps=100).exact


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (ONE_BIT, {}),
        (MULTI_BIT, {"feedback_bits": 2}),
        (MULTI_BIT, {"decoding_spread": 0.25}),
        (MULTI_BIT, {"snr_spread_db": 5}),
        (MULTI_BIT, {"max_rounds": 16}),
        (RATE, {"doppler": 0.02}),
        (RATE, {"doppler": 0.02, "joint": "none"}),
    ],
    ids=str,
)
def test_printing_starts_no_long_solve(env_id, arguments, monkeypatch):
    env = gym.make(env_id, **arguments)
    policy = harq_gym.olla_policy(env) if env_id == RATE else harq_gym.conventional_policy(env)
    score = harq_gym.simulate(policy, env, 64_000, use_regret=False)
    monkeypatch.setattr(reference.Reference, "best", property(lambda _: pytest.fail("it solved")))
    assert f"throughput {score.throughput:.4f}" in str(score)


def test_a_score_prints_its_gap_closed_if_that_is_quick_to_find_or_was_asked_for():
    env = gym.make(MULTI_BIT, max_rounds=2)
    assert "gap closed 100.0%" in str(harq_gym.evaluate(harq_gym.optimal_policy(env), env))
    env = gym.make(MULTI_BIT, max_rounds=2, feedback_bits=1)
    score = harq_gym.evaluate(harq_gym.optimal_policy(env), env)
    assert ".gap_closed" in str(score)
    assert f"gap closed {score.gap_closed:.1%}" in str(score)
    assert pickle.loads(pickle.dumps(score)) == score
