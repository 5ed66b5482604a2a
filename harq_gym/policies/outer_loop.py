"""An outer loop that learns a report's bias from ACKs, for a policy that was planned without it.

The loop takes an offset off every report. OLLA moves its offset towards a fixed target BLER. A
planner has no such target, since it runs high risks in some blocks and low ones in others. So after
the t-th first transmission this loop compares the outcome with what the planner's model expected:

    offset += max(0.1, 6 / (t + 3 + N)) x (NACK - the model's probability of a NACK)   dB,

where NACK is 1 or 0, and N is the number of HARQ processes, whose ACKs are still under way. The
early steps are large, to find the bias soon. The offset rests where the model is right on average.
"""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.link.action import RateAction
from harq_gym.link.rates import nearest_index
from harq_gym.policies.rate_policy import (
    NEW_HEAD,
    NO_NEW_PACKET,
    Csi,
    RatePolicy,
    role_of_new_packet,
    with_note,
)
from harq_gym.policies.rate_table import report_column

_FIRST_STEPS_DB, _LEAST_STEP_DB = 6.0, 0.1
_LARGEST_OFFSET_DB = 60.0  # the largest bias that a link takes


class NackModel(NamedTuple):
    """A planner's probability that a first transmission fails."""

    shares: Array
    reports: Array
    probabilities: Array  # (shares, reports, formats)

    def at(self, share: Array, report: Array, format_index: Array) -> Array:
        """Return it at the nearest share, and between the two nearest reports."""
        row = nearest_index(self.shares, share)
        column = report_column(self.reports, report)
        below = np.floor(column).astype(np.intp)
        above = np.ceil(column).astype(np.intp)
        low = self.probabilities[row, below, format_index]
        high = self.probabilities[row, above, format_index]
        return low + (column - below) * (high - low)


class OuterLoopPolicy(RatePolicy):
    """`policy`, acting on reports less the offset that this loop has learned.

    The `state` of `predict` holds each lane's offset in dB, the number of ACKs and NACKs heard, two
    notes for each HARQ process, and last the state of `policy`.
    """

    _depends_on = (*RatePolicy._depends_on, "harq_processes")
    _remembers_past_packets = True

    def __init__(self, policy: RatePolicy, model: NackModel) -> None:
        super().__init__(policy._task)
        self.policy = policy
        self._model = model

    def _record(self) -> Record:
        return super()._record() | {"model": self._model._asdict()}

    def _rebuild(self, record: Record) -> None:
        OuterLoopPolicy.__init__(self, record["public"]["policy"], NackModel(**record["model"]))

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        link = self._task.link
        offset, heard, roles, expected, inner_state = state or (0.0, 0, None, None, None)
        roles = self._notes(roles, starts)
        expected = self._notes(expected, starts)

        # Learn from the first transmission of this process's last block, if it had one.
        is_heard = roles[:, 0] != NO_NEW_PACKET
        nack = ~self._feedback.new_packet_acked(obs, was_head=roles[:, 0] == NEW_HEAD)
        heard = np.where(starts, 0, heard) + is_heard
        step_db = np.maximum(_FIRST_STEPS_DB / (heard + 3 + link.harq_processes), _LEAST_STEP_DB)
        offset = np.where(starts, 0.0, offset) + is_heard * step_db * (nack - expected[:, 0])
        offset = offset.clip(-_LARGEST_OFFSET_DB, _LARGEST_OFFSET_DB)

        gain = 10 ** (-offset / 10)
        csi = Csi(csi.report * gain, None if csi.hindsight is None else csi.hindsight * gain)
        action, inner_state = self.policy._decide_on(obs, csi, inner_state, starts)

        # Note what the model expects of this block's new packet.
        k1, k2 = self._feedback.counters(obs).T
        role = role_of_new_packet(k1, k2, action)
        p = np.where(k1 == 0, 0.0, action.p)  # the share that the new packet does not get
        index = action.rate_index
        format_index = link.allocation.format_index(index, p) if link.allocation else index
        probability = self._model.at(1 - p, csi.report, format_index)
        notes = with_note(roles, role), with_note(expected, probability)
        return action, (offset, heard, *notes, inner_state)
