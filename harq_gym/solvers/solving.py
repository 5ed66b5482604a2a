"""`solve`: the best policy of any task."""

import math
import warnings
from dataclasses import replace
from typing import Any

from harq_gym._runtime import InputError, Progress, checks
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.parameters import Link
from harq_gym.mdp.counting import count
from harq_gym.mdp.grid import Grid, checked_grid
from harq_gym.mdp.policy_evaluation import SIMULATED, SOLVED
from harq_gym.mdp.saturation import barely_in_reach, saturates
from harq_gym.policies.base import Baseline
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.outage_limit import solve_within_outage
from harq_gym.solvers.solution import FITTED, OPTIMUM, Solution

_CHECKING_BLOCKS = 2e6
_ERROR_AT_THE_TOP = 5e-3  # of the highest rate: the most that a saturating link may have unwarned


def solve(
    env: Any,
    grid: Grid | None = None,
    *,
    max_outage: float | None = None,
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
    from a count, and an `upper_bound`.

    With a `code`, it measures the code and solves a model fitted to it. The figures are then that
    model's prediction, and the policy is not proven best.

    Args:
        env: An environment of this package, or a `Link`, which stands for `MultiPacketHARQ-v0`.
        grid: By default the answer is that of the continuous link, to within its `error`. With a
            grid such as `PAPER_GRID` it is exactly that grid's.
        max_outage: Find the highest throughput whose outage is at most this. With `rates` the
            figures are then a count of the policy, which keeps the limit with a margin for chance.
        tolerance: The largest `error` wanted, in bits per channel use: by default R / 4000. The
            solver refines until it is met, or warns with what it reached. `math.inf` never refines.

    Returns:
        The policy and its figures. Its `kind` says whether they are the task's optimum.

    Example:
        >>> best = harq_gym.solve(harq_gym.Link(max_rounds=2, joint="sc"))
        >>> print(f"{best.throughput:.3f}", best.kind)
        3.575 optimal
    """
    task, grid = task_of(env), checked_grid(grid)
    method = method_for(task)
    for name, value in {"grid": grid, "tolerance": tolerance, "max_outage": max_outage}.items():
        if value is not None and name in method.refuses:
            raise InputError(f"{name} {method.refuses[name]}")
    if tolerance is not None:
        if grid is not None:
            raise InputError(
                "tolerance has the solver choose its grid, so leave out one of the two"
            )
        tolerance = checks.real("tolerance", tolerance, 1e-12, math.inf)

    with Progress("solving the link"):
        if max_outage is None:
            best = method.solve(task, grid, tolerance)
        else:
            best = solve_within_outage(task, max_outage, method, grid, tolerance)
        # Solutions are cached, but no two callers may share the memory that a policy keeps.
        best = replace(best, policy=best.policy._with_memory(None))
        if grid is None and tolerance != math.inf and saturates(task.link):
            best = _checked_by_a_count(best)
        tolerance = tolerance or _error_to_warn_at(best)
        if tolerance < math.inf and best.error > tolerance:
            reached = f"an error of {best.error:.2g}, not the tolerance {tolerance:.2g}"
            warnings.warn(f"the solver reached {reached}", RuntimeWarning, stacklevel=2)
    for caveat in (beyond_capacity(task.link, best.throughput), _finer_than_the_grid(task.link)):
        if caveat:
            warnings.warn(caveat, RuntimeWarning, stacklevel=2)
    return best


def _checked_by_a_count(best: Solution) -> Solution:
    """`best`, with an error that covers what its policy earns, and a tolerance to warn at."""
    task = best._task
    if best.method != SOLVED or not (best.kind == OPTIMUM or best.kind.is_bracket):
        return best  # real states have checked it, or the figures are not its policy's
    earned, noise = count(best.policy, task, _CHECKING_BLOCKS)
    penalty = task.link.loss_penalty
    miss = abs(best._long_run.reward(penalty) - earned.reward(penalty))
    error = miss + noise if miss > best.error + noise else best.error
    tolerance = best._refined_to or min(_ERROR_AT_THE_TOP * task.link.max_rate, _large_error(best))
    return replace(best, _find_error=lambda: error, _refined_to=tolerance)


def _error_to_warn_at(best: Solution) -> float:
    """Return the tolerance that holds if the user gave none."""
    if best._refined_to:
        return best._refined_to
    if best.method in (FITTED, SIMULATED):  # a count has found the error already
        return _large_error(best)
    return math.inf  # finding the error would take longer than the solve did


def _large_error(best: Solution) -> float:
    """Return 2% of the reward. A reward near 0 counts as a tenth of the highest rate."""
    return 0.02 * max(abs(best.reward), 0.1 * best._task.link.max_rate)


def beyond_capacity(link: Link, throughput: float) -> str | None:
    """A warning if a soft threshold has let this throughput pass the capacity, or else None."""
    if not link.decoding_spread or throughput <= link.ergodic_capacity:
        return None
    return (
        f"the model of decoding_spread={link.decoding_spread:g} does not hold at {link.snr_db:.4g} "
        "dB: packets that draw a low threshold decode from almost nothing, so that a throughput "
        f"of {throughput:.3g} passes the capacity of {link.ergodic_capacity:.3g}. Lower the "
        "spread, or raise the SNR or the rates"
    )


def _finer_than_the_grid(link: Link) -> str | None:
    """A warning if the solver of rates cannot tell how much of a block a packet can spare."""
    if not (link.rates and link.can_share and barely_in_reach(link)):
        return None
    return (
        f"one of the rates lies just below a multiple of {link.modulation}'s bits per symbol. The "
        "solver's grid is too coarse for that, so its policy may be far from the best. Leave that "
        "rate out, or use joint='none'"
    )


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
