"""What the transmitter observes under link adaptation.

The four entries of a fixed rate come first. Then come the rates of head and next, and the report
for the coming block. A rate is shown as a fraction of the highest, or as 0 for no packet. A report
is shown as (dB + 40) / 110.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined
from harq_gym.envs.feedback import (
    ACKS,
    COUNTERS,
    OF_HEAD,
    OF_NEXT,
    PAST_NAMES,
    Feedback,
    past_entries,
    push_block,
    read_db,
    show_acks,
    show_counters,
    shown_db,
)
from harq_gym.link.action import NO_RATE
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.fast_math import log2
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.rates import nearest_index
from harq_gym.link.records import Block, LaneParameters, State

__all__ = ["PAST", "PER_PAST_BLOCK", "RATE_OF_HEAD", "REPORT"]

RATE_OF_HEAD, RATE_OF_NEXT, REPORT, PAST = range(4, 8)
_RATES_AND_REPORT = {"rate_head": 1.0, "rate_next": 1.0, "report": 1.0}
#: A past block also shows its report, and the rate of its new packet or 0.
_PAST_NAMES = (*PAST_NAMES, "report", "rate")
_PAST_REPORT, _PAST_RATE, PER_PAST_BLOCK = range(4, 7)
_PER_LEAST_SNR = 10 ** (-SNR_DB_LIMITS[0] / 10)
_PER_OCTAVE = 10 * math.log10(2) / (SNR_DB_LIMITS[1] - SNR_DB_LIMITS[0])


@inlined
def _shown_report(report: float) -> float:
    """Return `shown_db` of a linear report, by a route that the processor can vectorise."""
    return min(log2(max(report * _PER_LEAST_SNR, 1.0)) * _PER_OCTAVE, 1.0)


@inlined
def _convert_to_shown(reports: Array, lanes: int) -> None:
    """Convert reports in place. In a loop of their own, four logarithms are taken at once."""
    for lane in range(lanes):
        reports[lane] = _shown_report(reports[lane])


@inlined
def _show_packets(parameters: LaneParameters, state: State, lane: Any, obs: Array) -> None:
    show_counters(parameters, state, lane, obs)
    obs[lane, RATE_OF_HEAD] = state.R1[lane] * parameters.per_bit[lane] * (state.k1[lane] > 0)
    obs[lane, RATE_OF_NEXT] = state.R2[lane] * parameters.per_bit[lane] * (state.k2[lane] > 0)


@inlined
def _show_amis(headroom: float, state: State, lane: Any, obs: Array) -> None:
    obs[lane, OF_HEAD] = np.minimum(state.I1[lane], state.R1[lane] + headroom) / state.R1[lane]
    obs[lane, OF_NEXT] = np.minimum(state.I2[lane], state.R2[lane] + headroom) / state.R2[lane]


@inlined
def _observe_amis_and_rates(
    options: Array, parameters: LaneParameters, state: State, block: Block, past: Array, obs: Array
) -> None:
    reports = parameters.next_report
    _convert_to_shown(reports, len(obs))
    headroom = options[0]
    for lane in range(len(obs)):
        _show_packets(parameters, state, lane, obs)
        _show_amis(headroom, state, lane, obs)
        obs[lane, REPORT] = reports[lane]


@inlined
def _observe_acks_and_rates(
    options: Array, parameters: LaneParameters, state: State, block: Block, past: Array, obs: Array
) -> None:
    reports = parameters.next_report
    _convert_to_shown(reports, len(obs))
    for lane in range(len(obs)):
        _show_packets(parameters, state, lane, obs)
        show_acks(block, lane, obs)
        obs[lane, REPORT] = reports[lane]
    if past.shape[1]:
        for lane in range(len(obs)):
            push_block(block, lane, PER_PAST_BLOCK, past)
            past[lane, _PAST_REPORT] = _shown_report(block.report[lane])
            past[lane, _PAST_RATE] = _rate_of_new_packet(block, lane) * parameters.per_bit[lane]
            for entry in range(past.shape[1]):
                obs[lane, PAST + entry] = past[lane, entry]


@inlined
def _rate_of_new_packet(block: Block, lane: int) -> float:
    """Return 0 if the block had none. In 1P the new packet is the head, and otherwise next."""
    if block.rate_index[lane] == NO_RATE:
        return 0.0
    return block.rate_head[lane] if block.mode[lane] == ONE_PACKET else block.rate_next[lane]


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

    def observe(
        self, parameters: LaneParameters, state: State, last_snr: Array, obs: Array
    ) -> None:
        _show_packets(parameters, state, slice(None), obs)
        self.show_channel(last_snr, obs)

    def show_channel(self, last_snr: Array, obs: Array) -> None:
        obs[:, REPORT] = shown_db(10 * np.log10(np.maximum(last_snr, 1e-30)))

    def new_packet_acked(self, obs: Array) -> Array:
        """Return whether the new packet of this process's last block decoded, if it had one.

        If it failed, it is now pending after one round. Only with K = 1 must the ACK itself tell.
        """
        if self.link.max_rounds == 1:
            return obs[:, OF_HEAD] > 0.5
        return ~np.any(self.counters(obs) == 1, axis=1)

    def reports(self, obs: Array) -> Array:
        """Return the linear SNR that each observation's report stands for."""
        return self.link.snr_of_report(10 ** (read_db(obs[:, REPORT]) / 10))

    def rate_indices(self, obs: Array) -> Array:
        """Return those of head and next, a row for each observation. No packet gives the lowest."""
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
    def entries(self) -> dict[str, float]:
        top = (min(self.rates) + self.headroom) / min(self.rates)
        return COUNTERS | {"ami_head": top, "ami_next": top} | _RATES_AND_REPORT

    def observe(
        self, parameters: LaneParameters, state: State, last_snr: Array, obs: Array
    ) -> None:
        super().observe(parameters, state, last_snr, obs)
        _show_amis(self.headroom, state, slice(None), obs)

    def read(self, obs: Array) -> tuple[State, Array]:
        """Return the state and the report, as far as the observations tell."""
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
    def entries(self) -> dict[str, float]:
        return COUNTERS | ACKS | _RATES_AND_REPORT | past_entries(_PAST_NAMES, self.history)

    @property
    def memory_size(self) -> int:
        return PER_PAST_BLOCK * self.history


@dataclass(frozen=True)
class RateAloneAcks(RateAcks):
    """ACKs on a link with no joint mode, or with K = 1.

    The only decision is then the rate of a packet that is sent while nothing is pending. So the
    hidden AMIs never matter, and the transmitter sees all that does.
    """

    name = 'one-bit, `joint="none"` or K=1'
    shows_state = True

    @property
    def label(self) -> str:
        return "one-bit feedback"
