"""`Tracker`, which joins the predictor and the filter, and the policy that acts on it."""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.link.action import RateAction
from harq_gym.link.modes import sends_new_packet
from harq_gym.link.parameters import Link
from harq_gym.phy import Coded
from harq_gym.phy.bler_curves import bler_curves
from harq_gym.policies.rate_policy import Csi, RatePolicy, with_note
from harq_gym.policies.tracker.ack_filter import Belief, Estimate
from harq_gym.policies.tracker.predictor import (
    AHEAD,
    BACK,
    Predictor,
    Window,
    weighted_by_phase,
)

#: How far a packet's threshold may be off, over its amplitude. Real bits blur it by about 0.3 dB.
THRESHOLD_SPREAD = 0.03
_SNRS = np.exp2(np.linspace(0, 24, 1024)) - 1  # at which the capacity is tabulated, to invert it


class Tracker(NamedTuple):
    """All that is fitted to a channel.

    Attributes:
        spread_weights: (phases, terms, 2). For the logarithms of the two estimates' spreads.
        persistence: (2, experts). The correlation of the errors of two blocks in a row: if the
            report has stayed the same between them, and if it has changed.
        foresight: (phases, experts). The correlation of the two estimates' errors.
        bias_variance: Before the first ACK, in the logarithm of the amplitude.
        biases_only_the_top: Whether the bias is just that of reports of the highest CQI. On a log
            those may lie any distance below the true SNR.
    """

    predictor: Predictor
    spread_weights: Array
    persistence: Array
    foresight: Array
    bias_variance: float
    biases_only_the_top: bool = False

    def step(
        self, memory: tuple[Window, Belief] | None, report: Array, starts: Array,
        threshold: Array, outcome: Array,
    ) -> tuple[Csi, tuple[Window, Belief]]:  # fmt: skip
        """Take in a report and the outcome of this process's last block. Return the estimates.

        Args:
            threshold: The amplitude that the new packet of that block needed.
            outcome: 1 for an ACK, -1 for a NACK, or 0 if that block had no new packet.
        """
        first = Belief.first(len(report), self.bias_variance)
        window, belief = memory or (None, first)
        if starts.any():
            belief = Belief(*np.where(starts, first, belief))
        window = self.predictor.remember(window, report, starts)
        prediction, window = self.predictor.predict(window)
        phase = prediction.phase
        spread = np.exp(weighted_by_phase(prediction.spread_terms, self.spread_weights, phase))
        ahead = Estimate(prediction.amplitude[:, AHEAD], spread[:, AHEAD])
        back = Estimate(prediction.amplitude[:, BACK], spread[:, BACK])

        reach = self.predictor.saturation(window) if self.biases_only_the_top else 1.0
        persistence = np.sum(prediction.trust * self.persistence[1 * window.has_changed], axis=1)
        belief = belief.one_block_later(persistence, self.bias_variance)
        # The hindsight leaves out its own block's NACK, which a table's belief takes in by itself.
        hindsight = belief.corrected(back, reach)
        needed = Estimate(threshold, THRESHOLD_SPREAD * threshold)
        belief = belief.after(back, reach, needed, outcome)
        foresight = np.sum(prediction.trust * self.foresight[phase], axis=1)
        forecast = belief.corrected(ahead, reach, foresight)
        csi = Csi(
            report=forecast.amplitude**2,
            hindsight=hindsight.amplitude**2,
            spread=forecast.spread / forecast.amplitude,
            hindsight_spread=hindsight.spread / hindsight.amplitude,
        )
        return csi, (window, belief)


class TrackingPolicy(RatePolicy):
    """`policy`, acting on the tracker's estimates in place of the report.

    The `state` of `predict` holds that of `policy`, two notes for each HARQ process, and last the
    tracker's window and belief.
    """

    _remembers_past_packets = True

    def __init__(self, policy: RatePolicy, tracker: Tracker, needs: Array | None = None) -> None:
        super().__init__(policy._task)
        self.policy = policy
        self._tracker = tracker
        self._needs = _needs_of(self._task.link) if needs is None else needs
        self._carried = self._task.link.parts.input.carries(_SNRS)
        self._made_for = policy._made_for | self._task.describe("csi_period", "harq_processes")

    def _record(self) -> Record:
        tracker = self._tracker._asdict() | {"predictor": self._tracker.predictor._asdict()}
        return super()._record() | {"tracker": tracker, "needs": self._needs}

    def _rebuild(self, record: Record) -> None:
        predictor = Predictor(**record["tracker"]["predictor"])
        tracker = Tracker(**record["tracker"] | {"predictor": predictor})
        TrackingPolicy.__init__(self, record["public"]["policy"], tracker, record["needs"])

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        inner_state, had_new, thresholds, *memory = state or (None, None, None)
        had_new = self._notes(had_new, starts)
        thresholds = self._notes(thresholds, starts)
        acked = self._feedback.new_packet_acked(obs)
        outcome = np.where(acked, 1, -1) * had_new[:, 0]
        known = (Window(*memory[0]), Belief(*memory[1])) if memory else None
        csi, (window, belief) = self._tracker.step(
            known, csi.report, starts, thresholds[:, 0], outcome
        )
        action, inner_state = self.policy._decide_on(obs, csi, inner_state, starts)

        k1, k2 = self._feedback.counters(obs).T
        had_new = with_note(had_new, sends_new_packet(k1, k2, action.mode))
        thresholds = with_note(thresholds, self._threshold(action, is_idle=k1 == 0))
        return action, (inner_state, had_new, thresholds, tuple(window), tuple(belief))

    def _threshold(self, action: RateAction, is_idle: Array) -> Array:
        """Return the amplitude at which the block's new packet decodes half the time."""
        link = self._task.link
        p = np.where(is_idle, 0.0, action.p)
        index = action.rate_index
        if link.allocation:
            index = link.allocation.format_index(index, p)
        # In an NR slot, a format is sized for its own share already.
        share = 1.0 if link.ofdm_symbols else np.maximum(1 - p, 1e-6)
        return np.sqrt(np.interp(self._needs[index] / share, self._carried, _SNRS))

    def __repr__(self) -> str:
        return f"TrackingPolicy({self.policy!r})"


def _needs_of(link: Link) -> Array:
    """Return for each format the capacity at which it decodes half the time."""
    decoder = link.parts.decoder
    if isinstance(decoder, Coded):
        return link.parts.input.carries(bler_curves(decoder).snrs_for(0.5))
    return np.array(link.packet_rates)
