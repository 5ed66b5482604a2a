"""What the transmitter observes under link adaptation.

The four entries of a fixed rate come first. Then come the rates of head and next, and the report
for the coming block. A rate shows over the highest, or as 0 for no packet. A
report shows as (dB + 40) / 110.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined
from harq_gym.envs.feedback import (
    OF_HEAD,
    OF_NEXT,
    Feedback,
    read_db,
    show_counters,
    shown_db,
)
from harq_gym.link.action import NO_RATE
from harq_gym.link.fast_math import log2
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.parameters import SNR_DB_LIMITS
from harq_gym.link.rates import nearest_index
from harq_gym.link.records import Parameters, RateBlock, State

__all__ = ["PAST", "PER_PAST_BLOCK", "RATE_OF_HEAD", "REPORT"]

RATE_OF_HEAD, RATE_OF_NEXT, REPORT, PAST = range(4, 8)
PER_PAST_BLOCK = 6  # (mode + 1) / 4, p, ack_head, ack_next, its report, the new packet's rate
_PER_LEAST_SNR = 10 ** (-SNR_DB_LIMITS[0] / 10)
_PER_OCTAVE = 10 * math.log10(2) / (SNR_DB_LIMITS[1] - SNR_DB_LIMITS[0])


@inlined
def _shown_report(report: float) -> float:
    """`shown_db`, in vector instructions."""
    return min(log2(max(report * _PER_LEAST_SNR, 1.0)) * _PER_OCTAVE, 1.0)


@inlined
def _prepare_reports(parameters: Parameters, block: RateBlock, lanes: int) -> None:
    """In a loop and a row of their own, the logarithms are taken four at a time."""
    for lane in range(lanes):
        parameters.scratch[lane] = _shown_report(
            block.next_report[lane] * parameters.snr_gain[lane]
        )


@inlined
def _show_packets(parameters: Parameters, state: State, lane: Any, obs: Array) -> None:
    show_counters(parameters, state, lane, obs)
    obs[lane, RATE_OF_HEAD] = state.R1[lane] * parameters.per_bit[lane] * (state.k1[lane] > 0)
    obs[lane, RATE_OF_NEXT] = state.R2[lane] * parameters.per_bit[lane] * (state.k2[lane] > 0)


@inlined
def _show_amis(headroom: float, state: State, lane: Any, obs: Array) -> None:
    obs[lane, OF_HEAD] = np.minimum(state.I1[lane], state.R1[lane] + headroom) / state.R1[lane]
    obs[lane, OF_NEXT] = np.minimum(state.I2[lane], state.R2[lane] + headroom) / state.R2[lane]


@inlined
def _observe_amis_and_rates(
    options: Array, parameters: Parameters, state: State, block: RateBlock, past: Array, obs: Array
) -> None:
    _prepare_reports(parameters, block, len(obs))
    headroom = options[0]
    for lane in range(len(obs)):
        _show_packets(parameters, state, lane, obs)
        _show_amis(headroom, state, lane, obs)
        obs[lane, REPORT] = parameters.scratch[lane]


@inlined
def _observe_acks_and_rates(
    options: Array, parameters: Parameters, state: State, block: RateBlock, past: Array, obs: Array
) -> None:
    _prepare_reports(parameters, block, len(obs))
    for lane in range(len(obs)):
        _show_packets(parameters, state, lane, obs)
        obs[lane, OF_HEAD], obs[lane, OF_NEXT] = block.ack_head[lane], block.ack_next[lane]
        obs[lane, REPORT] = parameters.scratch[lane]
    for lane in range(len(obs) if past.shape[1] else 0):
        for entry in range(past.shape[1] - 1, PER_PAST_BLOCK - 1, -1):
            past[lane, entry] = past[lane, entry - PER_PAST_BLOCK]
        new = block.rate_head[lane] if block.mode[lane] == ONE_PACKET else block.rate_next[lane]
        past[lane, 0], past[lane, 1] = (block.mode[lane] + 1) / 4, block.p[lane]
        past[lane, 2], past[lane, 3] = block.ack_head[lane], block.ack_next[lane]
        past[lane, 4] = _shown_report(block.report[lane])
        past[lane, 5] = new * parameters.per_bit[lane] * (block.rate_index[lane] != NO_RATE)
        for entry in range(past.shape[1]):
            obs[lane, PAST + entry] = past[lane, entry]


@dataclass(frozen=True)
class RateFeedback(Feedback):
    """What both kinds show: the counters, the pending packets' rates and the report."""

    @property
    def rates(self) -> tuple[float, ...]:
        return self.link.packet_rates

    @property
    def headroom(self) -> float:
        """How far above its rate a pending packet's AMI can be."""
        return self.link.parts.decoder.ami_limit - self.link.max_rate

    @property
    def options(self) -> list[float]:
        return [self.headroom]

    def observe(self, parameters: Parameters, state: State, last_snr: Array, obs: Array) -> None:
        _show_packets(parameters, state, slice(None), obs)
        self.show_reports(last_snr, obs)

    def show_reports(self, reports: Array, obs: Array) -> None:
        obs[:, REPORT] = shown_db(10 * np.log10(np.maximum(reports, 1e-30)))

    def reports(self, obs: Array) -> Array:
        """Linear, one for each observation."""
        return 10 ** (read_db(obs[:, REPORT]) / 10)

    def rate_indices(self, obs: Array) -> Array:
        """Of head and next, one row per observation. No packet reads as the lowest rate."""
        return nearest_index(self.rates, obs[:, [RATE_OF_HEAD, RATE_OF_NEXT]] * self.link.max_rate)


@dataclass(frozen=True)
class RateAmis(RateFeedback):
    """Each AMI over its packet's own rate."""

    name = "multi-bit"
    shows_amis = shows_state = True

    @property
    def observer(self) -> Any:
        return _observe_amis_and_rates

    @property
    def highs(self) -> list[float]:
        top = (min(self.rates) + self.headroom) / min(self.rates)
        return [1.0, 1.0, top, top, 1.0, 1.0, 1.0]

    def observe(self, parameters: Parameters, state: State, last_snr: Array, obs: Array) -> None:
        super().observe(parameters, state, last_snr, obs)
        _show_amis(self.headroom, state, slice(None), obs)

    def read(self, obs: Array) -> tuple[State, Array]:
        """The state and the report, as far as the observations tell."""
        k1, k2 = rounds = self.counters(obs).T
        R1, R2 = R = np.take(self.rates, self.rate_indices(obs).T)
        I1, I2 = obs[:, [OF_HEAD, OF_NEXT]].T * R * (rounds > 0)
        return State(k1, I1, R1, k2, I2, R2), self.reports(obs)


@dataclass(frozen=True)
class RateAcks(RateFeedback):
    """The last block's two ACKs, and at the end its last `history` blocks, newest first."""

    history: int

    name = "one-bit"
    shows_amis = shows_state = False

    @property
    def observer(self) -> Any:
        return _observe_acks_and_rates

    @property
    def highs(self) -> list[float]:
        return [1.0] * (PAST + PER_PAST_BLOCK * self.history)

    @property
    def memory_size(self) -> int:
        return PER_PAST_BLOCK * self.history


@dataclass(frozen=True)
class RateAloneAcks(RateAcks):
    """With no joint mode, or K = 1, the only decision is made with nothing pending to be hidden."""

    name, shows_state = 'one-bit, `joint="none"` or K=1', True

    @property
    def label(self) -> str:
        return "one-bit feedback"
