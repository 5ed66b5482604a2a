"""Links whose mean SNR moves: the figures for each mean, averaged."""

import math
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.task import Task
from harq_gym.link.modes import SUPERPOSITION
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_evaluation import CORRECTED, SOLVED, Evaluation
from harq_gym.mdp.transitions import LongRun
from harq_gym.solvers.methods import Evaluator, full_state_of
from harq_gym.solvers.q_values import q_values_of, read_steps
from harq_gym.solvers.snr_grid import (
    SPACING,
    mean_on_snr_grid,
    mean_over_spread,
    nearest_node,
    nodes_between,
    optimum_at,
)
from harq_gym.solvers.snr_policies import following_the_mean
from harq_gym.solvers.solution import Bound, Solution


@lru_cache(maxsize=16)
def solve_spread(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    """The optimum of a transmitter that knows the mean SNR and the AMIs."""
    link = task.link
    methods = {SOLVED}
    tolerance = None if tolerance == math.inf else tolerance

    def steady(snr_db: float, tolerance: float) -> Solution:
        return full_state_of(task).solve(task.steady_at(snr_db).with_full_state(), None, tolerance)

    def figures(snr_db: float) -> Array:
        if tolerance is None:
            return np.append(optimum_at(task, snr_db, grid).long_run.means, 0.0)
        best = steady(snr_db, tolerance / 2)  # half is left for the grid of SNRs
        methods.add(best.method)
        return np.append(best._long_run.means, best.error)

    (*means, of_optima), of_snr_grid = mean_on_snr_grid(link, figures)

    @cache
    def error() -> float:
        """With no tolerance, the optima's error is taken in the middle of each third of blocks."""
        if tolerance is not None:
            return of_snr_grid + float(of_optima)
        snrs, weights = link.parts.mean.distribution
        errors = []
        for node in nearest_node(snrs[np.searchsorted(np.cumsum(weights), [1 / 6, 1 / 2, 5 / 6])]):
            fine = steady(node, math.inf)
            used = optimum_at(task, node, grid).long_run
            errors.append(abs(used.reward(link.loss_penalty) - fine.reward) + fine.error)
        return of_snr_grid + float(np.mean(errors))

    policy = following_the_mean(task, grid)
    iterations = optimum_at(task, float(nearest_node(link.snr_db)), grid).iterations
    method = CORRECTED if CORRECTED in methods else SOLVED
    return Solution(
        task, policy, LongRun.of(means), iterations, error, method=method,
        _find_q_values=partial(_q_values_at_shown_means, task, grid),
    )  # fmt: skip


def _q_values_at_shown_means(
    task: Task, grid: Grid | None, observations: Array, actions: Any
) -> Array:
    """Interpolate between the Q-values of the two nodes round each row's mean SNR."""
    steps = read_steps(task, observations, actions)
    means = task.read_mean(observations)
    Q = np.zeros(len(means))
    for node in nodes_between(means.min(), means.max()).tolist():
        weights = 1 - np.abs(means - node) / SPACING
        rows = weights > 0
        if rows.any():
            Q[rows] += weights[rows] * q_values_of(optimum_at(task, node, grid), steps.take(rows))
    return Q


def solve_trace(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    """The same figures, which bound nothing: a packet can wait for a better stretch."""

    def bound() -> Bound:
        link = task.link
        if SUPERPOSITION in task.encoding.joint_modes:  # two constellations carry more than one
            link = link.replace(modulation="gaussian")
        return Bound(min(link.ergodic_capacity, link.max_rate), 0.0)

    return replace(solve_spread(task, grid, tolerance), _find_bound=bound)


def evaluate_over_spread(
    steady: Evaluator, policy: Any, task: Task, grid: Grid | None, fineness: float
) -> Evaluation | None:
    """There are dozens of chains to solve, so each gets half the default grid."""

    def figures(snr_db: float) -> Array:
        found = steady(policy, task.steady_at(snr_db), grid, fineness * (1 if grid else 0.5))
        if found is None:
            raise _NotSolved
        return np.append(found.long_run.means, found.error)

    try:
        (*means, of_grids), of_quadrature = mean_over_spread(task.link, figures)
    except _NotSolved:
        return None
    return Evaluation(LongRun.of(means), float(of_grids + of_quadrature))


class _NotSolved(Exception):
    pass
