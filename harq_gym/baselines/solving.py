"""`solve`: the best policy of any task."""

import math
import warnings
from functools import lru_cache, partial
from typing import Any

from harq_gym import checks
from harq_gym.baselines.bracket import Bracket
from harq_gym.baselines.moving import Averaged
from harq_gym.baselines.multi_bit import GridOptimum, QuantisedBaseline, continuous_optimum
from harq_gym.baselines.outage_limit import OutageLimited
from harq_gym.baselines.planner.solution import Planned
from harq_gym.baselines.policy import Baseline
from harq_gym.baselines.refining import default_tolerance
from harq_gym.baselines.solution import Solution
from harq_gym.checks import InputError
from harq_gym.envs.task import Task
from harq_gym.envs.unwrapping import task_of
from harq_gym.exact.grid import Grid, checked_grid
from harq_gym.waits import Progress


def solve(
    env: Any,
    grid: Grid | None = None,
    *,
    max_outage: float | None = None,
    tolerance: float | None = None,
) -> Solution:
    """The policy with the highest long-run mean reward, by policy iteration.

    Args:
        env: An environment of this package, or a `Link`, which stands for `MultiPacketHARQ-v0`.
        grid: By default the answer is that of the continuous link, to within its `error`. With a
            grid such as `PAPER_GRID` it is exactly that grid's.
        max_outage: Find the highest throughput whose outage is at most this.
        tolerance: The largest `error` wanted, in bits per channel use: by default R / 4000. The
            solver refines until it is met, or warns with what it reached. `math.inf` never refines.

    With one-bit or quantised feedback the result is a bracket: the best policy found, with what it
    really earns, and an `upper_bound`. There a `grid` only sets the effort of the search, and
    one-bit feedback takes no `tolerance`.

    Where the mean SNR moves, the result is the optimum for each mean, averaged. Its `kind` says
    whether that is the task's optimum, an upper bound or a reference. With the mean hidden, its
    `policy` is `adaptive_policy`, which earns less.

    With a `code`, it measures the code and solves a model fitted to it. The figures are then that
    model's prediction, and the policy is not proven best.
    """
    task, grid = task_of(env), checked_grid(grid)
    tolerance = _checked_tolerance(tolerance, task, grid)
    with Progress("solving the link"):
        if max_outage is None:
            best = _solve(task, grid, tolerance)
        else:
            quick, exact = (partial(_solve, grid=grid, tolerance=t) for t in (math.inf, tolerance))
            best = OutageLimited(task, max_outage, quick, exact)
        _warn_if_short(best, tolerance)
    return best


def optimal_policy(env: Any) -> Baseline:
    """`solve(env).policy`. With one-bit feedback it has a memory: pass its `state` back in."""
    return solve(env).policy


def _checked_tolerance(tolerance: Any, task: Task, grid: Grid | None) -> float | None:
    if tolerance is None:
        return None
    if not task.feedback.shows_amis:
        raise InputError(
            "tolerance cannot narrow the one-bit bracket, so leave it out; grid sets the effort"
        )
    if grid is not None:
        raise InputError("tolerance has the solver choose its grid, so leave out one of the two")
    return checks.real("tolerance", tolerance, 1e-12, math.inf)


def _warn_if_short(best: Solution, tolerance: float | None) -> None:
    if tolerance is None and best._is_refined:
        tolerance = default_tolerance(best._task.link, best._long_run.reward(best.loss_penalty))
    if tolerance is not None and tolerance < math.inf and best.error > tolerance:
        message = (
            f"the solver reached an error of {best.error:.2g}, not the tolerance {tolerance:.2g}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _solve(task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
    if task.link.code is not None:
        return _planned(task, grid)
    if task.link.parts.mean.moves:
        return _averaged(task, grid, None if tolerance == math.inf else tolerance)
    if not task.feedback.shows_state:
        return _best_known(task, grid)
    return continuous_optimum(task, tolerance) if grid is None else GridOptimum(task, grid)


_averaged = lru_cache(maxsize=16)(Averaged)
_planned = lru_cache(maxsize=16)(Planned)


@lru_cache(maxsize=16)
def _best_known(task: Task, grid: Grid | None) -> Solution:
    return QuantisedBaseline(task, grid) if task.feedback.shows_amis else Bracket(task, grid)
