"""A finite-memory controller, running on the one-bit environment's observations."""

from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.policy import Baseline
from harq_gym.envs.feedback import Acks
from harq_gym.envs.task import Task
from harq_gym.exact.one_bit.controller import Controller


class ControllerPolicy(Baseline):
    """Its memory, the `state` of `predict`, is each lane's node. Pass it back in at every step."""

    _depends_on = ("env_id", "actions", "joint", "max_rounds", "observation_size")

    def __init__(self, task: Task, controller: Controller) -> None:
        super().__init__(task)
        self._controller = controller
        self._counters = np.array(controller.counters)
        self._first_with = np.zeros((task.link.max_rounds + 1,) * 2, np.intp)
        layers, first = np.unique(self._counters, axis=0, return_index=True)
        self._first_with[*layers.T] = first

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, Any]:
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
        return self._controller.mode[node], self._controller.p[node], (node,)
