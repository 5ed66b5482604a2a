"""Conventional HARQ, and adaptive modulation and coding (AMC): each block holds one packet."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, Record
from harq_gym.envs.task import Task
from harq_gym.interop.problems import is_problem, wrapping_of
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.modes import ONE_PACKET
from harq_gym.policies.base import Baseline
from harq_gym.policies.fixed import FixedPolicy
from harq_gym.policies.rate_policy import Csi, RatePolicy
from harq_gym.policies.tracker.policy import TrackingPolicy
from harq_gym.protocol.baselines import CONVENTIONAL, Restricted
from harq_gym.protocol.definition import Definition
from harq_gym.solvers.candidates import OutOfReach
from harq_gym.solvers.general.solving import solve_restricted
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.outage_limit import solve_within_outage
from harq_gym.solvers.planner.channel import plan_for, solve_by_planning
from harq_gym.solvers.rate_choice import table_policy
from harq_gym.solvers.snr_policies import following_the_mean
from harq_gym.solvers.tuning.correction import proposals_without_limit
from harq_gym.solvers.tuning.trial import safest_policy


class ReportPolicy(RatePolicy):
    """1P always, at the rate that `chooser` takes for the report on a link with no joint mode."""

    _depends_on = ("actions", "joint", "observation_size", "rates", "show_snr")

    def __init__(self, task: Task, chooser: Baseline) -> None:
        super().__init__(task)
        self._chooser = chooser
        self._remembers_past_packets = chooser._remembers_past_packets

    def _record(self) -> Record:
        return super()._record() | {"chooser": self._chooser}

    def _rebuild(self, record: Record) -> None:
        ReportPolicy.__init__(self, record["task"], record["chooser"])

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[Any, Any]:
        own_task = self._chooser._task
        idle = np.zeros((len(obs), own_task.observation_size), np.float32)
        if isinstance(self._chooser, RatePolicy):
            return self._chooser._decide_on(idle, csi, state, starts)
        own_task.feedback.show_channel(csi.report, idle)
        if own_task.show_snr:
            idle[:, -1] = obs[:, -1]
        return self._chooser._decide(idle, state, starts)


def _best_rates(alone: Task) -> Baseline:
    """Return the solver's policy for a task with no joint mode, within its limit on outage."""
    method = method_for(alone)
    free = alone.without_limit()
    if alone.max_outage is not None:
        try:
            best = solve_within_outage(alone, None, None)
        except OutOfReach:  # a policy that shares blocks may still keep the limit
            return safest_policy(free)
        if method.proposer:
            return best.policy
        free = free.with_link(loss_penalty=best.loss_penalty)
    if method.solver is solve_by_planning:
        return max(proposals_without_limit(free), key=lambda each: each.trial.rank).solution.policy
    if method.proposer:
        return method.propose(free, is_rough=False).policy
    if alone.link.parts.mean.moves:
        return following_the_mean(free)
    return method.solve(free, None, None).policy


def _by_report(task: Task, chooser: Baseline) -> Baseline:
    """Return the policy for `task` that takes the rates which `chooser` takes on its own task."""
    if isinstance(chooser, TrackingPolicy):  # the tracker must hear this task's ACKs
        return TrackingPolicy(ReportPolicy(task, chooser.policy), chooser._tracker)
    return ReportPolicy(task, chooser)


def conventional_policy(env: Any) -> Baseline:
    """Conventional HARQ: every block goes whole to the head packet.

    With `rates`, each report gets the rate that maximises the long-run reward of doing so, within
    the `max_outage` of `env` if it has one. If no rates keep that, it takes the lowest. Where
    `solve` gives a planner, this policy follows the channel just as that planner does. On the
    deadline link it is the row "conventional" of `compare`, which takes the best power.

    Args:
        env: An environment of this package, or a `Link`.

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Example:
        >>> link = harq_gym.Link()
        >>> print(f"{harq_gym.evaluate(harq_gym.conventional_policy(link), link).throughput:.4f}")
        3.0064
    """
    if is_problem(env):
        return _of_problem(wrapping_of(env, for_copies=False).task)
    task = task_of(env)
    if not task.link.rates:
        return FixedPolicy(task, ONE_PACKET, None)
    return _by_report(task, _best_rates(task.limited_to(None).without_sharing()))


def _of_problem(definition: Definition) -> Any:
    baseline = definition.problem.baselines().get(CONVENTIONAL)
    if not isinstance(baseline, Restricted):
        raise InputError(f"{definition} names no conventional policy among its baselines")
    return solve_restricted(definition, baseline).policy


def amc_policy(env: Any) -> Baseline:
    """AMC: 1P always, at the rate R that maximises R x P(it decodes at once, given the report).

    Args:
        env: An environment with `rates`.

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Example:
        >>> env = gym.make("MultiPacketHARQRate-v0", max_rounds=1)
        >>> print(f"{harq_gym.evaluate(harq_gym.amc_policy(env), env).throughput:.2f}")
        3.15
    """
    task = task_of(env)
    task.require_rates("amc_policy")
    alone = task.without_limit().without_sharing(max_rounds=1, loss_penalty=0.0)
    method = method_for(alone)
    if method.solver is solve_by_planning and not method.needs(alone):
        return ReportPolicy(task, table_policy(alone, plan_for(alone, is_tracked=False)))
    return _by_report(task, _best_rates(alone))
