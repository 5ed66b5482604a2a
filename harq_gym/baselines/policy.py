"""What all baselines share: Stable-Baselines3's `predict`, in the spaces of one task."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from harq_gym._types import Array
from harq_gym.checks import InputError
from harq_gym.envs.task import Task


class Baseline(ABC):
    #: The arguments that must be the same in any other environment that this policy is run in.
    _depends_on: ClassVar[tuple[str, ...]]

    _reads_history = False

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
        mode, p, state = self._decide(np.atleast_2d(obs), state, episode_start)
        actions = self._task.encoding.encode(mode, p)
        return (actions[0] if obs.ndim == 1 else actions), state

    @abstractmethod
    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, Any]:
        """Each lane's mode and share, and the new memory."""

    def _check_observations(self, obs: Array) -> None:
        size = self._task.observation_size
        if obs.shape[1] != size or not np.all((obs >= 0) & (obs < np.inf)):
            raise InputError(f"observation must be {size} numbers from 0 up, as the env gives them")
