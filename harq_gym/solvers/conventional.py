"""Conventional HARQ, and adaptive modulation and coding (AMC): each block holds one packet."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.rate_feedback import REPORT
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import Action
from harq_gym.link.modes import ONE_PACKET
from harq_gym.policies.base import Baseline
from harq_gym.policies.fixed import FixedPolicy
from harq_gym.solvers.snr_policies import following_the_mean
from harq_gym.solvers.solving import optimal_policy


class ReportPolicy(Baseline):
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

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, Any]:
        self._check_observations(obs)
        idle = np.zeros((len(obs), self._chooser._task.observation_size), np.float32)
        kept = [REPORT, *[-1] * self._task.show_snr]
        idle[:, kept] = obs[:, kept]
        return self._chooser._decide(idle, state, episode_start)


def without_sharing(task: Task, **changes: Any) -> Task:
    """The task in which the rate is the only choice."""
    env_id: Any = task.link.code and task.env_id  # feedback decides which bits are sent again
    return Task(
        task.link.replace(joint="none", ofdm_symbols=None, **changes),
        env_id,
        show_snr=task.show_snr,
    )


def _by_report(task: Task, **changes: Any) -> ReportPolicy:
    alone = without_sharing(task, **changes)
    if task.link.parts.mean.moves:
        return ReportPolicy(task, following_the_mean(alone))
    return ReportPolicy(task, optimal_policy(alone))


def conventional_policy(env: Any) -> Baseline:
    """Conventional HARQ: every block goes whole to the head packet.

    With `rates`, each report gets the rate that maximises the long-run reward of doing so.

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
    return _by_report(task)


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
    return _by_report(task, max_rounds=1, loss_penalty=0.0)
