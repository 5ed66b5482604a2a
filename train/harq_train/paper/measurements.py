"""The numbers behind the paper's figures. Each function measures one point and returns CSV rows."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.optimize import brentq

import harq_gym
from harq_gym import PAPER_GRID, Grid, Link
from harq_gym.link import DROP, MODE_NAMES

Row = dict[str, Any]

TARGET = 3.6  # 0.9 R, the throughput at which the paper reads off its gains
ONE_BIT_GRID = Grid(cells=31, shares=14)  # the paper's T_p = 16
# Less effort than `solve` takes by default, since the figure needs dozens of brackets.
_BRACKET_EFFORT = {2: Grid(72, 96, graded=True), 3: Grid(30, 48, graded=True)}
_LEAST_BRACKET_EFFORT = Grid(27, 40, graded=True)


def _one_bit_env(K: int, joint: str, snr_db: float) -> gym.Env[Any, Any]:
    return gym.make("MultiPacketHARQOneBit-v0", max_rounds=K, joint=joint, snr_db=snr_db)


def _effort(K: int) -> Grid:
    return _BRACKET_EFFORT.get(K, _LEAST_BRACKET_EFFORT)


def scheme(name: str, K: int, snr_db: float, rate: float = 4.0, shares: int = 30) -> list[Row]:
    """Conventional HARQ ("1p"), or the optimum with "ts" or "sc" on the paper's cells."""
    row: Row = {"scheme": name, "rate": rate, "max_rounds": K, "snr_db": snr_db}
    link = Link(snr_db=snr_db, rate=rate, max_rounds=K, joint="ts" if name == "1p" else name)
    if name == "1p":
        score = harq_gym.evaluate(harq_gym.conventional_policy(link), link)
        return [row | {"throughput": score.throughput, "outage": score.outage}]
    best = harq_gym.solve(link, Grid(PAPER_GRID.cells, shares))
    row |= {"throughput": best.throughput, "outage": best.outage}
    return [row | {"shares": shares, "iterations": best.iterations}]


def ergodic(snr_db: float) -> list[Row]:
    capacity = Link(snr_db=snr_db).ergodic_capacity
    return [{"scheme": "ergodic", "snr_db": snr_db, "throughput": capacity}]


def mode_use(snr_db: float) -> list[Row]:
    """How often each mode is chosen at K = 2 with all four on offer, given a pending packet."""
    best: Any = harq_gym.solve(Link(snr_db=snr_db, max_rounds=2, joint="both"), PAPER_GRID)
    pending = best.states[:, 0] > 0
    visits = best.distribution[pending]
    chosen = np.bincount(best.policy.modes[pending], visits, len(MODE_NAMES)) / visits.sum()
    row = {f"{name}_given_pending": share for name, share in zip(MODE_NAMES, chosen, strict=True)}
    return [{"snr_db": snr_db, **row, "nothing_pending": 1 - visits.sum()}]


def optimal_shares(joint: str) -> list[Row]:
    """The optimal action after one failed block, at 16 dB and K = 4."""
    rows = []
    for name, grid in (("paper", PAPER_GRID), ("continuous", None)):
        best: Any = harq_gym.solve(Link(joint=joint), grid)
        for state in np.flatnonzero((best.states[:, 0] == 1) & (best.states[:, 1] == 0)):
            mode, p = best.policy.modes[state], best.policy.shares[state]
            row = {"scheme": joint, "grid": name, "ami": best.states[state, 2]}
            rows.append(row | {"mode": MODE_NAMES[mode], "p": p if mode != DROP else 0.0})
    return rows


def _one_bit_rows(K: int, joint: str, snr_db: float, found: dict[str, float]) -> list[Row]:
    row = {"joint": joint, "max_rounds": K, "snr_db": snr_db}
    return [{"scheme": name, **row, "throughput": value} for name, value in found.items()]


def paper_one_bit(K: int, joint: str, snr_db: float) -> list[Row]:
    """The curves of the paper's last figure, with its 14 shares."""
    env = _one_bit_env(K, joint, snr_db)
    link = Link(max_rounds=K, joint=joint, snr_db=snr_db)
    found = {
        "1p": scheme("1p", K, snr_db)[0]["throughput"],
        "multi-bit": harq_gym.solve(link, ONE_BIT_GRID).throughput,
        "unique-action": harq_gym.unique_action_policy(env, ONE_BIT_GRID).throughput,
    }
    if K == 2:
        policy = harq_gym.belief_mdp_policy(env, ONE_BIT_GRID)
        found |= {"beliefs-model": policy.model_throughput, "beliefs-true": policy.throughput}
    return _one_bit_rows(K, joint, snr_db, found)


def bracket(K: int, joint: str, snr_db: float) -> list[Row]:
    best = harq_gym.solve(_one_bit_env(K, joint, snr_db), _effort(K))
    return _one_bit_rows(
        K, joint, snr_db, {"controller": best.throughput, "bound": best.upper_bound}
    )


def snr_at_target(name: str, K: int = 2, joint: str = "ts", bits: int | None = None) -> list[Row]:
    """The SNR at which a scheme reaches the target throughput."""
    link, one_bit = Link(max_rounds=K, joint=joint), _one_bit_env(K, joint, 17.0)

    def by_beliefs(figure: str) -> float:
        def excess(snr_db: float) -> float:
            policy = harq_gym.belief_mdp_policy(_one_bit_env(K, joint, snr_db), ONE_BIT_GRID)
            return getattr(policy, figure) - TARGET

        return brentq(excess, 12, 25, xtol=1e-3)

    def quantised() -> float:
        env = gym.make("MultiPacketHARQ-v0", max_rounds=K, joint=joint, feedback_bits=bits)
        return harq_gym.snr_needed(env, TARGET)

    ways: dict[str, Callable[[], float]] = {
        "ergodic": lambda: harq_gym.snr_needed(link, TARGET, "ergodic"),
        "1p": lambda: harq_gym.snr_needed(link, TARGET, "conventional"),
        "multi-bit": lambda: harq_gym.snr_needed(link, TARGET, grid=PAPER_GRID),
        "unique-action": lambda: harq_gym.snr_needed(
            link, TARGET, "unique-action", grid=ONE_BIT_GRID
        ),
        "beliefs-model": lambda: by_beliefs("model_throughput"),
        "beliefs-true": lambda: by_beliefs("throughput"),
        "controller": lambda: harq_gym.snr_needed(one_bit, TARGET, grid=_effort(K)),
        "quantised": quantised,
        "continuous": lambda: harq_gym.snr_needed(link, TARGET),
    }
    row = {"scheme": name, "joint": joint, "max_rounds": K, "feedback_bits": bits}
    return [row | {"snr_db": ways[name]()}]
