"""Each speed beside its peer's, measured in the same run through the public interface.

python benchmarks/speed.py      # needs the dev extra, and an otherwise idle machine
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from fresh_process import UNCACHED, measure
from mdptoolbox.mdp import RelativeValueIteration
from numpy.typing import NDArray
from quantecon.markov import DiscreteDP
from scipy import sparse
from stable_baselines3 import PPO
from threadpoolctl import threadpool_limits

import harq_agents
import harq_gym

ENV_ID, RATE_ID = "MultiPacketHARQ-v0", "MultiPacketHARQRate-v0"
Work = Callable[[], object]
ROUNDS = 5


def best_seconds(*works: Work, repeats: int = 25) -> list[float]:
    """The least time of each, after a warm-up. They take turns, so a slow spell hits them alike."""
    times = np.empty((repeats + 1, len(works)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        works[index]()
        times[repeat, index] = time.perf_counter() - start
    return times[1:].min(axis=0).tolist()


def in_rounds(*works: Work) -> NDArray[np.float64]:
    """The seconds of each, by round."""
    return np.array([best_seconds(*works, repeats=8) for _ in range(ROUNDS)]).T


def stepping(env: Any, steps: int) -> Work:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = list(islice(cycle([env.action_space.sample() for _ in range(100)]), steps))

    def single() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    def vector() -> None:
        for action in actions:
            env.step(action)

    return vector if isinstance(env, gym.vector.VectorEnv) else single


def row(what: str, ours: str, peer: str, theirs: str, ratios: Any) -> str:
    span = " to ".join(dict.fromkeys(f"{ratio:.1f}x" for ratio in (np.min(ratios), np.max(ratios))))
    return f"| {what} | {ours} | {peer} | {theirs} | {span} |"


def environments() -> Iterator[str]:
    ids, steps = (ENV_ID, "CartPole-v1"), 20_000
    ours, theirs = in_rounds(*(stepping(gym.make(each), steps) for each in ids))
    rates = [f"{steps / seconds.min() / 1e3:.0f}k steps/s" for seconds in (ours, theirs)]
    yield row("`gym.make`", rates[0], "`CartPole-v1`", rates[1], theirs / ours)
    for lanes in (256, 4096):
        ours, theirs = in_rounds(*(stepping(gym.make_vec(each, lanes), 1000) for each in ids))
        rates = [f"{lanes / seconds.min() / 1e3:.1f}M steps/s" for seconds in (ours, theirs)]
        yield row(
            f"`gym.make_vec`, {lanes} lanes", rates[0], "vector CartPole", rates[1], theirs / ours
        )
    moving = gym.make_vec(ENV_ID, 256, snr_spread_db=10, show_snr=True)
    ours, theirs = in_rounds(stepping(moving, 1000), stepping(gym.make_vec(ENV_ID, 256), 1000))
    rates = [f"{256 / seconds.min() / 1e3:.1f}M steps/s" for seconds in (ours, theirs)]
    yield row("256 lanes, a spread shown", rates[0], "the same without", rates[1], theirs / ours)
    for what, make, steps in (
        ("one lane", gym.make, 20_000),
        ("256 lanes", partial(gym.make_vec, num_envs=256), 1000),
    ):
        ours, theirs = in_rounds(*(stepping(make(each), steps) for each in (RATE_ID, ENV_ID)))
        rates = [f"{1e6 * seconds.min() / steps:.1f} us a step" for seconds in (ours, theirs)]
        yield row(f"Link adaptation, {what}", rates[0], "a fixed rate", rates[1], theirs / ours)
    jakes = gym.make_vec(RATE_ID, 256, doppler=0.02, csi_delay=4, cqi_table=2, harq_processes=16)
    ours, theirs = in_rounds(stepping(jakes, 1000), stepping(gym.make_vec(RATE_ID, 256), 1000))
    rates = [f"{1e3 * seconds.min():.1f} us a step" for seconds in (ours, theirs)]
    what = "Jakes, a CQI and 16 processes, 256 lanes"
    yield row(what, rates[0], "independent blocks", rates[1], theirs / ours)


def coded_links() -> Iterator[str]:
    """Each under conventional HARQ, since the time goes to decoding and so depends on the BLER."""
    links = (RATE_ID, {"mcs_table": 1}), (ENV_ID, {"modulation": "64qam", "snr_db": 17})
    for lanes, steps in ((1, 500), (256, 8)):
        works = []
        for env_id, link in links:
            envs = gym.make_vec(env_id, lanes, code="ldpc", max_episode_steps=-1, **link)
            policy, (obs, _), actions = harq_gym.conventional_policy(envs), envs.reset(seed=0), []
            for _ in range(steps):
                actions.append(policy.predict(obs)[0])
                obs = envs.step(actions[-1])[0]
            works.append(partial(replay, envs, actions))
        ours, theirs = in_rounds(*works)
        rates = [f"{lanes * steps / each.min() / 1e3:.0f}k blocks/s" for each in (ours, theirs)]
        what = f"Transport blocks, {lanes} lane{'s' * (lanes > 1)}"
        yield row(what, rates[0], "real bits at a fixed rate", rates[1], theirs / ours)


def replay(envs: Any, actions: list[Any]) -> None:
    envs.reset(seed=0)
    for action in actions:
        envs.step(action)


def solvers() -> Iterator[str]:
    link = harq_gym.Link(joint="sc")
    mdp = harq_gym.export_mdp(link)
    states, actions = mdp.rewards.shape
    by_state = np.arange(states * actions).reshape(actions, states).T.ravel()
    pairs = np.repeat(np.arange(states), actions), np.tile(np.arange(actions), states)
    stacked = sparse.vstack(mdp.transitions).tocsr()[by_state]
    quantecon = DiscreteDP(mdp.rewards.ravel(), stacked, 0.99999, *pairs)

    # Built once: its constructor's checks of sparse matrices take far longer than its run.
    with warnings.catch_warnings(action="ignore", category=sparse.SparseEfficiencyWarning):
        toolbox = RelativeValueIteration(mdp.transitions, mdp.rewards, epsilon=1e-6)

    def relative_value_iteration() -> None:
        toolbox.V, toolbox.gain, toolbox.iter = np.zeros(states), 0, 0
        toolbox.run()

    ours, *peers = in_rounds(
        lambda: harq_gym.solve(link, harq_gym.PAPER_GRID),
        lambda: quantecon.solve("policy_iteration"),
        relative_value_iteration,
    )
    names = "QuantEcon, policy iteration", "pymdptoolbox, relative value iteration"
    for name, theirs in zip(names, peers, strict=True):
        times = [f"{1e3 * seconds.min():.0f} ms" for seconds in (ours, theirs)]
        yield row("`solve`, paper grid, K=4, SC", times[0], name, times[1], theirs / ours)


def training() -> Iterator[str]:
    default = PPO("MlpPolicy", gym.make(ENV_ID), device="cpu")
    (seconds,) = best_seconds(lambda: default.learn(4096), repeats=2)
    theirs = 4096 / seconds
    with tempfile.TemporaryDirectory() as scratch:
        record = harq_agents.train("ppo", ENV_ID, {}, seed=0, out=Path(scratch, "run")).record
        agent = harq_agents.load(Path(scratch, "run"))
    env = gym.make(agent.env_id, **agent.env_kwargs)
    ours = record["steps"] / record["wall_seconds"]
    rates = [f"{rate / 1e3:.1f}k steps/s" for rate in (ours, theirs)]
    yield row("PPO training", rates[0], "SB3's defaults, one lane", rates[1], ours / theirs)

    yield "\n| What | Seconds | Peak memory |\n| --- | --- | --- |"
    (seconds,) = best_seconds(lambda: harq_gym.evaluate(agent, env), repeats=3)
    yield f"| `evaluate` of that PPO agent | {seconds:.2f} | |"


def waits() -> Iterator[str]:
    for what, code in {
        "`solve`, K=4, SC": "solve(Link(joint='sc'))",
        "the same, and its `error`": "solve(Link(joint='sc')).error",
        "`solve`, paper grid, K=8, SC": "solve(Link(joint='sc', max_rounds=8), PAPER_GRID)",
    }.items():
        seconds, megabytes = measure(code)
        yield f"| {what} | {seconds:.2f} | {megabytes:.0f} MB |"
    command = [sys.executable, "-m", "harq_train", "--help"]
    (seconds,) = best_seconds(partial(subprocess.check_output, command), repeats=3)
    yield f"| `harq-gym --help` | {seconds:.2f} | |"


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    threadpool_limits(1)
    print("| What | Ours | Peer | Theirs | Ratio |\n| --- | --- | --- | --- | --- |")
    for part in (environments, coded_links, solvers, training, waits):
        for line in part():
            print(line, flush=True)
