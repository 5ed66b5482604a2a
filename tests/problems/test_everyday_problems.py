"""Small problems as users write them, each against a closed form or a linear program."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, stats

import harq_gym
from harq_gym import Continuous, Counted, InputError


def problem_with(step, **attributes):
    usual = {"state": {"k": Counted(0, 0)}, "actions": {"send": Counted(0, 1)}}
    return type("Mine", (harq_gym.Problem,), usual | attributes | {"step": step})()


def assert_solved(problem, truth, **options):
    best = harq_gym.solve(problem, **options)
    assert str(best.kind) == "optimal"
    assert abs(best.reward - truth) <= best.error + 1e-7
    return best


def test_a_narrow_band_of_the_noise_is_found():
    def step(self, state, action, noise):
        return 100 * (0.41 < noise.u < 0.42) if action.send else 0.5, 0

    assert_solved(problem_with(step, noise={"u": stats.uniform()}), 1)


@pytest.mark.slow
def test_the_far_tail_of_a_second_input_counts():
    def step(self, state, action, noise):
        return action.send * noise.size * (noise.snr > 1), 0

    noise = {"snr": stats.expon(), "size": stats.lognorm(2)}
    assert_solved(problem_with(step, noise=noise), math.exp(2) * math.exp(-1))


@pytest.mark.slow
def test_powers_that_share_a_budget_are_those_of_water_filling():
    def step(self, state, action, noise):
        bits = 0.0
        spent = 0.0
        for band in range(3):
            bits += math.log2(1 + action.power[band] * 2**band)
            spent += action.power[band]
        return bits if spent <= 1 else 0, 0

    level = (1 + 1 / 2 + 1 / 4) / 2  # the weakest band gets nothing
    problem = problem_with(step, actions={"power": Continuous(0, 1, size=3)})
    assert_solved(problem, math.log2(2 * level) + math.log2(4 * level))


@pytest.mark.slow
def test_policies_that_are_all_equally_good_do_not_keep_the_solver_going():
    def step(self, state, action, noise):
        sends = action.send and state.battery >= 0.7
        state.battery = min(state.battery - 0.7 * sends + 0.3 * noise.sun, 2)
        return sends, 0

    declared = {"state": {"battery": Continuous(0, 2)}, "noise": {"sun": stats.bernoulli(0.5)}}
    assert_solved(problem_with(step, **declared), 0.5 * 0.3 / 0.7)


def test_a_reward_that_is_many_steps_away_is_found():
    def step(self, state, action, noise):
        reward = float(state.k == 120) if action.send else 0.1
        state.k = min(state.k + 1, 120) if action.send else max(state.k - 1, 0)
        return reward, 0

    assert_solved(problem_with(step, state={"k": Counted(0, 120)}), 1)


@pytest.mark.slow
def test_a_queue_with_too_little_power_for_its_arrivals_has_the_linear_programs_optimum():
    def step(self, state, action, noise):
        sent = min(action.send, state.k)
        state.k = min(state.k - sent + noise.arrivals, 10)
        return -state.k, 2**sent - 1

    arrivals = stats.poisson(1.2)
    queued, asked = np.indices((11, 4)).reshape(2, -1)
    sent = np.minimum(asked, queued)
    lengths = np.arange(11)[:, None]
    moves = arrivals.pmf(lengths - (queued - sent))
    moves[-1] += 1 - moves.sum(axis=0)
    balance = np.vstack([moves - (lengths == queued), np.ones(44)])
    least = optimize.linprog(np.arange(11) @ moves, [2**sent - 1], [1], balance, [0] * 11 + [1])

    declared = {"state": {"k": Counted(0, 10)}, "actions": {"send": Counted(0, 3)}}
    problem = problem_with(step, noise={"arrivals": arrivals}, **declared)
    assert assert_solved(problem, -least.fun, max_cost=1).cost <= 1


@dataclass(frozen=True)
class Coin(harq_gym.Problem):
    pay: float
    state = {"k": Counted(0, 1)}  # noqa: RUF012
    actions = {"send": Counted(0, 1)}  # noqa: RUF012
    noise = {"heads": stats.bernoulli(0.5)}  # noqa: RUF012

    def step(self, state, action, noise):
        state.k = noise.heads
        return self.pay * action.send, action.send


def test_a_function_is_not_asked_again_for_each_lane_of_a_count(capsys):
    def always(obs):
        print()  # a counter would be a memory
        return 1

    assert harq_gym.evaluate(always, Coin(3.0)).reward == pytest.approx(3)
    assert len(capsys.readouterr().out) < 100_000  # the count alone takes 256,000 steps


@pytest.mark.slow
def test_a_straight_frontier_is_drawn_along_its_length():
    figure = harq_gym.compare({"always": lambda obs: 1}, Coin(3.0)).plot("frontier")
    costs, rewards = figure.axes[0].lines[0].get_data()
    assert min(costs) <= 0.11
    assert rewards == pytest.approx(3 * costs)


@pytest.mark.slow
def test_everyday_functions_compile():
    def step(self, state, action, noise):
        state.k = np.clip(state.k + 2, 0, 3)
        flags = (state.k > 2, state.k > 5)
        return math.log(8, 2) + np.clip(9.0, None, 0.5) + 10 * any(flags) + 100 * all(flags), 0

    assert_solved(problem_with(step, state={"k": Counted(0, 3)}), 13.5)


def test_a_class_from_exec_needs_no_module():
    names = {"Coin": Coin}
    exec("class Mine(Coin):\n def step(self, state, action, noise): return self.pay, 0", names)
    assert_solved(names["Mine"](2.0), 2)


def takes_a_rare_whole_power(self, state, action, noise):
    return 2 ** min(0, 50 - state.k), 0


def makes_a_rare_fraction(self, state, action, noise):
    state.k = 0.5 * (noise.u > 0.9995)
    return 0, 0


def replaces_an_array(self, state, action, noise):
    state.queue = np.roll(state.queue, 1)
    return 0, 0


def sums_a_generator(self, state, action, noise):
    return sum(2 * each for each in state.queue), 0


def looks_up_by_number(self, state, action, noise):
    return self.table[action.send], 0


@pytest.mark.parametrize(
    "step, message",
    [
        (takes_a_rare_whole_power, r"reward differs.* write 2\.0\*\*-k"),
        (makes_a_rare_fraction, r"state\.k is Counted, but step set it to 0\.5"),
        (replaces_an_array, r"write state\.queue\[:\] ="),
        (sums_a_generator, "Put brackets round a generator"),
        (looks_up_by_number, "'table'.* Keep its data in numbers, lists"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.slow_except("takes_a_rare_whole_power-", "replaces_an_array-")
def test_what_compiled_code_would_get_wrong_is_refused_with_a_way_out(step, message):
    state = {"k": Counted(0, 60), "queue": Counted(0, 1, size=2)}
    problem = problem_with(step, state=state, noise={"u": stats.uniform()}, table={0: 1, 1: 2})
    with pytest.raises(InputError, match=message):
        problem.make_env()
