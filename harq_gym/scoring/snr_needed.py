"""The mean SNR at which a throughput is reached. A gain in dB is the difference of two of these."""

from collections.abc import Callable
from functools import cache
from typing import Any

from scipy.optimize import brentq

from harq_gym._runtime import InputError, Progress, checks
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import Stack, stack_of
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.mdp.grid import Grid
from harq_gym.scoring.score import evaluate
from harq_gym.solvers.conventional import conventional_policy
from harq_gym.solvers.solving import solve
from harq_gym.solvers.unique_action import unique_action_policy

_SCHEMES: dict[str, Callable[[Task, Grid | None], float]] = {
    "optimal": lambda task, grid: solve(task, grid).throughput,
    "conventional": lambda task, _: evaluate(conventional_policy(task), task).throughput,
    "unique-action": lambda task, grid: unique_action_policy(task, grid).throughput,
    "ergodic": lambda task, _: task.link.ergodic_capacity,
}


def snr_needed(
    env: Any, throughput: float, policy: Any = "optimal", *, grid: Grid | None = None
) -> float:
    """The mean SNR at which a policy reaches a throughput.

    Args:
        env: An environment or a `Link`. Its own `snr_db` is only where the search starts.
        throughput: In bits per channel use.
        policy: "optimal", "conventional" or "unique-action", each found afresh at every SNR tried;
            "ergodic" for the ergodic capacity; or a policy, which stays as it is.
        grid: For "optimal" and "unique-action", as in `solve`.

    Returns:
        That `snr_db`, to about 0.002 dB.

    Example:
        >>> print(f"{harq_gym.snr_needed(harq_gym.Link(), 3.0064, 'conventional'):.1f}")
        16.0
    """
    stack = stack_of(env)
    task = stack.task
    named = isinstance(policy, str) and checks.choice("policy", policy, _SCHEMES)
    most = 32.0 if named == "ergodic" else task.link.max_rate
    if not 0 < checks.real("throughput", throughput, 0, most) < most:
        raise InputError(f"throughput must lie strictly between 0 and {most:g}, got {throughput}")

    with Progress("finding the SNR"):
        return _search(stack, throughput, policy, named, grid)


def _search(stack: Stack, throughput: float, policy: Any, named: Any, grid: Grid | None) -> float:
    task = stack.task

    @cache
    def excess(snr_db: float) -> float:
        trial = task.with_link(snr_db=snr_db)
        if named:
            return _SCHEMES[named](trial, grid) - throughput
        return evaluate(policy, stack.on(trial)).throughput - throughput

    near = task.link.snr_db
    spread = task.link.snr_spread_db
    lowest = SNR_DB_LIMITS[0] + spread
    highest = SNR_DB_LIMITS[1] - spread
    step = 1.0 if excess(near) < 0 else -1.0
    while True:
        far = min(max(near + step, lowest), highest)
        if far == near:
            raise InputError(
                f"throughput={throughput:g} is not met for snr_db from {lowest:g} to "
                f"{highest:g}: at {near:g} dB it is {excess(near) + throughput:.4g}"
            )
        if excess(near) * excess(far) <= 0:
            return float(brentq(excess, near, far, xtol=2e-3))
        near = far
        step = 2.5 * step
