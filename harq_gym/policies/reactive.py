"""A one-bit policy with no memory."""

from typing import Any

from harq_gym._runtime import Array, Record
from harq_gym.envs.feedback import Acks
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.policies.base import Baseline


class ReactivePolicy(Baseline):
    """`action` is a table by k1, k2 and the last block's two ACKs."""

    def __init__(self, task: Task, action: Action) -> None:
        super().__init__(task)
        self._action = action

    def _record(self) -> Record:
        return super()._record() | {"action": self._action._asdict()}

    def _rebuild(self, record: Record) -> None:
        ReactivePolicy.__init__(self, record["task"], Action.of(record["action"]))

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, None]:
        self._check_observations(obs)
        feedback = self._task.feedback
        assert isinstance(feedback, Acks)
        return self._action.take((*feedback.counters(obs).T, *feedback.acks(obs).T)), None
