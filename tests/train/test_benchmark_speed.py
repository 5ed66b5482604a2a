"""The learning-speed track: its meter, its figures, and users' own learners."""

import csv
import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_agents import recipe
from harq_gym.envs import Lanes
from harq_train.benchmark import learners
from harq_train.benchmark.scoring import run_trial
from harq_train.benchmark.speed import blocks_to, summarise_speed
from harq_train.benchmark.store import Store
from harq_train.benchmark.trial import new_trial

MULTI_BIT, LINK = "MultiPacketHARQ-v0", {"max_rounds": 2, "joint": "sc"}
CONVENTIONAL, OPTIMUM = 2.9953, 3.5754
TASK, BUDGETS = "k2-sc-16db", [100, 10_000]
REFERENCES = {"conventional": 2.0, "unique_action": 2.0, "best": 3.0, "upper_bound": 3.0}


def speed_run(agent, seed, gaps):
    trials = [
        {"blocks": blocks, "blocks_used": blocks, "throughput": 2 + gap, "regret": blocks / 8}
        | {"error": 0.0, "exact": True, "cpu_seconds": 1.0}
        for blocks, gap in zip(BUDGETS, gaps, strict=True)
    ]
    job = {"task": TASK, "agent": agent, "seed": seed, "budgets": BUDGETS}
    job["recipe"] = {learners.DIGEST: "0"} if ":" in agent else recipe(agent, MULTI_BIT)
    return {"format": 1, **job, "trials": trials, "hardware": "a machine", "versions": {}}


@pytest.fixture
def out(tmp_path):
    results = [{"format": 1, "task": TASK, **REFERENCES}, speed_run("stored:learn", 0, [-5, 0.5])]
    results += [speed_run("dqn", seed, [0.0, 0.9999]) for seed in (0, 1)]
    with (store := Store(tmp_path / "out")).locked():
        for result in results:
            store.add(result, {"result.json": json.dumps(result).encode()})
    return store.root


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes a user's module in the current directory."""
    monkeypatch.chdir(tmp_path)
    names = []

    def write(name, source):
        names.append(name)
        Path(f"{name}.py").write_text(source)

    yield write
    for name in names:
        sys.modules.pop(name, None)


@pytest.mark.parametrize("actions", ["share", "discrete"])
def test_regret_is_what_exploring_lost_against_the_optimum_by_a_plain_count(actions):
    earned = []

    def explore(trial):
        envs = trial.make_env(50, actions=actions, max_episode_steps=-1)
        envs.reset()
        envs.action_space.seed(0)
        earned.extend(envs.step(envs.action_space.sample())[1] for _ in range(800))
        return harq_gym.optimal_policy(envs)

    result = run_trial(explore, MULTI_BIT, LINK, 40_000, seed=0)
    assert result["regret"] == pytest.approx(40_000 * OPTIMUM - np.sum(earned), rel=0.02)
    assert result["throughput"] == pytest.approx(OPTIMUM, abs=0.01)


def one_block_episodes(trial):
    envs = trial.make_env(50, max_episode_steps=1, autoreset_mode="SameStep")
    return sum(envs.step(np.ones((50, 1)))[1].sum() for _ in range(trial.blocks // 50))


def a_lane_for_each_block(trial):
    return trial.make_env(trial.blocks).step(np.ones((trial.blocks, 1)))[1].sum()


def resets_whenever_a_packet_is_pending(trial):
    env, earned = trial.make_env(), 0.0
    env.reset()
    for _ in range(trial.blocks):
        obs, reward, _, truncated, _ = env.step(np.ones(1, np.float32))
        earned += reward
        if obs[0] or truncated:
            env.reset()
    return earned


def resets_every_other_lane(trial):
    envs, earned = trial.make_env(50, max_episode_steps=-1), 0.0
    for _ in range(trial.blocks // 50):
        earned += envs.step(np.ones((50, 1)))[1].sum()
        envs.reset(options={"reset_mask": np.arange(50) % 2 == 0})
    return earned


@pytest.mark.slow
@pytest.mark.parametrize(
    "spend",
    [one_block_episodes, a_lane_for_each_block, resets_whenever_a_packet_is_pending,
     resets_every_other_lane],
)  # fmt: skip
def test_regret_counts_the_pending_packets_that_are_thrown_away(spend):
    earned = []

    def learner(trial):
        earned.append(spend(trial))
        return lambda obs: np.ones(1)

    regret = run_trial(learner, MULTI_BIT, LINK, 20_000, seed=0)["regret"]
    assert regret == pytest.approx(20_000 * OPTIMUM - earned[0], rel=0.04)


def test_an_agent_sends_no_block_that_is_not_metered(monkeypatch):
    sent, step = [], Lanes.step
    monkeypatch.setattr(Lanes, "step", lambda own, *a: sent.append(own.count) or step(own, *a))
    trial = new_trial(MULTI_BIT, LINK, blocks=100, seed=0)
    learners.built_in("ppo", recipe("ppo", MULTI_BIT))(trial)
    assert 0 < sum(sent) == trial._meter.used


@pytest.mark.parametrize("sent", [0, 1500, 3000])
def test_blocks_left_unsent_cost_what_the_returned_policy_would_lose(sent):
    def conventional(trial):
        env = trial.make_env()
        env.reset()
        for _ in range(sent):
            if env.step(np.ones(1, np.float32))[3]:
                env.reset()
        return lambda obs: np.ones(1)

    result = run_trial(conventional, MULTI_BIT, LINK, 3000, seed=0)
    assert result["blocks_used"] == sent
    assert result["regret"] == pytest.approx(3000 * (OPTIMUM - CONVENTIONAL), rel=0.06)


def test_the_budget_spans_all_environments_and_the_channel_is_the_trial_s():
    trial = new_trial(MULTI_BIT, {"snr_db": 0}, blocks=10, seed=0)
    assert not {"snr_db", "fading"} & trial.rules.keys()
    envs = trial.make_env(4, max_episode_steps=1, autoreset_mode="SameStep")
    env = trial.make_env()
    seen = set()
    info = envs.reset()[1] | envs.step(np.ones((4, 1)))[4]
    assert "mode" in info["final_info"] and "snr" not in info | info["final_info"]
    for _ in range(3):
        env.reset(seed=5)
        seen.add(env.step([1.0])[0][2])
    assert len(seen) == 3
    with pytest.raises(ValueError, match="7 of 10 blocks were used, and this step takes 4"):
        envs.step(np.ones((4, 1)))
    with pytest.raises(ValueError, match="cannot set snr_db"):
        env.reset(options={"snr_db": 30})
    with pytest.raises(ValueError, match="not snr_db"):
        trial.make_env(snr_db=30)


@pytest.mark.slow_except("model-based")
@pytest.mark.parametrize("agent", ["hybrid-ppo", "sac", "fitted-q", "model-based"])
def test_our_own_agents_stay_within_a_budget_and_use_most_of_it(agent):
    result = run_trial(learners.built_in(agent, recipe(agent, MULTI_BIT)), MULTI_BIT, LINK, 101, 0)
    assert 90 < result["blocks_used"] <= 101 and result["regret"] > 10


def test_blocks_to_a_goal_follow_a_power_law_and_count_only_a_lasting_pass():
    budgets = np.array([10, 100, 1000, 10_000])
    curves = [1 - 30 / budgets, [0.95] * 4, [0.95, 0.95, 0.95, 0.5], [0.95, 0.0, 0.99, 0.99]]
    assert blocks_to(0.9, budgets, np.array(curves)) == pytest.approx([300, 10, np.inf, 10**2.5])


def test_the_interval_of_blocks_to_a_goal_spans_the_seeds_and_may_be_open():
    runs = [speed_run("dqn", seed, [0.0, last]) for seed, last in enumerate([0.9999, 0.98])]
    (row,) = summarise_speed(runs, {TASK: {"task": TASK, **REFERENCES}})["summary"]
    assert row["blocks_to_90"]["interval"] == [316, 1504]  # 100 times 100^(1 / decades fallen)
    assert row["blocks_to_99"] == {"blocks": None, "interval": [1000, None]}


def test_the_speed_track_s_intervals_hold_the_error_of_the_reference():
    task = "jakes-cqi"
    runs = [speed_run("dqn", seed, [0.0, 0.992]) | {"task": task} for seed in range(5)]
    reference = {"task": task, **REFERENCES, "best_error": 0.005}
    (row,) = summarise_speed(runs, {task: reference})["summary"]
    last = row["at"][-1]
    assert last["gap_closed"]["low"] == pytest.approx(0.992 - 0.005, abs=1e-4)
    assert last["regret"]["high"] == pytest.approx(1250 + 10_000 * 0.005, abs=1)
    assert row["blocks_to_99"]["interval"][1] is None


@pytest.mark.slow
def test_the_tables_spreadsheets_and_report_agree(cli, out):
    ended = cli(f"benchmark --tasks {TASK} --agents dqn --seeds 0 --budgets 1e4 100 --out", out)
    lines = [line.split() for line in ended.out.splitlines()]
    assert ["stored:learn", "-500", "50.0"] in lines and ["dqn", "12.5", "1.25k"] in lines
    assert ["dqn", "1", "2", "320", "320", "1k", "1k", "1.0"] in lines
    rows = list(csv.DictReader((out / "speed-summary.csv").read_text().splitlines()))
    goals = [(row["blocks_to_99"], row["blocks_to_99_high"]) for row in rows[1::2]]
    assert goals == [("1000", "1000"), ("inf", "")]
    assert len((out / "speed-runs.csv").read_text().splitlines()) == 1 + 3 * 2
    page = (out / "report.html").read_text("utf-8")
    assert page.count("data:image/svg") == 1 and "stored:learn" in page and "&gt;10k" in page


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--agents dqn --budgets 500", "holds runs with the budgets 100 10000"),
        ("--agents dqn --budgets 5", "budgets must be an integer from 10"),
        ("--agents dqn --track speed --steps 100", "steps has no place"),
        ("--agents dqn --track final --budgets 100", "--budgets belongs to --track speed"),
        ("--agents dqm", "memory-ppo or module:name"),
        ("--agents stored:learn --set gamma=0.5", "takes no setting gamma"),
        ("--agents stored:learn --budgets 100 10000", "another version of its module"),
        ("--agents stored:absent", "cannot import stored:absent: AttributeError"),
        ("--agents stored:two", "must be a function of one argument"),
        ("--agents ../stored:learn", "is named as module:name"),
    ],
)
def test_what_cannot_be_run_or_compared_is_refused(cli, out, module, words, cause):
    module("stored", "def learn(trial): pass\ndef two(env, steps): pass")
    assert cause in cli("benchmark", words, "--out", out).refusal


@pytest.mark.slow
def test_a_learner_that_fails_is_reported_with_its_line(cli, out, module):
    module("helper_of_mine", "def broken(): return 1 / 0")
    module("mine", "from helper_of_mine import broken\ndef learn(trial):\n    broken()")
    words = f"benchmark --tasks {TASK} --agents mine:learn --seeds 0 --budgets 100 10000 --out"
    ended = cli(words, out)
    assert ended.code == 1 and "failed: mine, line 3: ZeroDivisionError" in ended.err


@pytest.mark.slow
def test_the_example_is_short_and_beats_conventional_harq():
    source = (Path(__file__).parents[2] / "train" / "own_learner.py").read_text()
    exec(source, example := {})
    assert len(source.splitlines()) <= 40
    result = run_trial(example["learn"], MULTI_BIT, LINK, 10_000, seed=0)
    assert result["throughput"] > CONVENTIONAL + 0.7 * (OPTIMUM - CONVENTIONAL)


@pytest.mark.slow
def test_a_job_bypasses_the_disk_cache_and_leaves_standard_input_unblocked(cli, out, module):
    seen = "os.environ['HARQ_GYM_CACHE'], sys.stdin.read()"
    module("nosy", f"import os, sys\ndef learn(trial): raise KeyError({seen})")
    words = f"benchmark --tasks {TASK} --agents nosy:learn --seeds 0 --budgets 100 10000 --out"
    assert "KeyError: ('off', '')" in cli(words, out).err


def by_need(ami):
    return np.stack([0.8 - 1.5 * np.asarray(ami, np.float32)], axis=-1)


@pytest.mark.slow
def test_a_policy_is_scored_through_the_env_that_comes_with_it():
    def learner(trial):
        env = gym.wrappers.RescaleAction(trial.make_env(), np.float32(0), np.float32(1))
        env.reset()
        return lambda obs: (by_need(obs[2]) + 1) / 2, env

    link = {"max_rounds": 2}
    truth = harq_gym.evaluate(lambda obs: by_need(obs[2]), harq_gym.Link(**link)).throughput
    assert run_trial(learner, MULTI_BIT, link, 10, 0)["throughput"] == pytest.approx(truth)
    policy, env = learner(new_trial(MULTI_BIT, link, 10, 0))
    assert harq_gym.evaluate(policy, env).throughput == pytest.approx(truth)
    easier = gym.wrappers.RescaleAction(
        gym.make(MULTI_BIT, snr_db=40), np.float32(0), np.float32(1)
    )
    result = run_trial(lambda trial: (policy, easier), MULTI_BIT, link, 10, 0)
    assert result["throughput"] == pytest.approx(truth)


@pytest.mark.slow
def test_an_sb3_model_is_scored_through_the_wrappers_that_it_was_trained_in():
    from stable_baselines3 import PPO

    def learner(trial):
        env = gym.wrappers.TransformAction(trial.make_env(), lambda action: action + 9, None)
        return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)

    result = run_trial(learner, MULTI_BIT, LINK, 64, seed=0)
    assert result["throughput"] == pytest.approx(CONVENTIONAL, abs=1e-3)


@pytest.mark.slow
def test_gymnasiums_vector_normalisation_wraps_a_trial_and_its_resets_cost_no_blocks():
    rewards = []

    def learner(trial):
        envs = gym.wrappers.vector.RecordEpisodeStatistics(trial.make_env(500, max_episode_steps=4))
        envs = gym.wrappers.vector.NormalizeObservation(envs)
        envs.reset()
        rewards.extend(envs.step(np.ones((500, 1)))[1].sum() for _ in range(50))
        return lambda obs: np.ones(1), envs

    result = run_trial(learner, MULTI_BIT, LINK, 20_000, seed=0)
    assert (result["blocks_used"], rewards[4::5]) == (20_000, [0] * 10)
    assert result["regret"] == pytest.approx(20_000 * OPTIMUM - sum(rewards), rel=0.04)
