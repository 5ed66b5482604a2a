"""A finite-state controller, running on the one-bit environment's observations."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.feedback import Acks
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.policies.base import Baseline
from harq_gym.pomdp.controller import Controller


class ControllerPolicy(Baseline):
    """Its memory, the `state` of `predict`, is each lane's node."""

    def __init__(self, task: Task, controller: Controller) -> None:
        super().__init__(task)
        self._controller = controller
        self._counters = np.array(controller.counters)
        self._first_with = np.zeros((task.link.max_rounds + 1,) * 2, np.intp)
        layers, first = np.unique(self._counters, axis=0, return_index=True)
        self._first_with[*layers.T] = first

    def _record(self) -> Record:
        counters, action, following = self._controller
        tables = {"counters": counters, "action": action._asdict(), "following": following}
        return super()._record() | tables

    def _rebuild(self, record: Record) -> None:
        controller = Controller(
            record["counters"], Action.of(record["action"]), record["following"]
        )
        ControllerPolicy.__init__(self, record["task"], controller)

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, Any]:
        self._check_observations(obs)
        feedback = self._task.feedback
        assert isinstance(feedback, Acks)
        counters = feedback.counters(obs)
        node = self._first_with[*counters.T]
        if state is not None:
            reached = self._controller.following[state[0], *feedback.acks(obs).T]
            # Nothing is pending after a reset, so the counters also tell when to start afresh.
            in_step = np.all(self._counters[reached] == counters, axis=1)
            node = np.where(in_step, reached, node)
        return self._controller.action.take(node), (node,)
