"""Policies that remember meet only real episodes, and all rows of a table share one horizon."""

import copy
import pickle
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

import harq_gym
from harq_gym import InputError, compare, evaluate, simulate

pytestmark = pytest.mark.slow

FIXED, RATE = "MultiPacketHARQ-v0", "MultiPacketHARQRate-v0"
make = partial(gym.make, FIXED, max_rounds=2)
make_with_rates = partial(gym.make, RATE, rates=[1.5, 3, 4.5, 7])
ALWAYS_1P, ALWAYS_DROP = 2.9953, 4 * np.exp(-15 / 10**1.6)  # the actions 1 and -1


@pytest.fixture(autouse=True)
def short_counts(monkeypatch, no_tuning):
    monkeypatch.setattr("harq_gym.scoring.evaluation._FALLBACK_STEPS", 8000)


class Diary:
    """It sends 1P, and notes each reset and observation."""

    def __init__(self):
        self.entries = []

    def reset(self):
        self.entries.append("reset")

    def __call__(self, obs):
        self.entries.append(obs.copy())
        return [1.0]


class DiaryWithPredict(Diary):
    def predict(self, obs, **_):
        return [self(row) for row in obs], None


class DiaryWithALock(Diary):
    """It cannot be copied."""

    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


def diary_in_a_closure():
    entries = []

    def policy(obs):
        entries.append(obs.copy())
        return [1.0]

    policy.reset, policy.entries = lambda: entries.append("reset"), entries
    return policy


@pytest.mark.parametrize("score", [evaluate, partial(simulate, steps=8000)])
@pytest.mark.parametrize("kind", [Diary, DiaryWithPredict, DiaryWithALock, diary_in_a_closure])
def test_the_live_policy_meets_the_counted_episodes_and_nothing_else(kind, score):
    policy = kind()
    found = score(policy, make(max_episode_steps=500))
    assert (found.steps, found.episode_length, len(policy.entries)) == (8000, 500, 16 * 501)
    for first in range(0, len(policy.entries), 501):
        reset, *observations = policy.entries[first : first + 501]
        pending = np.array(observations)[:, 0] > 0
        # An episode starts empty, and under 1P with K=2 no packet is pending twice in a row.
        assert reset == "reset" and not pending[0] and not np.any(pending[1:] & pending[:-1])


class Tires:
    """It sends 1P for the first 100 blocks after a reset, and drops from then on."""

    blocks = 0

    def reset(self):
        self.blocks = 0

    def act(self, obs):
        self.blocks += 1
        return [1.0 if self.blocks <= 100 else -1.0]

    __call__ = act


CLOCK = [0]


def tires_by_a_global(obs):
    CLOCK[0] += 1
    return [1.0 if CLOCK[0] <= 100 else -1.0]


tires_by_a_global.reset = lambda: CLOCK.__setitem__(0, 0)


@pytest.mark.parametrize("policy", [Tires(), Tires().act, tires_by_a_global])
def test_reset_starts_each_episode(policy):
    score = simulate(policy, make(max_episode_steps=200), 12_000)
    assert score.throughput == pytest.approx((ALWAYS_1P + ALWAYS_DROP) / 2, abs=2 * score.error)
    assert 2 * score.error < (ALWAYS_1P - ALWAYS_DROP) / 4


def test_a_reset_that_needs_arguments_is_refused():
    policy = Tires()
    policy.reset = lambda obs: None
    with pytest.raises(InputError, match="must need no arguments"):
        evaluate(policy, make())


class Scared:
    """It drops for good once it has seen an AMI that hardly any real block leaves."""

    is_scared = False

    def __call__(self, obs):
        if 0 < obs[2] < 0.02:
            self.is_scared = True
        return [-1.0 if self.is_scared else 1.0]


def test_a_memory_that_only_rare_states_reach_is_not_touched_by_solving():
    score = evaluate(policy := Scared(), make(snr_db=50))
    assert not score.exact and not policy.is_scared


def test_a_policy_with_a_memory_for_each_lane_gets_the_lanes_of_its_env():
    class ByLane:
        calls = np.zeros(5)  # which the class keeps, and so no copy of it

        def predict(self, obs, **_):
            self.calls += np.ones(len(obs)) @ np.eye(5)
            return np.ones((5, 1)), None

    assert simulate(ByLane(), gym.make_vec(FIXED, 5, max_rounds=2), 5000).steps == 5000


def test_few_steps_are_few_episodes_and_any_more_are_told():
    assert simulate(Tires(), make(), 4000).steps == 4000
    with pytest.warns(UserWarning, match="4,000 blocks were counted for steps=100"):
        simulate(Tires(), make(), 100)


class PassesOn:
    def __init__(self, policy):
        self.policy = policy

    def predict(self, *arguments, **options):
        return self.policy.predict(*arguments, **options)


@pytest.mark.parametrize(
    ("limit", "words"),
    [(1000, "episodes of 1,000 blocks"), (-1, "the long run"), (20, "episodes of 20 blocks")],
)
def test_a_baseline_scores_the_same_behind_a_users_class(limit, words):
    env = make_with_rates(max_episode_steps=limit)
    olla = harq_gym.olla_policy(env)
    table = compare({"ours": olla, "theirs": PassesOn(olla)}, env, steps=20_000, seed=3)
    rows = {row["policy"]: row for row in table.rows}
    assert rows["olla"]["throughput"] == rows["ours"]["throughput"] == rows["theirs"]["throughput"]
    assert rows["ours"]["throughput"] == simulate(PassesOn(olla), env, 20_000, 3).throughput
    assert f"Every row is a mean over {words}" in str(table)
    if limit == 20:
        assert {row["episode_length"] for row in table.rows} == {20}


def test_a_trap_is_freed_for_a_baseline_too_once_the_table_is_in_episodes():
    env = make(joint="sc", snr_db=34)
    trap = harq_gym.fixed_policy(env, "sc", 0.5)
    assert compare({"ours": trap}, env).rows[1]["throughput"] == 0
    ours, theirs = compare({"ours": trap, "theirs": PassesOn(trap)}, env).rows[1:3]
    assert ours["throughput"] == theirs["throughput"] > 0


def allows_only_drops(env):
    return np.arange(32) == 1


@pytest.mark.parametrize("shape", ["single", "stacked vector"])
def test_a_maskable_model_takes_only_the_actions_that_it_may(shape):
    env = ActionMasker(make(actions="discrete"), allows_only_drops)
    if shape != "single":
        env = VecFrameStack(DummyVecEnv([partial(copy.deepcopy, env)] * 2), 2)
    score = evaluate(MaskablePPO("MlpPolicy", env, seed=0), env)
    assert score.throughput == pytest.approx(ALWAYS_DROP, abs=2 * score.error)
    assert score.outage == pytest.approx(1 - ALWAYS_DROP / 4, abs=0.02)


def test_masks_that_are_missing_are_refused_and_those_not_asked_for_change_nothing():
    bare = make(actions="discrete")
    with pytest.raises(harq_gym.InputError, match="no wrapper of env has action_masks"):
        evaluate(MaskablePPO("MlpPolicy", bare, seed=0), bare, harq_gym.Grid(8, 1))
    score = evaluate(lambda obs: 0, ActionMasker(bare, allows_only_drops))
    assert (score.exact, score.throughput) == (True, pytest.approx(ALWAYS_1P, abs=1e-4))


def too_gloomy(obs):
    return np.maximum(obs - np.float32(8 / 110) * (np.arange(7) == 6), 0)


def test_baselines_act_through_a_wrapper_that_biases_the_report():
    env = wrappers.TransformObservation(make_with_rates(), too_gloomy, None)
    amc = harq_gym.amc_policy(env)
    envs, rewards = gym.make_vec(RATE, 1000, rates=env.unwrapped.rates), []
    obs, _ = envs.reset(seed=0)
    for _ in range(500):
        obs, reward, *_ = envs.step(amc.predict(too_gloomy(obs))[0])
        rewards.append(reward)
    assert evaluate(amc, env.unwrapped.link).throughput > np.mean(rewards) + 0.1

    table = compare({}, wrappers.NormalizeObservation(env))
    assert table.rows[1]["throughput"] == pytest.approx(np.mean(rewards), abs=0.015)
    assert "act through TransformObservation" in str(table)
    assert "skip NormalizeObservation" in str(table)


def test_gap_closed_has_one_scale_whatever_the_encoding():
    link = {"joint": "sc", "rate": 8, "snr_db": 28}  # where 30 shares earn 7.505 of 7.560
    env = make(actions="discrete", **link)
    policies = {
        "coarse": harq_gym.optimal_policy(env),
        "fine": harq_gym.optimal_policy(make(**link)),
    }
    tables = compare(policies, env), compare(policies, make(**link))
    expected = (7.505 - 5.988) / (7.560 - 5.988)
    assert evaluate(policies["coarse"], env).gap_closed == pytest.approx(expected, abs=2e-3)
    for table in tables:
        gaps = [row["gap_closed"] for row in table.rows]
        assert gaps == pytest.approx([0, expected, 1, 1], abs=2e-3)


def test_with_no_sharing_there_is_no_gap_on_a_trace_either():
    env = make_with_rates(joint="none", snr_trace=[9, 11], trace_hold=3)
    score = evaluate(lambda obs: 0, env)
    assert score.gap_closed is None and "undefined" in str(score)


def test_tables_pickle_their_figures_whatever_the_policies():
    mine = {"mine": lambda obs: [0.0]}
    table = compare(mine, make())
    for result in (table, harq_gym.sweep(mine, make(), [16])):
        loaded = pickle.loads(pickle.dumps(result))
        assert (loaded.rows, str(loaded)) == (result.rows, str(result))
    with pytest.raises(InputError, match="keeps no policies"):
        pickle.loads(pickle.dumps(table)).plot()
    assert list(copy.deepcopy(table).adapters) == ["mine"]
