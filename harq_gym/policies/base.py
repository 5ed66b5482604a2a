"""What all baselines share: Stable-Baselines3's `predict`, in the spaces of one task."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from harq_gym._runtime import Array, InputError, Record, Stored
from harq_gym.envs.task import Task
from harq_gym.interop.remembering import KeptMemory, Remembering
from harq_gym.link.action import Action


class Baseline(Stored, Remembering):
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

    def _predict(
        self, obs: Array, state: Any, starts: Array, deterministic: bool
    ) -> tuple[Any, Any]:
        action, state = self._decide(obs, state, starts)
        return self._task.encoding.encode(action), state

    @abstractmethod
    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, Any]:
        """Return each lane's action, and the new memory. `state` itself must stay as it is."""

    def _record(self) -> Record:
        """The task and the public attributes, to which a policy adds what else it acts by."""
        public = {name: each for name, each in vars(self).items() if name[0] != "_"}
        return {"task": self._task, "public": public, "kept": self._kept and tuple(self._kept)}

    def _restore(self, record: Record) -> None:
        self._rebuild(record)
        vars(self).update(record["public"])
        if kept := record["kept"]:
            self._kept = KeptMemory(*kept)

    def _rebuild(self, record: Record) -> None:
        Baseline.__init__(self, record["task"])

    def _check_observations(self, obs: Array) -> None:
        size = self._task.observation_size
        if obs.shape[1] != size or not np.all((obs >= 0) & (obs < np.inf)):
            raise InputError(f"observation must be {size} numbers from 0 up, as the env gives them")
