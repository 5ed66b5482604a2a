"""Where a problem hides part of its state, the best policy may remember the last observation."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import harq_agents
import harq_gym
from harq_gym import Counted, InputError
from harq_gym.protocol.baselines import Restricted
from harq_gym.solvers.general.solving import solve_restricted


class Echo(harq_gym.Problem):
    """A light steps up by 0 or 1, round three values. Naming its last value earns 1."""

    observed = ("light",)

    def __init__(self, chance=0.3):
        self.state = {"light": Counted(0, 2), "before": Counted(0, 2)}
        self.actions = {"guess": Counted(0, 2)}
        self.noise = {"steps": stats.bernoulli(chance)}

    def step(self, state, action, noise):
        is_right = action.guess == state.before
        state.before = state.light
        state.light = (state.light + noise.steps) % 3
        return is_right, action.guess != state.light


@pytest.mark.slow
def test_a_memory_of_one_observation_finds_what_is_hidden():
    best = harq_gym.solve(Echo())
    assert best.reward == pytest.approx(1)  # without memory it is 0.7
    stored = pickle.loads(pickle.dumps(best.policy))
    on_another_link = harq_gym.evaluate(stored, Echo(chance=0.6))
    assert on_another_link.exact and on_another_link.reward == pytest.approx(1)
    assert harq_gym.simulate(stored, Echo(), 20_000).reward == 1


def test_the_policy_keeps_its_memory_and_gets_over_an_untold_reset(tmp_path):
    policy = harq_gym.solve(Echo()).policy
    # From 2 to 1 the light never goes, so there the policy guesses as one without memory would.
    guesses = [policy.predict(np.float32([light / 2]))[0] for light in (0, 1, 2, 1)]
    assert guesses == [0, 0, 1, 1]
    assert policy.predict(np.float32([1]), episode_start=True)[0] == 2
    with pytest.raises(InputError, match="remembers earlier steps"):
        harq_agents.export(policy, tmp_path / "table.csv", Echo())


class NarrowPeak(harq_gym.Problem):
    """The search climbs the broad hill at 0.8, and only the baseline knows of the peak."""

    observed = ("shown",)

    def __init__(self):
        self.state = {"shown": Counted(0, 1), "hidden": Counted(0, 1)}
        self.actions = {"p": harq_gym.Continuous(0, 1)}

    def step(self, state, action, noise):
        return 1 - (action.p - 0.8) ** 2 + (abs(action.p - 0.3123) < 1e-5), 0

    def baselines(self):
        return {"on the peak": Restricted([], {"p": 0.3123})}


@pytest.mark.slow
def test_a_baseline_that_beats_a_local_optimum_takes_its_place():
    best = harq_gym.solve(NarrowPeak())
    on_the_peak = 2 - (0.8 - 0.3123) ** 2
    assert best.reward == pytest.approx(on_the_peak)
    assert harq_gym.simulate(best.policy, NarrowPeak(), 10_000).reward == pytest.approx(on_the_peak)


@pytest.mark.slow
@pytest.mark.long
def test_on_ack_nack_a_memory_saves_energy_and_a_count_agrees():
    env = gym.make("MultiPacketHARQDeadlineOneBit-v0", deadline=3)
    best = harq_gym.solve(env)
    by_ages = solve_restricted(env.unwrapped.definition, Restricted(["queued"])).figures
    count = harq_gym.simulate(best.policy, env, 2_000_000)
    assert count.interval[0] > by_ages.reward + by_ages.errors["reward"]
    assert count.reward == pytest.approx(best.reward, abs=2 * count.error)
