"""What is lost by planning for an ideal decoder, on a link that has another."""

from functools import cached_property
from typing import Any

from harq_gym._types import Array
from harq_gym.baselines.policy import Baseline
from harq_gym.baselines.solving import optimal_policy
from harq_gym.checks import InputError
from harq_gym.envs.task import Task
from harq_gym.envs.unwrapping import task_of


class IdealLinkPolicy(Baseline):
    """It is solved on first use, since a sweep makes a new one for each SNR."""

    _depends_on = ("env_id", "actions", "joint", "max_rounds", "observation_size")

    def __init__(self, task: Task) -> None:
        if task.link.code is None and not task.link.decoding_spread:
            raise InputError(
                "the ideal link's optimum is this link's own: add code or decoding_spread, or ask "
                "for the optimal policy"
            )
        super().__init__(task)

    @cached_property
    def _optimum(self) -> Baseline:
        return optimal_policy(self._task.with_link(code=None, decoding_spread=0.0))

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, Any]:
        return self._optimum._decide(obs, state, episode_start)


def ideal_link_policy(env: Any) -> IdealLinkPolicy:
    """The optimum of `env` without its `code` or `decoding_spread`, to be run on `env` itself.

    It takes a packet to decode the moment its AMI passes R. `sweep` finds it afresh at each SNR.
    """
    return IdealLinkPolicy(task_of(env))
