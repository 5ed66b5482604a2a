"""What all baselines share: Stable-Baselines3's `predict`, in the spaces of one task."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from harq_gym._runtime import Array, InputError, Record, Stored
from harq_gym.envs.task import Task
from harq_gym.link.action import Action


class Baseline(Stored, ABC):
    #: The arguments that must be the same in any other environment that this policy is run in.
    _depends_on: ClassVar[tuple[str, ...]] = (
        "env_id", "actions", "joint", "max_rounds", "observation_size",
    )  # fmt: skip

    _reads_history = False
    #: If not, a reset costs it only the pending packets, and the long run stands for episodes.
    _remembers_past_packets = False

    def __init__(self, task: Task) -> None:
        self._task = task
        self._made_for = task.describe(*self._depends_on)
        self.action_space = task.encoding.space()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The action for one observation or a batch, and the memory to pass back in as `state`."""
        obs = np.asarray(observation, np.float32)
        if obs.ndim not in (1, 2):
            raise InputError(f"observation must be one vector or a batch of them, got {obs.shape}")
        action, state = self._decide(np.atleast_2d(obs), state, episode_start)
        actions = self._task.encoding.encode(action)
        return (actions[0] if obs.ndim == 1 else actions), state

    @abstractmethod
    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, Any]:
        """Each lane's action, and the new memory."""

    def _record(self) -> Record:
        """The task and the public attributes, to which a policy adds what else it acts by."""
        public = {name: each for name, each in vars(self).items() if name[0] != "_"}
        return {"task": self._task, "public": public}

    def _restore(self, record: Record) -> None:
        self._rebuild(record)
        vars(self).update(record["public"])

    def _rebuild(self, record: Record) -> None:
        Baseline.__init__(self, record["task"])

    def _check_observations(self, obs: Array) -> None:
        size = self._task.observation_size
        if obs.shape[1] != size or not np.all((obs >= 0) & (obs < np.inf)):
            raise InputError(f"observation must be {size} numbers from 0 up, as the env gives them")
