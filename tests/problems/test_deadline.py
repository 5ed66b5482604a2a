"""The deadline link, against closed forms, a plain simulation and reference values."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import integrate, optimize, special
from stable_baselines3.common.env_checker import check_env as check_env_of_sb3

import harq_gym
from harq_gym import InputError
from harq_gym.solvers.general.search import Search

AMI, ONE_BIT = "MultiPacketHARQDeadline-v0", "MultiPacketHARQDeadlineOneBit-v0"


def score_of(env, **action):
    member = env.unwrapped.encode(**action)
    return harq_gym.evaluate(lambda obs: member, env)


@pytest.mark.parametrize("env_id", [AMI, ONE_BIT])
def test_both_checkers_pass_without_a_warning(env_id):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id).unwrapped)
        check_env_of_sb3(gym.make(env_id, joint="none"))
        vector = gym.make_vec(env_id, 3, deadline=2)
        vector.reset(seed=0)
        assert {"cost", "energy"} <= vector.step(vector.action_space.sample())[-1].keys()


def test_only_the_multi_bit_transmitter_sees_the_amis():
    ages = ("queued_0", "queued_1")
    assert gym.make(ONE_BIT, deadline=2).unwrapped.observation_names == ages
    assert gym.make(AMI, deadline=2).unwrapped.observation_names == (*ages, "ami_head", "ami_next")


def test_a_step_follows_the_rules_written_with_a_list_of_packets():
    env = gym.make(AMI, snr_db=20, deadline=3, loss_penalty=5, fading="none", rate=3)
    obs, _ = env.reset(seed=0)
    env.action_space.seed(0)
    queue = []  # of [age, AMI], oldest first
    for _ in range(999):
        queue += [[0, 0.0]] * int(obs[0])
        assert [age for age in (2, 1, 0) if obs[age]] == [age for age, _ in queue]
        action = env.action_space.sample()
        asked = env.unwrapped.decode(action)
        energy = 10 ** (asked["power_db"] / 10) * bool(queue)
        shares = [asked["p"], 1 - asked["p"]] if len(queue) > 1 else [1]
        for packet, share in zip(queue, shares, strict=False):
            packet[1] += share * np.log2(1 + 100 * energy)
        lost = sum(age == 2 and ami <= 3 for age, ami in queue)
        queue = [[age + 1, ami] for age, ami in queue if age < 2 and ami <= 3]
        obs, reward, _, _, info = env.step(action)
        assert (reward, info["energy"], info["cost"]) == pytest.approx(
            (-energy - 5 * lost, energy, lost)
        )


@pytest.mark.parametrize("deadline", [1, 3])
@pytest.mark.parametrize("m", [1, 2.5])
@pytest.mark.slow_except("2.5-3")
def test_a_lone_packet_with_chase_combining_has_the_gamma_distribution(deadline, m):
    link = {"fading": "nakagami", "fading_shape": m, "joint": "none", "combining": "chase"}
    env = gym.make(AMI, deadline=deadline, arrival_rate=1e-6, **link)
    score = score_of(env, power_db=-20)
    fails = special.gammainc(m * np.arange(1, deadline + 1), m * 3 / 10)
    assert score.outage == pytest.approx(fails[-1], rel=0.01)
    assert score.energy == pytest.approx(0.01 * (1 + fails[:-1].sum()), rel=1e-3)


def test_a_lone_packet_with_incremental_redundancy_has_the_integral():
    def fails_again(snr):
        return np.exp(-snr / 1000) / 1000 * -np.expm1(-(4 / (1 + snr) - 1) / 1000)

    score = score_of(gym.make(AMI, deadline=2, arrival_rate=1e-6), power_db=0)
    assert score.outage == pytest.approx(integrate.quad(fails_again, 0, 3)[0], rel=0.01)


@pytest.mark.slow
def test_with_one_block_every_row_has_the_same_closed_form():
    rows = harq_gym.compare({}, gym.make(AMI, deadline=1), max_outage=0.01).rows
    assert len(rows) == 6
    for row in rows:
        assert row["energy"] == pytest.approx(3 / 1000 / -np.log1p(-0.01), rel=2e-3)
        assert row["outage"] <= 0.01
        assert row["gap_closed"] is None


@pytest.mark.slow
def test_two_powers_for_a_lone_packet_are_those_of_a_direct_search():
    def figures(powers_db):
        first, second = 1000 * 10 ** (powers_db / 10)
        fails = -np.expm1(-3 / first)
        lost = integrate.quad(
            lambda x: np.exp(-x / first) / first * -np.expm1((x - 3) / second), 0, 3
        )
        return 10 * np.log10((first + fails * second) / 1000), np.log(lost[0] / 1e-3)

    limit = {"type": "eq", "fun": lambda powers: figures(powers)[1]}
    direct = optimize.minimize(lambda powers: figures(powers)[0], [-15, -10], constraints=limit)
    env = gym.make(ONE_BIT, deadline=2, arrival_rate=1e-6, joint="none", combining="chase")
    assert harq_gym.solve(env, max_outage=1e-3).energy_db == pytest.approx(direct.fun, abs=0.02)


@pytest.mark.parametrize("power_db, outage", [(-15, 2.6e-5), (-10, 1.25e-7)])
@pytest.mark.slow_except("-10-1.25e-07")
def test_a_tiny_outage_is_that_of_an_independent_solver(power_db, outage):
    score = score_of(gym.make(AMI), p=0.5, power_db=power_db)
    assert score.exact
    assert score.outage == pytest.approx(outage, rel=0.02)


@pytest.mark.slow
@pytest.mark.long
def test_both_ends_of_the_gap_are_those_of_an_independent_solver():
    best = harq_gym.solve(gym.make(AMI), max_outage=1e-5)
    conventional = harq_gym.solve(gym.make(AMI, joint="none"), max_outage=1e-5)
    assert (conventional.energy_db, best.energy_db) == pytest.approx((-12.67, -19.70), abs=0.05)
    assert max(conventional.outage, best.outage) <= 1e-5


@pytest.mark.slow
def test_giving_up_on_every_packet_does_not_mislead_the_search_for_the_penalty():
    """At a low penalty that is a local optimum, and a search that stays there is very slow."""
    env = gym.make(AMI, snr_db=26.7, rate=1.15, deadline=3, arrival_rate=0.02, max_outage=0.1)
    constant = env.unwrapped.definition.seeing(np.arange(0))
    search = Search(constant)
    search.find_rough_penalty(constant.max_cost)
    _, cost, _ = search.best.chain.long_run().means
    assert cost == pytest.approx(constant.max_cost, rel=0.2)


@pytest.fixture(scope="module")
def table():
    env = gym.make(AMI, deadline=2)
    mine = env.unwrapped.encode(p=0.5, power_db=-15.5)
    rows = ["constant power", "need-sized"]
    return harq_gym.compare({"mine": lambda obs: mine}, env, max_outage=0.01, baselines=rows)


@pytest.mark.slow
def test_a_table_is_in_db_and_each_of_its_rows_keeps_the_limit(table):
    constant, conventional, need_sized, mine, best = table.rows
    gap = conventional["energy_db"] - best["energy_db"]
    assert constant["energy_db"] > conventional["energy_db"] > need_sized["energy_db"]
    assert need_sized["energy_db"] > best["energy_db"]
    for row in (constant, conventional, need_sized, best):
        behind = row["energy_db"] - best["energy_db"]
        assert 0.0097 < row["outage"] <= 0.01
        assert row["gap_closed"] == pytest.approx(1 - behind / gap)
        assert row["db_from_optimum"] == pytest.approx(behind, abs=0.05)
    assert mine["outage"] > 0.01 and mine["gap_closed"] is None
    at_its_outage = harq_gym.solve(gym.make(AMI, deadline=2), max_outage=mine["outage"])
    behind = mine["energy_db"] - at_its_outage.energy_db
    assert mine["db_from_optimum"] == pytest.approx(behind, abs=0.03)


@pytest.mark.slow
def test_the_pictures_show_the_frontier_and_the_delay(table):
    axes = table.plot("frontier").axes[0]
    assert (axes.get_xscale(), axes.get_ylabel()) == ("log", "energy (dB)")
    *_, in_one_block, in_two, lost = (
        bar.get_height() for bar in table.plot("delay").axes[0].patches
    )
    assert in_one_block > in_two > lost == table.rows[-2]["outage"]
    assert in_one_block + in_two + lost == pytest.approx(1)


@pytest.mark.slow
def test_on_ack_nack_the_policy_is_drawn_over_the_patterns_of_the_queue():
    env = gym.make(ONE_BIT, deadline=2, joint="none")

    def mine(obs):
        return env.unwrapped.encode(power_db=-30 + obs[0] + 10 * obs[1])

    axes = harq_gym.compare({"mine": mine}, env).plot("policy").axes[1]
    labels = [label.get_text() for label in axes.get_xticklabels()]
    drawn = {labels[int(x)]: power_db for x, power_db in axes.collections[0].get_offsets()}
    assert drawn == pytest.approx({"10": -29, "01": -20, "11": -19})


@pytest.mark.slow
@pytest.mark.long
def test_a_sweep_on_ack_nack_is_held_against_the_optimum_with_the_amis():
    link = {"deadline": 2, "arrival_rate": 0.1, "joint": "none", "max_outage": 0.01}
    curves = harq_gym.sweep({}, gym.make(ONE_BIT, **link), snr_db=[30, 33])
    _, at_30, _, at_33 = curves.rows
    assert at_30["energy_db"] - at_33["energy_db"] == pytest.approx(3, abs=0.03)
    behind = at_30["energy_db"] - harq_gym.solve(gym.make(AMI, **link)).energy_db
    assert at_30["db_from_optimum"] == pytest.approx(behind, abs=0.05)
    assert behind > 0.1
    assert curves.plot().axes[0].get_ylabel() == "energy (dB)"


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"deadline": 0}, "deadline must be an integer"),
        ({"arrival_rate": 0}, "arrival_rate must be"),
        ({"joint": "sc"}, "joint must be one of"),
        ({"combining": "chase"}, "needs joint='none'"),
        ({"max_rounds": 2}, "no argument 'max_rounds'"),
        ({"loss_penalty": -1}, "loss_penalty must be"),
        ({"loss_penalty": 2, "max_outage": 0.1}, "max_outage finds the loss_penalty"),
        ({"fading_shape": 2}, "fading_shape has no meaning"),
        ({"snr_db": "30"}, "snr_db must be a number"),
    ],
)
def test_a_bad_argument_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(AMI, **arguments)


def test_without_fading_solve_refuses_and_evaluate_counts():
    env = gym.make(AMI, snr_db=20, deadline=3, loss_penalty=5, fading="none", rate=3)
    with pytest.raises(InputError, match="cannot be solved with fading='none'"):
        harq_gym.solve(env, max_outage=0.01)
    just_enough = env.unwrapped.encode(p=1, power_db=10 * np.log10(7.001 / 100))
    score = harq_gym.evaluate(lambda obs: just_enough, env, steps=50_000)
    assert not score.exact
    assert score.outage == 0
    assert score.energy == pytest.approx(0.07, rel=0.01)


@pytest.mark.slow
def test_a_limit_that_full_power_cannot_keep_is_refused_in_its_own_terms():
    with pytest.raises(InputError, match=r"max_outage=1e-05 is out of reach.* 0\.002996"):
        harq_gym.solve(gym.make(AMI, deadline=1), max_outage=1e-5)
