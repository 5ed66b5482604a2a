"""Working out the AMIs from the reports, where those give each block's SNR away in time.

An exact report that is d blocks old shows a block's SNR d blocks after it was sent. With N HARQ
processes, that block's process decides again after N blocks. So if d is at most N, a transmitter
with ACK/NACK alone can add up each packet's accumulated mutual information (AMI) by itself.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.task import Task
from harq_gym.link.action import RateAction
from harq_gym.link.records import State
from harq_gym.mdp.adaptation.states import RatePoints
from harq_gym.policies.rate_policy import Csi, RatePolicy, with_note
from harq_gym.policies.rate_table import RateTablePolicy


class AmiTrackingPolicy(RatePolicy):
    """Acts as `table`, a policy for AMI feedback, on the AMIs that it has worked out.

    The `state` of `predict` holds the last N reports, and for each HARQ process the head's rounds,
    both AMIs and the head's share at its last turn.
    """

    _depends_on = (*RatePolicy._depends_on, "harq_processes", "csi_delay")

    def __init__(self, task: Task, table: RateTablePolicy) -> None:
        super().__init__(task)
        self._table = table

    def _record(self) -> Record:
        return super()._record() | {"table": self._table}

    def _rebuild(self, record: Record) -> None:
        AmiTrackingPolicy.__init__(self, record["task"], record["table"])

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        link = self._task.link
        reports, *notes = (self._notes(each, starts) for each in state or [None] * 5)
        reports = with_note(reports, csi.report)
        k1_before, I1, I2, p = (note[:, 0] for note in notes)

        # The last turn's block was reported `csi_delay` blocks after it.
        carried = link.parts.input.carries(reports[:, link.csi_delay - 1].copy())
        I1 = I1 + p * carried
        I2 = I2 + (1 - p) * carried
        k1, k2 = self._feedback.counters(obs).T
        head_stayed = k1 == k1_before + 1
        I1 = np.where(head_stayed, I1, I2) * (k1 > 0)
        I2 = I2 * (k2 > 0)

        R1, R2 = np.take(self._feedback.rates, self._feedback.rate_indices(obs).T)
        action = self._table.at(RatePoints(State(k1, I1, R1, k2, I2, R2), csi.report))
        sent = self._task.encoding.nearest(action).as_sent(k1, k2)
        newest = (k1, I1, I2, sent.p)
        return action, (reports, *map(with_note, notes, newest))
