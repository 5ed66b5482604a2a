"""`HarqProcess`: the packets of one HARQ process, on every lane."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.task import Task
from harq_gym.link.decoder import receiver_of
from harq_gym.link.records import ALL_ROWS, LaneParameters, State, as_parameters, as_state

_PADDING = 24  # unused lanes: rows a power of two apart would push each other out of the cache


class HarqProcess:
    """A head packet and a next one, and all that the two ends of the link remember of them.

    A link has one process, or with `harq_processes` several that take turns at the blocks.

    Attributes:
        table: The rows of `parameters` and `state`, as the kernels take them.
        history: The feedback's memory of this process's last blocks.
        receiver: Decides when packets decode. None if they do as soon as the AMI passes the rate.
        promoted: The lanes whose next packet became the head in this process's last block.
    """

    def __init__(self, task: Task, lanes: int, rngs: Sequence[np.random.Generator]) -> None:
        self._lanes = lanes
        self.table = np.zeros((ALL_ROWS, lanes + _PADDING * (lanes > 1)))
        self.history = np.zeros((lanes, task.feedback.memory_size), np.float32)
        self.promoted = np.zeros(lanes, bool)
        self.receiver = receiver_of(task.link.parts.decoder, rngs, lanes)
        if report_amis := getattr(self.receiver, "report_amis", None):
            # The choice of what to send again may rest only on what this feedback tells.
            report_amis(task.feedback.levels)
        for row, value in zip(self.parameters, task.parameters, strict=True):
            row[:] = value
        self.empty(slice(None))

    @property
    def parameters(self) -> LaneParameters:
        return as_parameters(self.table[:, : self._lanes])

    @property
    def state(self) -> State:
        return as_state(self.table[:, : self._lanes])

    def empty(self, lanes: Any) -> None:
        """Throw away the pending packets of these lanes, and their history."""
        k1, I1, R1, k2, I2, R2 = self.state
        for field in (k1, I1, k2, I2, self.history):
            field[lanes] = 0
        R1[lanes] = R2[lanes] = self.parameters.rate[lanes]

    def record(self) -> Record:
        """Return all that steps write to. A user's own receiver is kept as it is."""
        own_receiver = None if hasattr(self.receiver, "arrays") else self.receiver
        return {"arrays": self._arrays(), "own_receiver": own_receiver}

    def restore(self, record: Record) -> None:
        self.receiver = record["own_receiver"] or self.receiver
        arrays = self._arrays()
        for name, values in record["arrays"].items():
            arrays[name][...] = values

    def _arrays(self) -> dict[str, Array]:
        of_receiver: dict[str, Array] = getattr(self.receiver, "arrays", dict)()
        own = {"memory": self.history, "promoted": self.promoted}
        return self.parameters._asdict() | self.state._asdict() | own | of_receiver
