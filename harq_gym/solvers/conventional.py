"""Conventional HARQ, and adaptive modulation and coding (AMC): each block holds one packet."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.modes import ONE_PACKET
from harq_gym.policies.base import Baseline
from harq_gym.policies.fixed import FixedPolicy
from harq_gym.policies.rate_policy import Csi, RatePolicy
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.planner.channel import plan_for, solve_by_planning, with_better_csi
from harq_gym.solvers.rate_choice import table_policy
from harq_gym.solvers.snr_policies import following_the_mean
from harq_gym.solvers.solving import optimal_policy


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
        own_task.feedback.show_channel(csi.report, idle)
        if own_task.show_snr:
            idle[:, -1] = obs[:, -1]
        return self._chooser._decide(idle, state, starts)


def without_sharing(task: Task, **changes: Any) -> Task:
    """Return this task with no joint mode, so that the rate is the only choice."""
    env_id: Any = task.link.code and task.env_id  # feedback decides which bits are sent again
    return Task(
        task.link.replace(joint="none", ofdm_symbols=None, **changes),
        env_id,
        show_snr=task.show_snr,
    )


def _by_report(task: Task, alone: Task, with_all_csi: bool) -> Baseline:
    """Return the policy for `task` that takes the rates which are best for the task `alone`.

    Args:
        with_all_csi: Give it the planner's predictor and outer loop, on a link that has those.
    """
    method = method_for(alone)
    if method.solver is solve_by_planning and not method.needs(alone):
        plan = plan_for(alone, by_prediction=with_all_csi)
        policy = ReportPolicy(task, table_policy(alone, plan))
        return with_better_csi(policy, plan) if with_all_csi else policy
    if task.link.parts.mean.moves:
        return ReportPolicy(task, following_the_mean(alone))
    return ReportPolicy(task, optimal_policy(alone))


def conventional_policy(env: Any) -> Baseline:
    """Conventional HARQ: every block goes whole to the head packet.

    With `rates`, each report gets the rate that maximises the long-run reward of doing so. Where
    `solve` gives a planner, this policy has that planner's predictor and outer loop too.

    Args:
        env: An environment of this package, or a `Link`.

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Example:
        >>> link = harq_gym.Link()
        >>> print(f"{harq_gym.evaluate(harq_gym.conventional_policy(link), link).throughput:.4f}")
        3.0064
    """
    task = task_of(env)
    if not task.link.rates:
        return FixedPolicy(task, ONE_PACKET, None)
    return _by_report(task, without_sharing(task), with_all_csi=True)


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
    alone = without_sharing(task, max_rounds=1, loss_penalty=0.0)
    return _by_report(task, alone, with_all_csi=False)
