"""A solution whose figures come from a count says how far off its outage may be."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from harq_gym import Link, solve
from harq_gym.interop import task_of
from harq_gym.mdp.counting import count
from harq_gym.solvers.counted import with_counted_figures
from harq_gym.solvers.tuning.trial import safest_policy

RATE = "MultiPacketHARQRate-v0"
ONE_SHOT = {"rates": [2], "max_rounds": 1, "joint": "none"}


def test_the_interval_of_a_counted_outage_is_binomial_and_survives_a_pickle():
    solved = solve(Link(snr_db=15, **ONE_SHOT))
    assert solved.outage_interval is None
    counted = pickle.loads(pickle.dumps(with_counted_figures(solved, 200_000)))
    low, high = counted.outage_interval
    outage = 1 - np.exp(-3 / 10**1.5)
    assert low < outage < high
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(outage * (1 - outage) / 200_000), rel=0.1)


def test_replays_of_a_log_do_not_narrow_the_interval():
    log_db = np.where(np.random.default_rng(0).random(400) < 0.1, 0.0, 20.0)
    task = task_of(gym.make(RATE, snr_trace=log_db, fading="none", **ONE_SHOT))
    low, high = count(safest_policy(task), task, 50_000).outage_interval
    assert low < 0.1 < high
    assert high - low > 3 * np.sqrt(0.1 * 0.9 / 200)
