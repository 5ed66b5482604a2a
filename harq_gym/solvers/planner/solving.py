"""Solving a link that sends real bits: the best policy of a fitted model, and its prediction."""

from functools import lru_cache
from typing import Any

from harq_gym._runtime import Array
from harq_gym.envs.ids import RATE_ONE_BIT
from harq_gym.envs.task import Task
from harq_gym.mdp.adaptation.sizes import beyond_limits
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Optimum, policy_iteration
from harq_gym.policies.base import Baseline
from harq_gym.solvers.planner.measuring import measurement_for
from harq_gym.solvers.planner.planning import Planner
from harq_gym.solvers.solution import FITTED, Bound, Solution

MOST_ROUNDS = 16


def planner_needs(task: Task) -> str | None:
    """What must change for a coded link to be planned, or None if nothing."""
    link = task.link
    if link.parts.mean.moves:
        moving = "snr_spread_db" if link.snr_trace is None else "snr_trace"
        return f"with code={link.code!r} the planner needs a steady mean SNR, and so no {moving}"
    if link.ofdm_symbols and link.can_share and task.feedback.shows_amis:
        return f"with ofdm_symbols the planner needs the ACK/NACK feedback of {RATE_ONE_BIT}"
    if link.max_rounds > MOST_ROUNDS:
        return f"with code={link.code!r} the planner needs max_rounds of at most {MOST_ROUNDS}"
    return beyond_limits(link) if link.rates else None


def solve_coded(
    kind: type[Planner], task: Task, grid: Grid | None, tolerance: float | None
) -> Solution:
    return _solve(kind, task)


@lru_cache(maxsize=16)
def _solve(kind: type[Planner], task: Task) -> Solution:
    planner, link = kind(task), task.link
    measured = measurement_for(planner)
    if planner.needs_local_search:
        action, iterations = planner.actions.take(measured.actions), 1
    else:
        plan = planner.plan(measured.for_planning.table(link))
        action, iterations = plan.action, plan.iterations + 1
    model = planner.model(measured.for_predicting.table(link))
    predicted = policy_iteration(model, lambda current: current.action, action)  # as it stands
    policy = planner.policy(model.states, action)
    return predicted_solution(task, policy, predicted, iterations, measured.errors)


def predicted_solution(
    task: Task, policy: Baseline, predicted: Optimum[Any], iterations: int, errors: Array
) -> Solution:
    """`errors` are the prediction's distance from a count, plus that count's own error."""
    error = float(errors @ [1, task.link.loss_penalty])

    def bound() -> Bound:
        """The model bounds nothing. At most one packet starts in a block, and capacity holds."""
        return Bound(min(task.link.max_rate, task.link.ergodic_capacity), 0.0)

    return Solution(
        task, policy, predicted.long_run, iterations, lambda: error, bound, predicted, FITTED
    )
