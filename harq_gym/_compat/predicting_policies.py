"""The two wrappers that stood round a planner or an OLLA in the pickles of format 2.

The tracker has taken the place of both, and acts otherwise. So these keep acting as they did.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.link.action import RateAction
from harq_gym.link.modes import sends_new_packet
from harq_gym.link.rates import nearest_index
from harq_gym.link.report import LOWEST_REPORT
from harq_gym.mdp.adaptation.sampled_csi import Cells
from harq_gym.policies.rate_policy import Csi, RatePolicy, with_note
from harq_gym.policies.tracker.predictor import terms_of_reports, weighted_by_phase


class PredictingPolicy(RatePolicy):
    """`policy`, acting on a linear prediction from the last reports."""

    _remembers_past_packets = True
    policy: RatePolicy

    def _record(self) -> Record:
        return super()._record() | {"weights": self._weights}

    def _rebuild(self, record: Record) -> None:
        RatePolicy.__init__(self, record["task"])
        self._weights: Array = record["weights"]
        self._made_for = record["public"]["policy"]._made_for | self._task.describe("csi_period")

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        period, terms, _ = self._weights.shape
        newest = csi.report[:, None]
        filled = np.tile(newest, (terms - 2) // 3)
        inner_state, reports, phase = state or (None, filled, np.full(len(obs), -1))
        is_new = (phase + 1 == period) | (csi.report != reports[:, 0])
        reports = np.where(is_new[:, None], np.hstack([newest, reports[:, :-1]]), reports)
        reports = np.where(starts[:, None], filled, reports)
        phase = np.where(is_new | starts, 0, phase + 1)

        amplitude = weighted_by_phase(terms_of_reports(reports), self._weights, phase)
        snrs = np.maximum(amplitude, np.sqrt(LOWEST_REPORT)) ** 2
        action, inner_state = self.policy._decide_on(obs, Csi(*snrs.T), inner_state, starts)
        return action, (inner_state, reports, phase)


class OuterLoopPolicy(RatePolicy):
    """`policy`, acting on reports less an offset that follows the unexpected NACKs."""

    _depends_on = (*RatePolicy._depends_on, "harq_processes")
    _remembers_past_packets = True
    policy: RatePolicy

    def _record(self) -> Record:
        return super()._record() | {"model": self._model}

    def _rebuild(self, record: Record) -> None:
        RatePolicy.__init__(self, record["task"])
        self._model: dict[str, Array] = record["model"]

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        offset, heard, had_new, expected, inner_state = state or (0.0, 0, None, None, None)
        had_new = self._notes(had_new, starts)
        expected = self._notes(expected, starts)

        is_heard = had_new[:, 0]
        nack = ~self._feedback.new_packet_acked(obs)
        heard = np.where(starts, 0, heard) + is_heard
        step_db = np.maximum(6 / (heard + 3 + self._task.link.harq_processes), 0.1)
        offset = np.where(starts, 0.0, offset) + is_heard * step_db * (nack - expected[:, 0])
        offset = offset.clip(-60, 60)

        gain = 10 ** (-offset / 10)
        csi = Csi(csi.report * gain, None if csi.hindsight is None else csi.hindsight * gain)
        action, inner_state = self.policy._decide_on(obs, csi, inner_state, starts)

        k1, k2 = self._feedback.counters(obs).T
        had_new = with_note(had_new, sends_new_packet(k1, k2, action.mode))
        p = np.where(k1 == 0, 0.0, action.p)
        expected = with_note(expected, self._chance_of_nack(p, action.rate_index, csi.report))
        return action, (offset, heard, had_new, expected, inner_state)

    def _chance_of_nack(self, p: Array, index: Array, report: Array) -> Array:
        """Return the model's, at the nearest share and between the two nearest reports."""
        if allocation := self._task.link.allocation:
            index = allocation.format_index(index, p)
        row = nearest_index(self._model["shares"], 1 - p)
        column = Cells.without_classes(self._model["reports"]).place(report)
        below = np.floor(column).astype(np.intp)
        above = np.ceil(column).astype(np.intp)
        low = self._model["probabilities"][row, below, index]
        high = self._model["probabilities"][row, above, index]
        return low + (column - below) * (high - low)
