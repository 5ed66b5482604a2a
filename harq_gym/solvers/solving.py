"""`solve`: the best policy of any task."""

import math
from dataclasses import replace
from typing import Any

from harq_gym._runtime import InputError, Progress, checks
from harq_gym.envs.task import Task
from harq_gym.interop.problems import is_problem, limited, refuse_max_cost, wrapping_of
from harq_gym.interop.unwrapping import task_of
from harq_gym.mdp.grid import Grid, checked_grid
from harq_gym.policies.base import Baseline
from harq_gym.solvers.best_known import best_known
from harq_gym.solvers.general.solving import solve_problem
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.solution import Solution
from harq_gym.solvers.verifying import usual_tolerance


def solve(
    env: Any,
    grid: Grid | None = None,
    *,
    max_outage: float | None = None,
    max_cost: float | None = None,
    tolerance: float | None = None,
) -> Solution:
    """The policy with the highest long-run mean reward, by policy iteration.

    With one-bit or quantised feedback the result is a bracket: the best policy found, with what it
    really earns, and an `upper_bound`. There a `grid` only sets the effort of the search, and
    one-bit feedback takes no `tolerance`.

    Where the mean SNR moves, the result is the optimum for each mean, averaged. With the mean
    hidden, its `policy` is `adaptive_policy`, which earns less.

    With `rates` on a channel whose optimum is not known, such as Jakes fading, a log or any link
    with a CQI, the result is a planner: a policy fitted to a sample of the channel, with figures
    from a count, and an `upper_bound`. Wherever the policy with `rates` is not proven best, it is
    held against the baselines of `compare`. One that earns more on the tuning seeds takes its
    place, and `kind` names it.

    With a `code`, it measures the code and solves a model fitted to it. The figures are then that
    model's prediction, or a count where that is poor, and the policy is not proven best.

    For a `Problem` the figures are what the returned policy earns. If part of its state is hidden,
    that policy is the best found without memory, and the optimum on the whole state is the bound.

    Args:
        env: An environment of this package, a `Problem`, or a `Link`, which stands for
            `MultiPacketHARQ-v0`.
        grid: By default the answer is that of the continuous link, to within its `error`. With a
            grid such as `PAPER_GRID` it is exactly that grid's.
        max_outage: Find the highest throughput whose outage is at most this: by default the
            limit of `env`, if it has one. With `rates` the figures are then a count of the policy,
            which keeps the limit with a margin for chance.
        max_cost: For a problem, find the highest mean reward whose mean cost is at most this.
        tolerance: The largest `error` allowed, in the reward's unit. The solver refines until it
            is met, and raises an `InputError` if it cannot. `math.inf` never refines.

    Returns:
        The policy and its figures. Its `kind` is "optimal" only if they are within the usual
        tolerance of the task's optimum, and else "approximate optimum" or another of the kinds
        above. At a fixed rate R and a steady mean SNR that tolerance is R / 4000, and by default
        the solver refines towards it. With `rates`, a moving mean or a `grid` it is a thousandth of
        the highest rate. For a problem it is 0.2% of the reward's mean size.

    Example:
        >>> best = harq_gym.solve(harq_gym.Link(max_rounds=2, joint="sc"))
        >>> print(f"{best.throughput:.3f}", best.kind)
        3.575 optimal
    """
    if is_problem(env):
        definition = limited(wrapping_of(env, for_copies=False).task, grid, max_outage, max_cost)
        return solve_problem(definition, _checked_tolerance(tolerance))
    refuse_max_cost(max_cost)
    return solve_task(task_of(env).limited_to(max_outage), checked_grid(grid), tolerance)


def solve_task(
    task: Task, grid: Grid | None = None, tolerance: float | None = None,
    rivals: tuple[str, ...] | None = None,
) -> Solution:  # fmt: skip
    """Do what `solve` does. `rivals` name the baselines that may take the solver's place."""
    max_outage = task.max_outage
    method = method_for(task)
    for name, value in {"grid": grid, "tolerance": tolerance, "max_outage": max_outage}.items():
        if value is not None and name in method.refuses:
            raise InputError(f"{name} {method.refuses[name]}")
    if tolerance is not None and grid is not None:
        raise InputError("tolerance has the solver choose its grid, so leave out one of the two")
    tolerance = _checked_tolerance(tolerance)

    with Progress("solving the link"):
        best = best_known(task, grid, tolerance, rivals)
        # Solutions are cached, but no two callers may share the memory that a policy keeps.
        best = replace(best, policy=best.policy._with_memory(None))
        if tolerance not in (None, math.inf) and best.error > tolerance:
            raise InputError(
                f"tolerance={tolerance:g} is out of reach: on this link the solver reached an "
                f"error of {best.error:.2g}. Ask for more than that, or leave tolerance out"
            )
    return replace(best, _optimal_within=usual_tolerance(best, grid))


def _checked_tolerance(tolerance: float | None) -> float | None:
    return None if tolerance is None else checks.real("tolerance", tolerance, 1e-12, math.inf)


def optimal_policy(env: Any) -> Baseline:
    """Return the best policy that we have. `solve(env).kind` says whether it is the optimum.

    Args:
        env: An environment of this package, or a `Link`.

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Example:
        >>> link = harq_gym.Link(max_rounds=2)
        >>> print(f"{harq_gym.evaluate(harq_gym.optimal_policy(link), link).gap_closed:.0%}")
        100%
    """
    return solve(env).policy
