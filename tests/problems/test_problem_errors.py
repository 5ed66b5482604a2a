"""What a `step` may use, and the errors that name what it may not."""

import math
import random
from enum import IntEnum

import numpy as np
import pytest
from scipy import stats

import harq_gym
from harq_gym import Continuous, Counted, InputError
from harq_gym.problems import AgeOfInformation, PaperLink

GAIN = 1.0


def problem_with(step, **attributes):
    usual = {
        "state": {"tries": Counted(0, 3), "ami": Continuous(0, 1)},
        "actions": {"send": Counted(0, 1)},
        "noise": {"snr": stats.expon()},
    }
    return type("Mine", (harq_gym.Problem,), usual | attributes | {"step": step})()


def leaves_its_range(self, state, action, noise):
    state.ami += noise.snr
    return 0, 0


def leaves_it_rarely(self, state, action, noise):
    state.ami = noise.snr / 15
    return 0, 0


def sets_nan(self, state, action, noise):
    state.ami = np.sqrt(0.9 - noise.snr)
    return 0, 0


def returns_nan(self, state, action, noise):
    return 0, np.log(13 - noise.snr)


def makes_a_fraction(self, state, action, noise):
    state.tries = 0.5
    return 0, 0


def misspells(self, state, action, noise):
    state.amis = 0
    return 0, 0


def returns_too_little(self, state, action, noise):
    return 1.0


def indexes_too_far(self, state, action, noise):
    return self.table[int(noise.snr / 7)], 0


def draws_by_itself(self, state, action, noise):
    return random.random(), 0


def calls_scipy(self, state, action, noise):
    return stats.norm.cdf(noise.snr), 0


def remembers(self, state, action, noise):
    self.count += 1
    return self.count, 0


@pytest.mark.parametrize(
    "step, message",
    [
        (leaves_its_range, r"state\.ami left its range of 0 to 1.* at state\(tries=0, ami="),
        (leaves_it_rarely, r"state\.ami left its range.*noise\(snr="),
        (sets_nan, r"step set state\.ami to .*nan"),
        (returns_nan, "step returned the cost .*nan"),
        (makes_a_fraction, r"state\.tries is Counted, but step set it to 0\.5"),
        (misspells, "the state has no variable 'amis'"),
        (returns_too_little, "return reward, cost, but it returned 1.0"),
        (indexes_too_far, "step raised IndexError"),
        (draws_by_itself, "take all chance from `noise`"),
        (calls_scipy, r"step cannot be compiled: .*'norm' of scipy.stats.*test_problem_errors\.py"),
        (remembers, "step cannot be compiled"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.slow_except(
    "leaves_its_range-", "leaves_it_rarely-", "sets_nan-", "misspells-", "calls_scipy-"
)
def test_a_faulty_step_gets_an_error_that_names_the_cause(step, message):
    with pytest.raises(InputError, match=message):
        harq_gym.solve(problem_with(step, table=[1, 2], count=0))


def test_an_environment_names_the_cause_too():
    env = problem_with(leaves_it_rarely).make_env(lanes=4096)
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"state\.ami left its range"):
        for _ in range(10_000):
            env.step(np.zeros(4096, int))


def earns_nothing(self, state, action, noise):
    return 0, 0


@pytest.mark.parametrize(
    "declared, message",
    [
        ({"state": {"ami": (0, 1)}}, r"state\['ami'\] must be a Counted or a Continuous"),
        ({"state": {"ami": Continuous(0, math.inf)}}, r"high end of state\['ami'\]"),
        ({"state": {"k": Counted(0, 2, start=3)}}, r"start of state\['k'\]"),
        ({"state": {"my ami": Counted(0, 2)}}, "cannot be an attribute"),
        ({"actions": {"k": Counted(0, 2.5)}}, r"high end of actions\['k'\] must be an integer"),
        ({"noise": {"snr": stats.expon(scale=-1)}}, r"noise\['snr'\] must be one scipy"),
        ({"noise": {"snr": 3}}, r"noise\['snr'\] must be one scipy"),
        ({"observed": ["snr"]}, "observed must be a list"),
        ({"observed": "ami"}, "observed must be a list"),
    ],
)
def test_a_faulty_declaration_is_refused(declared, message):
    with pytest.raises(InputError, match=message):
        problem_with(earns_nothing, **declared).make_env()


def test_too_many_states_are_refused_before_any_is_made():
    state = {name: Counted(0, 999_999) for name in ("a", "b", "c", "d")}
    problem = problem_with(earns_nothing, state=state)
    with pytest.raises(InputError, match=r"the limit is 2,000,000.* a 1,000,000, b 1,000,000"):
        harq_gym.solve(problem)
    assert harq_gym.evaluate(lambda obs: 0, problem, steps=100).method == "simulated"


def test_a_limit_that_no_policy_keeps_is_refused():
    def costs(self, state, action, noise):
        return action.send, 0.25 + action.send

    with pytest.raises(InputError, match=r"max_cost=0\.2 is out of reach.* 0\.25"):
        harq_gym.solve(problem_with(costs, noise={}), max_cost=0.2)


def test_a_mean_that_depends_on_the_start_is_refused():
    def may_break(self, state, action, noise):
        state.broken = state.broken or action.send
        return 1 - state.broken, 0

    problem = problem_with(may_break, state={"broken": Counted(0, 1)}, noise={})
    with pytest.raises(
        InputError, match=r"depends on the start: it is 0 once state\.broken stays at 1"
    ):
        harq_gym.solve(problem)


def test_two_inputs_that_both_make_the_outcome_jump_are_refused():
    def two_thresholds(self, state, action, noise):
        return (noise.snr > 1) + (noise.luck < 0.01), 0

    problem = problem_with(two_thresholds, noise={"snr": stats.expon(), "luck": stats.uniform()})
    with pytest.raises(InputError, match=r"jumps in noise\.snr and in noise\.luck"):
        harq_gym.solve(problem)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: harq_gym.solve(PaperLink), "call it"),
        (lambda: harq_gym.solve(AgeOfInformation(), harq_gym.PAPER_GRID), "grid is for a link"),
        (lambda: harq_gym.solve(AgeOfInformation(), max_outage=0.1), "limit it by max_cost"),
        (lambda: harq_gym.solve(AgeOfInformation(), max_cost=math.nan), "max_cost must be"),
        (lambda: harq_gym.solve(harq_gym.Link(), max_cost=1), "by max_outage"),
    ],
)
def test_an_argument_that_does_not_fit_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def scaled(value):
    return GAIN * value


@pytest.mark.slow
def test_a_changed_step_never_meets_an_old_solution(monkeypatch):
    def step(self, state, action, noise):
        return scaled(self.pay[action.send]), 0

    problem = problem_with(step, state={"k": Counted(0, 0)}, noise={}, pay=[1.0, 2.0])
    assert harq_gym.solve(problem).reward == pytest.approx(2)
    problem.pay[0] = 3.0
    assert harq_gym.solve(problem).reward == pytest.approx(3)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert harq_gym.solve(problem).reward == pytest.approx(6)
    monkeypatch.setitem(globals(), "scaled", lambda value: value + 1)
    assert harq_gym.solve(problem).reward == pytest.approx(4)
    type(problem).step = lambda self, state, action, noise: (7, 0)
    assert harq_gym.solve(problem).reward == pytest.approx(7)


class Send(IntEnum):
    NO = 0
    YES = 1


class Ordinary(AgeOfInformation):
    """Python as a student would write it."""

    def __init__(self):
        super().__init__([0.5])
        self.unit = "dB"
        self.prices = {"idle": 0.0, "send": 2.0}
        self.limit = None

    @property
    def bonus(self):
        return len(self.fails) / 4

    def price(self, sends, times=1):
        return times * self.prices["send"] if sends else self.prices["idle"]

    def step(self, state, action, noise):
        reward, cost = super().step(state, action, noise)
        if self.unit == "dB" and self.limit is None and action.send == Send.YES:
            reward += self.bonus
        return reward, self.price(cost > 0, times=2)


@pytest.mark.slow
def test_a_step_may_be_ordinary_python():
    score = harq_gym.evaluate(lambda obs: 1, Ordinary())
    assert score.reward == pytest.approx(-2 + 0.25, abs=1e-4)
    assert score.cost == pytest.approx(4)
