"""A throughput that drifts is counted until it has settled, or is refused."""

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym.envs import RATE
from harq_gym.scoring.evaluation import quick_estimate

RATES = np.arange(1, 101) / 10


class Climbs:
    """Takes the next higher rate every so many blocks, up to that of the index `top`."""

    def __init__(self, every, top):
        self.every = every
        self.top = top

    def predict(self, obs, state=None, **_):
        clock = np.zeros(len(obs), int) if state is None else state + 1
        return np.minimum(clock // self.every, self.top), clock


def earns(rate):
    """What one round delivers under Rayleigh fading at 70 dB."""
    return rate * np.exp(-(2**rate - 1) / 1e7)


def endless():
    link = {"rates": RATES, "joint": "none", "max_rounds": 1, "snr_db": 70}
    return gym.make(RATE, **link, max_episode_steps=-1)


def test_a_slow_learner_is_counted_once_it_has_learned():
    run = harq_gym.simulate(Climbs(every=30, top=29), endless(), 32_000)
    assert run.throughput == pytest.approx(earns(RATES[29]), abs=run.error)
    assert run.error < 0.001


def test_a_throughput_that_never_settles_is_refused():
    with pytest.raises(harq_gym.InputError, match=r"still drifting.*raise steps"):
        harq_gym.simulate(Climbs(every=100, top=99), endless(), 12_800)


@pytest.mark.slow
def test_more_steps_are_a_way_out():
    run = harq_gym.simulate(Climbs(every=100, top=99), endless(), 64_000)
    assert run.throughput == pytest.approx(earns(RATES[99]), abs=1.5 * run.error)


def test_a_learning_curve_then_takes_the_first_thousand_blocks():
    point = quick_estimate(Climbs(every=10, top=99), endless())
    assert point.episode_length == 1000
    assert point.throughput == pytest.approx(earns(RATES).mean(), abs=0.002)
