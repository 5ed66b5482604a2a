"""Working out the AMIs from the reports, where those give each block's SNR away in time.

An exact report that is d blocks old shows a block's SNR d blocks after it was sent. With N HARQ
processes, that block's process decides again after N blocks. So if d is at most N, a transmitter
with ACK/NACK alone can add up each packet's accumulated mutual information (AMI) by itself.
"""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.task import Task
from harq_gym.link.action import RateAction
from harq_gym.link.parameters import Link
from harq_gym.link.records import State
from harq_gym.mdp.adaptation.states import RatePoints
from harq_gym.policies.rate_policy import Csi, RatePolicy, with_note
from harq_gym.policies.rate_table import RateTablePolicy


class LastTurn(NamedTuple):
    """What a policy notes of a block, to work out later what its packets have gathered."""

    k1: Array
    I1: Array  # before the block
    I2: Array
    p: Array

    def amis_now(self, link: Link, k1: Array, k2: Array, carried: Array) -> tuple[Array, Array]:
        """Return the AMIs of the head and of next, which have now had k1 and k2 rounds.

        `carried` is what all of that block carried for each of the two, a row for each lane.
        """
        heads_share = self.p
        nexts_share = 1 - self.p
        if link.allocation:
            heads_share = link.allocation.data_share(heads_share)
            nexts_share = link.allocation.data_share(nexts_share)
        for_head, for_next = carried.T
        head_stayed = k1 == self.k1 + 1  # or else it is the packet that was next
        I1 = np.where(
            head_stayed, self.I1 + heads_share * for_head, self.I2 + nexts_share * for_head
        )
        I2 = self.I2 + nexts_share * for_next
        return I1 * (k1 > 0), I2 * (k2 > 0)


class AmiTrackingPolicy(RatePolicy):
    """Acts as `table`, a policy for AMI feedback, on the AMIs that it has worked out.

    The `state` of `predict` holds the last N reports, and each HARQ process's `LastTurn`.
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
        last = LastTurn(*(note[:, 0] for note in notes))

        # The last turn's block was reported `csi_delay` blocks after it.
        carried = link.parts.input.carries(reports[:, link.csi_delay - 1].copy())
        k1, k2 = self._feedback.counters(obs).T
        I1, I2 = last.amis_now(link, k1, k2, np.column_stack([carried, carried]))

        R1, R2 = np.take(self._feedback.rates, self._feedback.rate_indices(obs).T)
        action = self._table.at(RatePoints(State(k1, I1, R1, k2, I2, R2), csi.report))
        sent = self._task.encoding.nearest(action).as_sent(k1, k2)
        newest = LastTurn(k1, I1, I2, sent.p)
        return action, (reports, *map(with_note, notes, newest))
