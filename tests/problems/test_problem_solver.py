"""The solver of problems, against closed forms, peers, the link's own solver and counts."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import harq_gym
from harq_gym import Continuous, Counted
from harq_gym.mdp.general import evaluation
from harq_gym.problems import AgeOfInformation, PaperLink, PowerPerRound, RateSuperposition


@pytest.mark.parametrize("joint", ["ts", "sc"])
@pytest.mark.parametrize("max_rounds", [2, 3, 4])
@pytest.mark.slow_except("2-ts", "2-sc")
def test_the_papers_link_has_the_optimum_of_its_own_solver(max_rounds, joint):
    link = {"snr_db": 14, "rate": 4, "max_rounds": max_rounds, "joint": joint}
    best = harq_gym.solve(PaperLink(**link))
    theirs = harq_gym.solve(harq_gym.Link(**link))
    assert best.reward == pytest.approx(theirs.reward, abs=5e-4)
    assert abs(best.reward - theirs.reward) <= best.error + theirs.error
    assert str(best.kind) == "optimal"


@pytest.mark.slow
def test_shares_are_fine_enough_near_one():
    best = harq_gym.solve(PaperLink(snr_db=28, rate=8, max_rounds=2, joint="sc"))
    assert best.reward == pytest.approx(7.560, abs=1e-3)  # 30 even shares earn 7.505


@pytest.mark.parametrize(
    "fails, max_cost, age",
    [([0.5], 0.4, 3.2), ([0.5], 0.3, 4.0), ([0.5, 0.25, 0.125, 0.0625], 0.4, 3.1448)],
)
@pytest.mark.slow_except("fails1-0.3-4.0")
def test_the_least_age_of_information_is_that_of_a_linear_program(fails, max_cost, age):
    best = harq_gym.solve(AgeOfInformation(fails), max_cost=max_cost)
    assert -best.reward == pytest.approx(age, abs=1e-4)
    assert max_cost - 1e-4 < best.cost <= max_cost


@pytest.mark.parametrize(
    "K, outage, saved_db", [(2, 1e-3, 9.09), (5, 1e-3, 11.18), (5, 1e-5, 26.43)]
)
@pytest.mark.slow
@pytest.mark.long_cases("5-0.001-11.18")
def test_a_power_for_each_round_saves_what_su_and_others_found(K, outage, saved_db):
    power = -1 / np.log1p(-outage) / K
    with_equal_powers = power * (1 - np.expm1(-1 / (power * np.arange(1, K))).sum())
    best = harq_gym.solve(PowerPerRound(K), max_cost=outage)
    assert 10 * np.log10(with_equal_powers / -best.reward) == pytest.approx(saved_db, abs=0.02)
    assert best.cost <= outage


class Finite(harq_gym.Problem):
    """A random Markov decision process, in which each action has three successors."""

    def __init__(self, seed, states=12, actions=3):
        rng = np.random.default_rng(seed)
        self.successors = rng.integers(states, size=(states, actions, 3))
        self.successors[:, :, 0] = (np.arange(states)[:, None] + 1) % states
        self.rewards = rng.normal(size=(states, actions))
        self.costs = rng.random((states, actions)) * (np.arange(actions) > 0)
        self.chances = rng.dirichlet([3, 3, 3])
        self.state = {"s": Counted(0, states - 1)}
        self.actions = {"a": Counted(0, actions - 1)}
        self.noise = {"branch": stats.rv_discrete(values=(range(3), self.chances))}

    def step(self, state, action, noise):
        s = state.s
        state.s = self.successors[s, action.a, noise.branch]
        return self.rewards[s, action.a], self.costs[s, action.a]

    def by_linear_program(self, max_cost):
        """The variables are the long-run shares of each state and action."""
        states, actions = self.rewards.shape
        arrivals = np.eye(states)[self.successors].transpose(3, 0, 1, 2) @ self.chances
        balance = (arrivals - np.eye(states)[:, :, None]).reshape(states, -1)
        equalities = np.vstack([balance, np.ones(states * actions)]), np.eye(states + 1)[-1]
        limit = [self.costs.ravel()], [max_cost]
        return -optimize.linprog(-self.rewards.ravel(), *limit, *equalities).fun


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_except("0")
def test_a_random_finite_problem_has_the_optimum_of_a_linear_program(seed):
    problem = Finite(seed)
    for max_cost in (0.0, 0.07, 0.2, 9.0):
        best = harq_gym.solve(problem, max_cost=max_cost)
        assert best.reward == pytest.approx(problem.by_linear_program(max_cost), abs=1e-6)
        assert best.cost <= max_cost
        assert best.upper_bound == pytest.approx(best.reward, abs=1e-6)


def test_a_mixture_earns_in_the_environment_what_was_solved():
    problem = AgeOfInformation([0.5])
    best = pickle.loads(pickle.dumps(harq_gym.solve(problem, max_cost=0.3)))
    assert len(best.policy.probabilities) == 2
    env = problem.make_env(lanes=400, max_episode_steps=None)
    obs, _ = env.reset(seed=0)
    steps = []
    for _ in range(1100):
        obs, rewards, _, _, info = env.step(best.policy.predict(obs)[0])
        steps.append([rewards.mean(), info["cost"].mean()])
    assert np.mean(steps[100:], axis=0) == pytest.approx([best.reward, best.cost], rel=0.01)


class RareLoss(harq_gym.Problem):
    """One packet with Chase combining. A loss needs three deep fades in a row."""

    def __init__(self):
        self.state = {"rounds": Counted(0, 2), "snr_sum": Continuous(0, 3)}
        self.actions = {"power": Continuous(0.5, 1)}
        self.noise = {"snr": stats.expon(scale=400)}

    def step(self, state, action, noise):
        state.snr_sum += action.power * noise.snr
        state.rounds += 1
        lost = state.snr_sum <= 3 and state.rounds == 3
        if state.snr_sum > 3 or lost:
            state.rounds = 0
            state.snr_sum = 0.0
        return -action.power, lost


def test_one_loss_in_ten_million_is_found_without_sampling():
    score = harq_gym.evaluate(lambda obs: [1.0], RareLoss())
    fails = special.gammainc([1, 2, 3], 3 / 400)
    assert score.exact
    assert score.cost == pytest.approx(fails[2] / (1 + fails[0] + fails[1]), rel=1e-3)


class TwoRounds(harq_gym.Problem):
    """The first round brings a random AMI, but too little. The second must bring the rest."""

    def __init__(self):
        self.state = {"is_second": Counted(0, 1), "ami": Continuous(0, 2)}
        self.actions = {"power_db": Continuous(-20, 10)}
        self.noise = {"first_ami": stats.uniform(0, 1.5)}

    def step(self, state, action, noise):
        power = 10 ** (action.power_db / 10) * state.is_second
        lost = state.is_second and state.ami + math.log2(1 + power) <= 2
        state.ami = 0.0 if state.is_second else noise.first_ami
        state.is_second = 1 - state.is_second
        return -power - 1000 * lost, lost


@pytest.mark.slow
def test_a_power_that_just_decodes_at_the_nodes_also_decodes_between_them():
    least_power, _ = integrate.quad(lambda ami: (2 ** (2 - ami) - 1) / 1.5, 0, 1.5)
    count = harq_gym.simulate(harq_gym.solve(TwoRounds()).policy, TwoRounds())
    assert count.cost == 0
    assert count.reward == pytest.approx(-least_power / 2, rel=0.01)


class TwoInputs(harq_gym.Problem):
    """The input with the jump is declared last."""

    def __init__(self):
        self.state = {"interference": Continuous(0, 40)}
        self.actions = {"rate": Continuous(0, 6)}
        self.noise = {"interference": stats.expon(), "snr": stats.expon(scale=20)}

    def step(self, state, action, noise):
        decodes = np.log2(1 + noise.snr / (1 + state.interference)) > action.rate
        state.interference = min(noise.interference, 40)
        return action.rate * decodes, not decodes


@pytest.mark.slow
def test_two_continuous_inputs_give_the_integral():
    def best_at(interference):
        rate = special.lambertw(20 / (1 + interference)).real / np.log(2)
        return rate * np.exp(-(2**rate - 1) * (1 + interference) / 20 - interference)

    best = harq_gym.solve(TwoInputs())
    assert best.reward == pytest.approx(integrate.quad(best_at, 0, 40)[0], abs=best.error)
    assert best.error < 2e-3


class OneBit(PaperLink):
    observed = ("rounds_head", "rounds_next")


@pytest.mark.slow
def test_with_the_amis_hidden_the_best_share_is_found_and_bounded():
    best = harq_gym.solve(OneBit(max_rounds=2))
    link = harq_gym.Link(max_rounds=2)
    unique = harq_gym.evaluate(harq_gym.unique_action_policy(link), link)
    assert str(best.kind) == "best found"
    assert best.reward == pytest.approx(unique.reward, abs=1e-3)
    assert best.upper_bound == pytest.approx(harq_gym.solve(link).reward, abs=1e-3)


def test_a_count_that_contradicts_the_grid_takes_its_place(monkeypatch):
    problem = AgeOfInformation([0.5])
    solved = evaluation.solved_means

    def a_little_off(*arguments):
        means = solved(*arguments)
        return means._replace(values=means.values * 1.03)

    monkeypatch.setattr("harq_gym.scoring.general.estimating.solved_means", a_little_off)
    score = harq_gym.evaluate(lambda obs: 1, problem, steps=50_000)
    assert score.method == "simulated"
    assert score.interval[0] < -2 < score.interval[1]


@pytest.mark.slow
@pytest.mark.long
def test_rate_choice_has_the_optimum_of_its_own_solver_and_gains_by_superposition():

    link = {"snr_db": 12, "rates": [2, 4]}
    theirs = harq_gym.solve(gym.make("MultiPacketHARQRate-v0", **link))
    shared = harq_gym.solve(RateSuperposition(**link, report_levels=10, joint="ts"))
    superposed = harq_gym.solve(RateSuperposition(**link, report_levels=10))
    assert shared.reward == pytest.approx(theirs.reward, abs=0.01)  # its report has no levels
    assert superposed.reward > shared.upper_bound
