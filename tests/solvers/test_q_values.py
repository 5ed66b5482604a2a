"""`Solution.q_values`, against QuantEcon, regret, Bellman's equation and closed forms."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy import stats

import harq_gym
from harq_gym import PAPER_GRID, Counted, Grid, InputError, Link, solve
from harq_gym.link.channel import GaussMarkov
from harq_gym.problems import AgeOfInformation, PaperLink

FIXED = "MultiPacketHARQ-v0"
RATE = "MultiPacketHARQRate-v0"
FEW_RATES = {"rates": [2, 4, 6]}


def random_steps(envs, steps=12):
    """Return the observations, actions, rewards and infos of the last of some random steps."""
    obs, _ = envs.reset(seed=0)
    envs.action_space.seed(1)  # with the env's seed, actions would follow the channel's luck
    for _ in range(steps):
        before = obs
        actions = envs.action_space.sample()
        obs, reward, *_, info = envs.step(actions)
    return before, actions, reward, obs, info


def optimal_values(best, obs):
    return best.q_values(obs, best.policy.predict(obs)[0])


def assert_bellmans_equation(best, Q, reward, after):
    """It must hold in the mean of real blocks, both where Q is high and where it is low."""
    errors = reward - best.reward + optimal_values(best, after) - Q
    for rows in (Q > np.median(Q), Q <= np.median(Q)):
        assert abs(errors[rows].mean()) < 4 * stats.sem(errors[rows])


@pytest.mark.parametrize("arguments", [{"joint": "ts"}, {"joint": "sc", "loss_penalty": 3}])
def test_on_the_papers_grid_they_are_quantecons(arguments):
    env = gym.make(FIXED, max_rounds=2, actions="discrete", **arguments)
    mdp = harq_gym.export_mdp(env)
    P = np.stack([matrix.toarray() for matrix in mdp.transitions], axis=1)
    discount = 1 - 1e-7
    v = DiscreteDP(mdp.rewards, P, discount).solve("policy_iteration").v
    expected = mdp.rewards + discount * P @ v - v[0]

    obs = (mdp.states / [2, 2, 4, 4]).repeat(32, axis=0)
    found = solve(env, PAPER_GRID).q_values(obs, np.tile(range(32), len(mdp.states)))
    assert found.reshape(-1, 32) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow_except("paper")
@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        pytest.param(FIXED, {}, id="paper"),
        pytest.param(FIXED, {"max_rounds": 3, "decoding_spread": 0.25}, id="soft"),
        pytest.param(FIXED, {"correlation": 0.8, "loss_penalty": 2}, id="correlated"),
        pytest.param(RATE, FEW_RATES, id="rates"),
    ],
)
def test_they_agree_with_regret_and_with_what_real_blocks_bring(env_id, arguments):
    envs = gym.make_vec(env_id, 10_000, **{"max_rounds": 2} | arguments)
    best = solve(envs)
    obs, actions, reward, after, info = random_steps(harq_gym.RecordRegret(envs), steps=4)
    Q = best.q_values(obs, actions)

    assert info["regret"].max() > 0.5
    assert np.maximum(optimal_values(best, obs) - Q, 0) == pytest.approx(info["regret"], abs=1e-3)
    assert_bellmans_equation(best, Q, reward, after)


@pytest.mark.slow
def test_with_rates_under_gauss_markov_fading_they_value_the_next_report():
    envs = gym.make_vec(RATE, 20_000, correlation=0.9, **FEW_RATES)
    best = solve(envs)
    obs, actions, reward, after, _ = random_steps(envs, steps=4)
    Q = best.q_values(obs, actions)
    assert_bellmans_equation(best, Q, reward, after)
    assert np.quantile(Q - optimal_values(best, obs), 0.999) < 0.02


def test_with_one_round_they_are_the_expected_reward_less_its_mean():
    env = gym.make("MultiPacketHARQRateOneBit-v0", max_rounds=1, joint="none", **FEW_RATES)
    best = solve(env)
    obs, _ = env.reset(seed=1)
    mean = 10**1.6
    report = 10 ** ((110 * obs[6] - 40) / 10)
    variance = mean * (1 - 0.9**2) / 2
    rates = np.array(FEW_RATES["rates"])
    decodes = stats.ncx2.sf((2.0**rates - 1) / variance, 2, 0.9**2 * report / variance)
    expected = rates * decodes - best.reward
    assert best.q_values([obs] * 3, [0, 1, 2]) == pytest.approx(expected, abs=5e-3)


def test_a_shown_mean_snr_has_the_values_of_that_steady_link():
    grid = Grid(16, 8)
    env = gym.make(FIXED, max_rounds=2, snr_db=12, snr_spread_db=1, show_snr=True)
    state = [0.5, 0, 0.6, 0]
    actions = [[-1.0], [0.0], [1.0]]
    for snr_db in (11.2, 12.0):
        found = solve(env, grid).q_values([[*state, (snr_db + 40) / 110]] * 3, actions)
        steady = solve(Link(max_rounds=2, snr_db=snr_db), grid)
        assert found == pytest.approx(steady.q_values([state] * 3, actions), abs=2e-3)


def test_under_a_limit_on_outage_each_loss_is_charged():
    grid = Grid(16, 8)
    link = Link(max_rounds=2, snr_db=14)
    best = solve(link, grid, max_outage=0.06)
    charged = solve(link.replace(loss_penalty=best.loss_penalty), grid)
    rows = [[0.5, 0, 0.3, 0]] * 2, [[-1.0], [1.0]]
    assert best.loss_penalty > 0
    assert best.q_values(*rows) == pytest.approx(charged.q_values(*rows))


@pytest.mark.parametrize(
    ("env_id", "arguments", "cause"),
    [
        ("MultiPacketHARQOneBit-v0", {}, "one-bit feedback hides the AMIs"),
        (FIXED, {"snr_spread_db": 0.5}, "without show_snr"),
        (FIXED, {"snr_trace": [10.0, 10.5], "show_snr": True}, "place in the snr_trace"),
        (RATE, {"harq_processes": 2, **FEW_RATES}, "only one of the 2 HARQ processes"),
    ],
)
@pytest.mark.slow
def test_elsewhere_they_are_refused_with_the_cause(env_id, arguments, cause):
    env = gym.make(env_id, max_rounds=2, **arguments)
    best = solve(env, None if env_id == RATE else Grid(8, 4))
    with pytest.raises(InputError, match=cause):
        best.q_values([env.reset(seed=0)[0]], [env.action_space.sample()])


@pytest.mark.slow
def test_a_solution_that_is_not_known_to_be_the_optimum_has_none():
    class OwnChannel(GaussMarkov):
        pass

    link = Link(max_rounds=2, correlation=0.5)
    channel = copy.copy(link.parts.channel)
    channel.__class__ = OwnChannel
    best = solve(link.with_parts(channel=channel), Grid(8, 4))
    with pytest.raises(InputError, match=r"needs the optimum, but .* Markov chain"):
        best.q_values([[0, 0, 0, 0, 0]], [[1.0]])


@pytest.mark.parametrize(
    ("observations", "actions", "cause"),
    [
        ([0.5, 0, 0.3, 0], [0.0], r"shape \(rows, 4\)"),
        ([[0.5, 0, 0.3, 0]] * 3, [[0.0]] * 2, r"shape \(3, 1\), got \(2, 1\)"),
        ([[0.5, 0, np.nan, 0]], [[0.0]], "finite"),
        ([[0.5, 0, 0.3, 0]], [[np.nan]], "NaN"),
        ([[0, 0, 0, 0], [0.5, 0.5, 0.3, 0.1]], [[0.0]] * 2, "observation 1 is none"),
        ([[0.5, 0, 1.3, 0]], [[0.0]], "ami_head=1.3"),
        ([[0.5, 0, -0.3, 0]], [[0.0]], "ami_head=-0.3"),
    ],
)
def test_rows_that_the_link_cannot_show_are_refused(observations, actions, cause):
    with pytest.raises(InputError, match=cause):
        solve(Link(max_rounds=2), PAPER_GRID).q_values(observations, actions)


def test_a_pickle_says_to_solve_again():
    best = pickle.loads(pickle.dumps(solve(Link(max_rounds=2), PAPER_GRID)))
    with pytest.raises(InputError, match="call solve again"):
        best.q_values([[0, 0, 0, 0]], [[1.0]])


def test_a_problems_values_are_quantecons_even_in_states_that_never_occur():
    fails = [0.5, 0.25, 0.1]
    problem = AgeOfInformation(fails, max_age=12)
    best = solve(problem, max_cost=0.4)
    states = [(age, tries) for age in range(1, 13) for tries in range(3)]
    assert len(best.states) < len(states)

    P = np.zeros((len(states), 3, len(states)))
    R = np.zeros((len(states), 3))
    for row, (age, tries) in enumerate(states):
        older = min(age + 1, 12)
        R[row] = -age - best.loss_penalty * np.array([0, 1, 1])
        P[row, 0, states.index((older, 0))] = 1
        for action, this_try in ((1, 0), (2, tries)):
            P[row, action, states.index((older, (this_try + 1) % 3))] += fails[this_try]
            P[row, action, states.index((this_try + 1, 0))] += 1 - fails[this_try]
    discount = 1 - 1e-7
    v = DiscreteDP(R, P, discount).solve("policy_iteration").v

    obs = ((np.array(states) - [1, 0]) / [11, 2]).repeat(3, axis=0)
    found = best.q_values(obs, np.tile(range(3), len(states)))
    assert found.reshape(-1, 3) == pytest.approx(R + discount * P @ v - v[0], abs=1e-3)
    with pytest.raises(InputError, match="none that the env can give"):
        best.q_values([[0.04, 0]], [0])


class Countdown(harq_gym.Problem):
    """It starts at 0 and stays there, so the solver never meets a higher count."""

    def __init__(self, observed=None):
        self.state = {"count": Counted(0, 4), "unused": Counted(0, 0)}
        self.actions = {"steps": Counted(1, 2)}
        self.observed = observed

    def step(self, state, action, noise):
        reward = -state.count
        state.count = max(state.count - action.steps, 0)
        return reward, 0


def test_states_that_the_solver_never_reached_get_their_true_values():
    best = solve(Countdown(["unused", "count"]))
    for _ in range(2):
        assert best.q_values([[0, 1], [0, 1]], [0, 1]) == pytest.approx([-4 - 3 - 1, -4 - 2])
    with pytest.raises(InputError, match="leaves variables out"):
        solve(Countdown(["unused"])).q_values([[0]], [0])


@pytest.mark.slow
def test_the_link_as_a_problem_has_the_links_values():
    envs = gym.make_vec(FIXED, 500, max_rounds=2, actions="scores")
    obs, actions, *_ = random_steps(envs)
    expected = solve(envs).q_values(obs, actions)
    assert solve(PaperLink(max_rounds=2)).q_values(obs, actions) == pytest.approx(
        expected, abs=0.02
    )
