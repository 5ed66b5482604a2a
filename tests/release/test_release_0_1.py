"""What release 0.1 computed and stored stays the same.

`recorded/` was written by running this file as a script against commit 5644fbb.
"""

import io
import json
import pickle
import shutil
import warnings
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import harq_agents
import harq_gym
from harq_gym import PAPER_GRID, Grid, Link
from harq_train.cli import main

RECORDED = Path(__file__).parent / "recorded"
MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
ENVS = {
    "default": (MULTI_BIT, {}),
    "both": (MULTI_BIT, {"joint": "both", "snr_db": 9, "loss_penalty": 1.5, "max_rounds": 3}),
    "correlated": (MULTI_BIT, {"actions": "scores", "joint": "sc", "correlation": 0.8}),
    "quantised": (MULTI_BIT, {"feedback_bits": 3, "modulation": "16qam", "rate": 3.3}),
    "measured": (MULTI_BIT, {"snr_file": "snrs.txt", "actions": "discrete"}),
    "one-bit": (ONE_BIT, {"fading": "rician", "fading_shape": 3, "snr_db": 11}),
    "history": (ONE_BIT, {"history": 2, "actions": "discrete", "joint": "both", "snr_db": 12}),
}
AGENTS = ("ppo", "sac", "td3", "dqn", "recurrent-ppo", "hybrid-ppo")
K2 = {"max_rounds": 2}
UNREFINED = {} if __name__ == "__main__" else {"tolerance": np.inf}


def trajectory(env, seed):
    """Running sums of all that the steps return, which any one changed number would move."""
    env.action_space.seed(1)
    obs, sums = env.reset(seed=seed)[0], []
    total, weights = np.zeros(9), np.random.default_rng(2)
    for step in range(1200):
        obs, reward, _, truncated, info = env.step(env.action_space.sample())
        keys = ("snr", "mode", "p", "ack_head", "ack_next", "lost")
        parts = (obs, reward, truncated, *(info[key] for key in keys))
        total += [np.sum(part * weights.random(np.shape(part))) for part in parts]
        if truncated is True:
            env.reset()
        if step % 400 == 399:
            sums.append(total.tolist())
    return sums


def trajectories(env_id, arguments):
    same_step = {"autoreset_mode": "SameStep", **arguments}
    return {
        "single": trajectory(gym.make(env_id, **arguments), 3),
        "next-step": trajectory(gym.make_vec(env_id, 11, **arguments), 4),
        "seed per lane": trajectory(gym.make_vec(env_id, 3, **same_step), [5, 6, 7]),
    }


def figures(result, *more):
    return {name: getattr(result, name) for name in ("throughput", "outage", "reward", *more)}


def optimum(env_id, grid=None, max_outage=None, options=None, **arguments):
    env = gym.make(env_id, **arguments)
    best = harq_gym.solve(env, grid, max_outage=max_outage, **options or {})
    return figures(best, "iterations", "loss_penalty")


def by_need(obs):
    return [0.8 - 1.5 * obs[2] + 0.2 * obs[1]]


def scores(env_id, **arguments):
    env = gym.make(env_id, **arguments)
    fixed = harq_gym.fixed_policy(env, "ts", 0.4)
    return [
        figures(harq_gym.evaluate(by_need, env, Grid(32, 1, graded=True)), "error", "exact"),
        figures(harq_gym.evaluate(fixed, env), "error", "exact"),
        figures(harq_gym.simulate(fixed, env, 20_000, 5), "error", "steps"),
        figures(harq_gym.simulate(fixed, env, 20_000, 5, use_regret=False), "error", "steps"),
    ]


def answer(words):
    with redirect_stdout(io.StringIO()) as out:
        assert main([*words.split(), "--json"]) == 0
    return json.loads(out.getvalue())


def actions_of(policy, size):
    obs = np.random.default_rng(0).random((12, size), np.float32)
    obs[:, [0, 1, 3]] = [0.5, 0, 0]
    return policy.predict(obs)[0].tolist()


def stored_run(agent):
    loaded = harq_agents.load(f"runs/{agent}")
    actions = actions_of(loaded, loaded.observation_space.shape[0])
    return {"actions": actions, "env_id": loaded.env_id, "record": loaded.record}


def pickled_policies():
    policies = pickle.loads(Path("policies.pickle").read_bytes())
    envs = [gym.make(env_id, **K2) for env_id in (MULTI_BIT, MULTI_BIT, ONE_BIT)]
    return [
        [actions_of(policy, 4), figures(harq_gym.evaluate(policy, env))]
        for policy, env in zip(policies, envs, strict=True)
    ]


CASES = {
    **{f"trajectories {name}": partial(trajectories, *env) for name, env in ENVS.items()},
    "optimum": partial(optimum, MULTI_BIT, max_rounds=3, joint="sc"),
    "optimum, paper grid": partial(optimum, MULTI_BIT, PAPER_GRID, joint="both", loss_penalty=2),
    "optimum, outage limit": partial(optimum, MULTI_BIT, PAPER_GRID, 0.04, **K2),
    "optimum, correlated": partial(optimum, MULTI_BIT, Grid(16, 8), correlation=0.7, **K2),
    "optimum, 64-QAM": partial(optimum, MULTI_BIT, modulation="64qam", **K2),
    # Its released figure is 0.003 too low, and only an unrefined solve still gives it.
    "optimum, measured": partial(optimum, MULTI_BIT, options=UNREFINED, snr_file="snrs.txt", **K2),
    "optimum, quantised": partial(optimum, MULTI_BIT, feedback_bits=2, **K2),
    "scores": partial(scores, MULTI_BIT, max_rounds=3, loss_penalty=1),
    "scores, one-bit": partial(scores, ONE_BIT, **K2),
    **{
        words: partial(answer, words)
        for words in (
            "solve --max-rounds 2 --joint sc --grid paper",
            "evaluate ts:0.7 --max-rounds 2 --simulate --steps 2e4 --seed 3",
            "compare runs/ppo ts:0.5 unique-action",
            "compare --max-rounds 2 --snr-db 10",
            "compare ts:0.4 --max-rounds 2 --feedback-bits 2",
        )
    },
    **{f"run of {agent}": partial(stored_run, agent) for agent in AGENTS},
    "pickled policies": pickled_policies,
}


def assert_kept(now, then, tolerance, where):
    """A later release may add keys, and nothing else."""
    if isinstance(then, dict):
        for key in then:
            assert_kept(now[key], then[key], tolerance, f"{where}, {key}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_kept(*pair, tolerance, f"{where}, {index}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance), where
    else:
        assert now == then, where


@pytest.mark.parametrize("name", CASES)
def test_it_is_as_released(name, monkeypatch):
    monkeypatch.chdir(RECORDED)
    # Networks compute in single precision, and processors round that differently.
    tolerance = 1e-5 if name.startswith(("run", "compare")) else 1e-9
    then = json.loads((RECORDED / "values.json").read_text())[name]
    assert_kept(json.loads(json.dumps(CASES[name]())), then, tolerance, name)


@pytest.mark.parametrize(("joint", "low", "high"), [("ts", 3.1634, 3.1665), ("sc", 3.1076, 3.1089)])
def test_the_one_bit_bracket_lies_inside_the_released_one(joint, low, high):
    """A tighter bracket is an improvement, so its ends may move inward. These are the manual's."""
    best = harq_gym.solve(gym.make(ONE_BIT, joint=joint, **K2))
    assert low <= round(best.throughput, 4) <= best.upper_bound <= high


def test_an_unfinished_run_resumes(tmp_path):
    shutil.copytree(RECORDED / "runs" / "unfinished", tmp_path / "run")
    assert 0 < harq_agents.load(tmp_path / "run").record["steps"] < 768
    resumed, whole = harq_agents.resume(tmp_path / "run"), harq_agents.load(RECORDED / "runs/sac")
    np.testing.assert_allclose(actions_of(resumed, 4), actions_of(whole, 4), atol=1e-3)


def test_sb3_opens_the_stored_zip_through_the_module_paths_it_names():
    from stable_baselines3 import PPO

    folder = RECORDED / "runs" / "hybrid-ppo"
    model, obs = PPO.load(folder / "model.zip", device="cpu"), np.float32([0.5, 0, 0.3, 0])
    expected = harq_agents.load(folder).predict(obs)[0]
    np.testing.assert_array_equal(model.predict(obs, deterministic=True)[0], expected)


def record_runs():
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    for name in (*AGENTS, "unfinished"):
        agent = "sac" if name == "unfinished" else name
        small = {"steps": 768, "lanes": 16, "leg_blocks": 16, "width": 8, "batch_size": 64}
        small |= {"n_steps": 8} if "ppo" in agent else {"buffer_size": 400, "learning_starts": 48}
        small |= {"lstm_size": 4} if agent == "recurrent-ppo" else {}
        link = K2 | ({"snr_file": "snrs.txt"} if agent == "dqn" else {})
        try:
            harq_agents.train(
                agent, ONE_BIT if agent == "recurrent-ppo" else MULTI_BIT, link, seed=1,
                out=f"runs/{name}", overrides=small, curve_points=1,
                progress=stop if name == "unfinished" else None,
            )  # fmt: skip
        except KeyboardInterrupt:
            assert name == "unfinished"


if __name__ == "__main__":
    RECORDED.mkdir()
    with chdir(RECORDED), warnings.catch_warnings(action="ignore"):
        Path("snrs.txt").write_text("3.5\n8\n12\n12\n15.25\n21\n")
        record_runs()
        policies = [
            harq_gym.solve(Link(**K2), PAPER_GRID).policy,
            harq_gym.fixed_policy(Link(**K2), "ts", 0.3),
            harq_gym.belief_mdp_policy(gym.make(ONE_BIT, **K2), Grid(31, 14)),
        ]
        Path("policies.pickle").write_bytes(pickle.dumps(policies))
        Path("values.json").write_text(json.dumps({name: CASES[name]() for name in CASES}) + "\n")
