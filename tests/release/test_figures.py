"""What the releases computed and stored stays the same.

Figures are held to 1e-9, but for those that rest on a sample or on a tie between shares. Those may
move within the error that the release stated for them.

`recorded/` was written by running this file as a script against each commit, with that commit's
name as its argument. The coded trajectories are d297ef4's with its decoder's stall rule corrected.
"""

import io
import json
import pickle
import shutil
import sys
import warnings
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import harq_agents
import harq_gym
from harq_gym import PAPER_GRID, Grid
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
K2, K3 = {"max_rounds": 2}, {"max_rounds": 3}
CODED = {"code": "ldpc", "modulation": "16qam", "rate": 2.5, "snr_db": 12, "blocklength": 48}
SPREAD = {"snr_db": 12, "snr_spread_db": 1}
LATER_ENVS = {
    "soft": (MULTI_BIT, {"decoding_spread": 0.5, "joint": "both", "snr_db": 9, "rate": 3.3}),
    "spread": (MULTI_BIT, SPREAD | {"show_snr": True}),
    "trace": (ONE_BIT, {"snr_trace": "snrs.txt", "trace_hold": 7, "history": 1}),
    "coded": (MULTI_BIT, CODED),
    "coded, one-bit": (ONE_BIT, CODED),
}
AGENTS = ("ppo", "sac", "td3", "dqn", "recurrent-ppo", "hybrid-ppo")
LATER_AGENTS = ("fitted-q", "model-based", "td3-search")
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
    found = {name: getattr(result, name) for name in ("throughput", "outage", "reward", *more)}
    return found | ({"method": result.method} if hasattr(result, "method") else {})


def optimum(env_id, grid=None, max_outage=None, options=None, **arguments):
    env = gym.make(env_id, **arguments)
    best = harq_gym.solve(env, grid, max_outage=max_outage, **options or {})
    return figures(best, "iterations", "loss_penalty") if grid else figures(best, "error")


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


FIRST_CASES = {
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
LATER_CASES = {
    **{f"trajectories {name}": partial(trajectories, *env) for name, env in LATER_ENVS.items()},
    "optimum, measured": partial(optimum, MULTI_BIT, snr_file="snrs.txt", **K2),
    "optimum, soft": partial(optimum, MULTI_BIT, decoding_spread=0.25, joint="sc", **K2),
    "optimum, soft on a grid": partial(
        optimum, MULTI_BIT, Grid(12, 9, True, 3), decoding_spread=0.4, correlation=0.6, **K3
    ),
    "optimum, QPSK": partial(optimum, MULTI_BIT, modulation="qpsk", rate=3, **K3),
    "optimum, many rounds": partial(optimum, MULTI_BIT, max_rounds=64),
    "optimum, default correlated": partial(optimum, MULTI_BIT, correlation=0.9, **K2),
    "optimum, spread": partial(optimum, MULTI_BIT, **SPREAD | K2),
    "optimum, trace": partial(optimum, MULTI_BIT, snr_trace="snrs.txt", **K2),
    "optimum, one-bit": partial(optimum, ONE_BIT, **K3),
    "optimum, coded": partial(optimum, MULTI_BIT, **CODED | K3),
    "scores, soft": partial(scores, MULTI_BIT, decoding_spread=0.3, **K2),
    "scores, measured": partial(scores, MULTI_BIT, snr_file="snrs.txt", **K3),
    "scores, spread": partial(scores, MULTI_BIT, **SPREAD | K2),
    **{
        words: partial(answer, words)
        for words in (
            "solve --max-rounds 2 --decoding-spread 0.25",
            "sweep ts:0.5 --max-rounds 2 --snr-db 10",
            "compare runs/fitted-q runs/model-based",
        )
    },
    **{f"run of {agent}": partial(stored_run, agent) for agent in LATER_AGENTS},
}
# The one-bit search samples beliefs in single precision, so a processor can lead it elsewhere.
BY_SAMPLE_OR_TIE = ("optimum, measured", "optimum, one-bit", "scores, measured", "scores, soft")
SLOW = ("coded", "QPSK", "64-QAM", "many rounds", "optimum, one-bit", "default correlated")
SLOW += ("optimum, soft", "scores, soft", "optimum, measured", "scores, measured")
SLOW += ("coded, one-bit", "--decoding-spread 0.25")
CASES = {"5644fbb": FIRST_CASES, "d297ef4": LATER_CASES}


def allowances(now, then, where):
    """How far each figure of one result may move, if a sample or a tie has a say in it."""
    if now.get("method") not in ("corrected", "fitted") and not where.startswith(BY_SAMPLE_OR_TIE):
        return {}
    error = then["error"]
    # Near the optimum a policy can trade throughput for outage, so that moves as the error's root.
    figures = {"throughput": error, "reward": error, "outage": error**0.5 / 2}
    return figures | {"error": max(error, 1e-3 - error), "iterations": np.inf}


def assert_kept(now, then, tolerance, where, allowed=0.0):
    """A later release may add keys, and nothing else."""
    if isinstance(then, dict):
        loose = allowances(now, then, where) if "error" in then else {}
        for key in then:
            assert_kept(now[key], then[key], tolerance, f"{where}, {key}", loose.get(key, 0.0))
    elif isinstance(then, list):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_kept(*pair, tolerance, f"{where}, {index}")
    elif isinstance(then, float) or (allowed and then is not None):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance + allowed), where
    else:
        assert now == then, where


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=[pytest.mark.slow] * name.endswith(SLOW))
        for release in CASES
        for name in CASES[release]
    ],
)
@pytest.mark.usefixtures("without_credit")
@pytest.mark.long_cases("d297ef4-optimum, QPSK", "d297ef4-optimum, coded")
def test_it_is_as_released(release, name, monkeypatch):
    monkeypatch.chdir(RECORDED)
    # Networks compute in single precision, and processors round that differently.
    tolerance = 1e-5 if name.startswith(("run", "compare")) else 1e-9
    then = json.loads((RECORDED / f"{release}.json").read_text())[name]
    assert_kept(json.loads(json.dumps(CASES[release][name]())), then, tolerance, name)


@pytest.mark.slow
@pytest.mark.parametrize(("joint", "low", "high"), [("ts", 3.1634, 3.1665), ("sc", 3.1076, 3.1089)])
@pytest.mark.long_cases("ts-3.1634-3.1665")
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


def test_sb3_opens_a_stored_zip_that_names_an_optimizer_of_ours():
    from stable_baselines3 import TD3

    folder = RECORDED / "runs" / "td3-search"
    model = TD3.load(folder / "model.zip", device="cpu")
    assert actions_of(model, 4) == actions_of(harq_agents.load(folder), 4)


def record_runs(names):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    for name in names:
        agent = {"unfinished": "sac", "td3-search": "td3"}.get(name, name)
        small = {"steps": 768, "lanes": 16, "leg_blocks": 16}
        if agent != "model-based":
            small |= {"width": 8, "batch_size": 64}
        if "ppo" in agent:
            small |= {"n_steps": 8} | ({"lstm_size": 4} if agent == "recurrent-ppo" else {})
        elif agent in AGENTS:
            small |= {"buffer_size": 400, "learning_starts": 48}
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
    release = sys.argv[1]
    with chdir(RECORDED), warnings.catch_warnings(action="ignore"):
        if not Path("runs", "fitted-q" if release == "d297ef4" else "ppo").exists():
            record_runs(LATER_AGENTS if release == "d297ef4" else (*AGENTS, "unfinished"))
        values = {name: case() for name, case in CASES[release].items()}
        Path(f"{release}.json").write_text(json.dumps(values) + "\n")
