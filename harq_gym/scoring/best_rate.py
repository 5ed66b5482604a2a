"""Each baseline's own best rate.

Throughput has a peak in R for each number of rounds that a packet typically takes. So a coarse
model is scanned over all rates, and every peak that could be the highest is climbed on a finer one.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy.optimize import minimize_scalar

from harq_gym._runtime import InputError, Progress
from harq_gym.envs.task import Task
from harq_gym.link.rates import RATE_LIMITS
from harq_gym.mdp.grid import Grid, default_grid, scaled
from harq_gym.scoring.reference import Reference
from harq_gym.scoring.score import evaluate
from harq_gym.solvers.conventional import conventional_policy
from harq_gym.solvers.methods import has_values
from harq_gym.solvers.solving import solve

_STEP = 1.04  # between scanned rates: the peaks of a nearly constant channel are narrow
_SLOW_STEP = 1.12
_RIVALS = 0.985  # peaks of the scan this close to the highest may be the highest
_MOST_PEAKS = 4
_LIGHT_SEARCH = Grid(12, 16, graded=True)  # for limited feedback

Reward = Callable[[float], float]


@lru_cache(maxsize=64)
def reference_at_best_rates(task: Task) -> Reference:
    task.require_fixed_rate("best_rate")
    if not has_values(task):
        raise InputError("best_rate would measure a new code for each rate: leave it or code out")

    def conventional(cells: int) -> Reward:
        def reward(rate: float) -> float:
            trial = Task(task.link.replace(rate=rate))
            return evaluate(conventional_policy(trial), trial, Grid(cells, 1, graded=True)).reward

        return reward

    def optimal(fineness: float) -> Reward:
        def reward(rate: float) -> float:
            trial = task.with_link(rate=rate)
            grid = scaled(default_grid(trial.link), fineness)
            return solve(trial, grid if task.feedback.shows_state else _LIGHT_SEARCH).reward

        return reward

    quick = task.feedback.shows_state and not task.link.parts.mean.moves
    plain_rate = _best_rate(task, conventional(96), conventional(256), _STEP)
    rate = _best_rate(
        task, optimal(0.25), optimal(0.5 if quick else 0.25), _STEP if quick else _SLOW_STEP
    )
    # The optimum can do all that conventional HARQ can, whatever the search has missed.
    rate = max(rate, plain_rate, key=lambda each: solve(task.with_link(rate=each)).reward)
    return Reference(task.with_link(rate=rate), task.link.replace(rate=plain_rate))


def _best_rate(task: Task, coarse: Reward, fine: Reward, step: float) -> float:
    capacity, rounds = task.link.ergodic_capacity, task.link.max_rounds
    # A heavy loss penalty favours low rates, and a skewed fading law high ones.
    lowest = capacity / (400 if task.link.loss_penalty else 4)
    low, high = np.clip([lowest, 4 * capacity * rounds], *RATE_LIMITS).tolist()
    rates = np.geomspace(low, high, int(np.log(high / low) / np.log(step)) + 2).clip(low, high)
    with Progress("scanning rates", len(rates)) as progress:
        rewards = np.array([coarse(rate) for rate in progress.each(rates.tolist())])

    padded = np.r_[-np.inf, rewards, -np.inf]
    peaks = np.flatnonzero((rewards >= padded[:-2]) & (rewards >= padded[2:]))
    # Past a cliff the reward falls at once, so a peak may stand a whole step above its sample.
    near = rewards.max() - abs(rewards.max()) * (1 - _RIVALS / step)
    rivals = sorted(peaks[rewards[peaks] >= near], key=lambda peak: -rewards[peak])[:_MOST_PEAKS]
    fine, candidates = cache(fine), []
    for peak in rivals:
        bounds = rates[max(peak - 1, 0)], rates[min(peak + 1, len(rates) - 1)]
        found = minimize_scalar(
            lambda rate: -fine(rate), bounds=bounds, options={"xatol": 2e-3 * rates[peak]}
        )
        candidates += [float(rates[peak]), float(found.x)]
    return max(candidates, key=fine)
