"""The solver of problems beside the link's own solvers, and a problem's speed beside CartPole's.

python benchmarks/problems.py      # about five minutes. Times are CPU seconds.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from fresh_process import UNCACHED
from scipy import stats

import harq_gym
from harq_gym.problems import Deadline, PaperLink, RateSuperposition

SIX_SNRS_DB = np.array([3.5, 8, 12, 12, 15.25, 21])
LANES = 256
STEPS = 200
REPEATS = 30


def with_snr(law: Any, **link: Any) -> PaperLink:
    problem = PaperLink(**link)
    problem.noise = {"snr": law}
    return problem


def cases() -> dict[str, tuple[Any, harq_gym.Problem]]:
    """By name, one link as an environment and as a problem. All but the first are hard cases."""
    values, counts = np.unique(10 ** (SIX_SNRS_DB / 10), return_counts=True)
    measured = stats.rv_discrete(values=(values, counts / counts.sum()))
    plain: dict[str, dict[str, Any]] = {
        "The default link": {},
        "R=12, SC, 30 dB": {"rate": 12, "joint": "sc", "snr_db": 30},
        "K=8, 2 dB": {"max_rounds": 8, "snr_db": 2},
    }
    return {name: (harq_gym.Link(**link), PaperLink(**link)) for name, link in plain.items()} | {
        "Rician, K-factor 50, 10 dB": (
            harq_gym.Link(fading="rician", fading_shape=50, snr_db=10),
            with_snr(stats.ncx2(2, 100, scale=10 / 102)),
        ),
        "Six measured SNRs": (
            harq_gym.Link(snr_file=SIX_SNRS_DB, snr_unit="db"),
            with_snr(measured),
        ),
        "Rates 2, 4 and 6": (
            gym.make("MultiPacketHARQRate-v0", rates=[2, 4, 6]),
            RateSuperposition(joint="ts"),
        ),
    }


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def solved(task: Any) -> str:
    best = harq_gym.solve(task)
    return f"{best.reward:.4f} | {best.error:.4f}"


def seconds_a_step(env: Any) -> float:
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(STEPS)]
    return min(timed(lambda: list(map(env.step, actions)))[1] for _ in range(REPEATS)) / STEPS


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    print("| Vector step, 256 lanes | Times as fast as CartPole |\n| --- | --- |")
    for problem in (PaperLink(), Deadline()):
        ours = seconds_a_step(problem.make_env(LANES))
        print(f"| {problem} | {seconds_a_step(gym.make_vec('CartPole-v1', LANES)) / ours:.1f} |")

    warm: dict[str, Any] = {"max_rounds": 2, "snr_db": 5}  # so that compiling is not timed
    rates = gym.make("MultiPacketHARQRate-v0", rates=[1, 2])
    for task in (harq_gym.Link(fading="none", **warm), PaperLink(**warm), rates):
        solved(task)
    print("\n| Link | Its own solver | `error` | Seconds | As a problem | `error` | Seconds |")
    print("| --- " * 7 + "|")
    for name, pair in cases().items():
        cells = ["{} | {:.1f}".format(*timed(solved, task)) for task in pair]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(
        "\nRates 2, 4 and 6 with superposition: {} | {:.1f}".format(
            *timed(solved, RateSuperposition())
        )
    )
