"""What is lost by planning for an ideal decoder, on a link that has another."""

from functools import cached_property
from typing import Any

from harq_gym._runtime import Array, InputError, Record
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import Action
from harq_gym.policies.base import Baseline
from harq_gym.solvers.solving import optimal_policy


class IdealLinkPolicy(Baseline):
    """It is solved on first use, since a sweep makes a new one for each SNR."""

    def __init__(self, task: Task) -> None:
        if task.link.code is None and not task.link.decoding_spread:
            raise InputError(
                "the ideal link's optimum is this link's own: add code or decoding_spread, or ask "
                "for the optimal policy"
            )
        if task.link.mcs_table:
            raise InputError("ideal_link_policy needs one modulation, and so no mcs_table")
        super().__init__(task)

    @cached_property
    def _optimum(self) -> Baseline:
        return optimal_policy(self._task.with_link(code=None, decoding_spread=0.0))

    def _record(self) -> Record:
        return super()._record() | {"solved": vars(self).get("_optimum")}

    def _rebuild(self, record: Record) -> None:
        super()._rebuild(record)
        if record["solved"]:
            self._optimum = record["solved"]

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, Any]:
        return self._optimum._decide(obs, state, episode_start)


def ideal_link_policy(env: Any) -> IdealLinkPolicy:
    """The optimum of `env` without its `code` or `decoding_spread`, to be run on `env` itself.

    It takes a packet to decode the moment its AMI passes R. `sweep` finds it afresh at each SNR.

    Args:
        env: An environment or a `Link`, with no `mcs_table`.

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Example:
        >>> link = harq_gym.Link(max_rounds=2, decoding_spread=0.25)
        >>> print(f"{harq_gym.evaluate(harq_gym.ideal_link_policy(link), link).throughput:.1f}")
        3.3
    """
    return IdealLinkPolicy(task_of(env))
