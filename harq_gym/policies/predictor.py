"""A linear predictor over past reports, for a channel with memory.

A report is some blocks old, and rounded. The last few reports together show where the channel is
heading. So the capacity log2(1 + snr) of the coming block is estimated as

    a constant + a weighted sum of the capacities and the amplitudes of the last distinct reports,

with weights that are fitted by least squares to a sample of the channel. A second set of weights
looks back, and estimates the capacity of the block that this HARQ process sent at its last turn.
With ACK/NACK alone, that tells what a failed packet has gained.

If reports come only every few blocks, each *phase* of that period has weights of its own.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError, Progress, Record
from harq_gym.link.action import RateAction
from harq_gym.link.parameters import Link
from harq_gym.mdp.adaptation.sampled_csi import SampledLaws
from harq_gym.policies.channel_sample import ChannelSample, channel_only, sample_channel
from harq_gym.policies.rate_policy import Csi, RatePolicy

_REPORTS = 12  # that the predictor reads, beyond those that are newer than the process's last block
_RIDGE = 1e-9  # of each feature's power, since neighbouring reports can be nearly equal
_LEAST_CAPACITY = 1e-3
_AHEAD, _BACK = range(2)


class Window(NamedTuple):
    """What the predictor remembers on each lane."""

    features: Array  # (lanes, 2 x reports): the capacity and amplitude of each, newest first
    phase: Array  # (lanes,): the blocks since the newest arrived

    @classmethod
    def filled_with(cls, report: Array, length: int) -> "Window":
        return cls(np.tile(_features(report), length), np.zeros(len(report), np.intp))

    def after(self, report: Array, period: int) -> "Window":
        """Return the window once this block's report has been seen.

        A report is new if a period has passed. One that differs from the last is new in any case,
        which is how the window finds the phase of a period that began before the episode.
        """
        newest = _features(report)
        pushed = np.concatenate([newest, self.features[:, :-2]], axis=1)
        if period == 1:
            return Window(pushed, self.phase)
        is_new = (self.phase + 1 == period) | (newest[:, 1] != self.features[:, 1])
        features = np.where(is_new[:, None], pushed, self.features)
        return Window(features, np.where(is_new, 0, self.phase + 1))


def _features(report: Array) -> Array:
    return np.column_stack([np.log2(1 + report), np.sqrt(report)])


def _estimates(weights: Array, window: Window) -> Csi:
    """Apply `weights`, of shape (phases, 1 + features, 2), where the 1 is the constant."""
    if len(weights) == 1:
        capacity = weights[0, 0] + window.features @ weights[0, 1:]
    else:
        own = weights[window.phase]
        capacity = own[:, 0] + np.einsum("lf,lfe->le", window.features, own[:, 1:])
    snr = np.exp2(capacity.clip(_LEAST_CAPACITY, 30)) - 1
    return Csi(report=snr[:, _AHEAD], hindsight=snr[:, _BACK])


class PredictingPolicy(RatePolicy):
    """`policy`, acting on the predictor's estimates in place of the report.

    The `state` of `predict` holds that of `policy`, and then the predictor's window.
    """

    _remembers_past_packets = True

    def __init__(self, policy: RatePolicy, weights: Array) -> None:
        super().__init__(policy._task)
        self.policy = policy
        self._weights = weights
        self._made_for = policy._made_for | self._task.describe("csi_period")

    def _record(self) -> Record:
        return super()._record() | {"weights": self._weights}

    def _rebuild(self, record: Record) -> None:
        PredictingPolicy.__init__(self, record["public"]["policy"], record["weights"])

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        period, coefficients, _ = self._weights.shape
        inner_state = None
        if state is None or starts.any():
            window = Window.filled_with(csi.report, coefficients // 2)
        if state is not None:
            inner_state, *stored = state
            carried = Window(*stored).after(csi.report, period)
            if starts.any():
                carried.features[starts] = window.features[starts]
                carried = carried._replace(phase=np.where(starts, 0, carried.phase))
            window = carried
        estimates = _estimates(self._weights, window)
        action, inner_state = self.policy._decide_on(obs, estimates, inner_state, starts)
        return action, (inner_state, *window)

    def __repr__(self) -> str:
        return f"PredictingPolicy({self.policy!r})"


def with_predictor(policy: RatePolicy) -> PredictingPolicy:
    """Return `policy` behind the predictor that is fitted to its link's channel."""
    link = policy._task.link
    if not link.parts.channel.has_memory:
        raise InputError(
            "predictor needs a channel with memory: add correlation, doppler, or snr_trace with "
            "fading='none'"
        )
    return PredictingPolicy(policy, _fitted_weights(channel_only(link)))


def predicted_laws(link: Link) -> SampledLaws:
    """Return a sample of the link's blocks, as a policy behind the predictor sees them."""
    plain = channel_only(link)
    weights = _fitted_weights(plain)
    sample = sample_channel(plain)
    estimates = [_estimates(weights, window) for window in _windows(sample, plain)]
    report, hindsight = np.array(estimates).swapaxes(0, 1)  # each by (block, lane)
    turn = link.harq_processes
    now = slice(_settled_after(plain), -turn)
    next_turn = slice(now.start + turn, None)
    return SampledLaws(
        snr=sample.snr[now].ravel(),
        report=report[now].ravel(),
        next_report=report[next_turn].ravel(),
        hindsight=hindsight[next_turn].ravel(),
    )


def _window_length(link: Link) -> int:
    report = link.parts.report
    assert report
    newer_than_last_turn = max(link.harq_processes - report.delay, 0)
    return _REPORTS + newer_than_last_turn // report.period


def _settled_after(link: Link) -> int:
    """Return the blocks after which the window is full, or a quarter of the sample if sooner."""
    assert link.parts.report
    full = max(_window_length(link) * link.parts.report.period, link.harq_processes)
    return min(full, len(sample_channel(link).snr) // 4)


def _windows(sample: ChannelSample, link: Link) -> Iterator[Window]:
    """Yield the window before each block of the sample."""
    assert link.parts.report
    window = Window.filled_with(sample.report[0], _window_length(link))
    yield window
    for report in sample.report[1:]:
        window = window.after(report, link.parts.report.period)
        yield window


@lru_cache(maxsize=8)
def _fitted_weights(link: Link) -> Array:
    """Solve the normal equations of least squares, for each phase."""
    assert link.parts.report
    sample = sample_channel(link)
    capacity = np.log2(1 + sample.snr)
    period = link.parts.report.period
    size = 1 + 2 * _window_length(link)
    gram = np.zeros((period, size, size))
    with_targets = np.zeros((period, size, 2))
    with Progress("fitting the predictor"):
        for block, window in enumerate(_windows(sample, link)):
            if block < _settled_after(link):
                continue
            terms = np.column_stack([np.ones(len(window.phase)), window.features])
            targets = capacity[[block, block - link.harq_processes]].T
            phase = np.bincount(window.phase).argmax()  # all lanes of a sample have the same
            gram[phase] += terms.T @ terms
            with_targets[phase] += terms.T @ targets
    gram += (_RIDGE * gram + 1e-12) * np.eye(size)
    return np.linalg.solve(gram, with_targets)
