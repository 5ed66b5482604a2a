"""A linear predictor over past reports, for a channel with memory.

A report is some blocks old, and rounded. The last few reports together show where the channel is
heading. Let `level` be the mean of the last distinct reports, up to 24 of them, and x each one over
that level. The amplitude sqrt(snr) of the coming block is estimated as

    w0 + sqrt(level) x (w1 + a weighted sum of x, sqrt(x) and log(x + 0.05) over those reports).

Dividing by the level lets one set of weights serve a strong and a weak channel alike. The weights
are fitted by least squares to a sample of the channel. A second set looks back, and estimates the
block that this HARQ process sent at its last turn. With ACK/NACK alone, that tells what a failed
packet has gained.

If reports come only every few blocks, each *phase* of that period has weights of its own.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError, Progress, Record
from harq_gym.link.action import RateAction
from harq_gym.link.parameters import Link
from harq_gym.link.report import LOWEST_REPORT
from harq_gym.mdp.adaptation.sampled_csi import SampledLaws
from harq_gym.policies.channel_sample import ChannelSample, channel_only, sample_channel
from harq_gym.policies.rate_policy import Csi, RatePolicy

__all__ = ["Window"]

_MOST_REPORTS, _FEWEST_REPORTS = 24, 4
_LONGEST_WINDOW = 128  # blocks. Older reports tell little, and would take long to fill the window.
_TERMS_PER_REPORT = 3
_RIDGE = 1e-8  # of each term's power, since neighbouring reports can be nearly equal
_AHEAD, _BACK = range(2)


class Window(NamedTuple):
    """What the predictor remembers on each lane."""

    reports: Array  # (lanes, reports): linear, with the newest first
    phase: Array  # (lanes,): the blocks since the newest arrived

    @classmethod
    def filled_with(cls, report: Array, length: int) -> "Window":
        return cls(np.tile(report[:, None], length), np.zeros(len(report), np.intp))

    def after(self, report: Array, period: int) -> "Window":
        """Return the window once this block's report has been seen.

        A report is new if a period has passed. One that differs from the last is new in any case,
        which is how the window finds the phase of a period that began before the episode.
        """
        is_new = (self.phase + 1 == period) | (report != self.reports[:, 0])
        pushed = np.concatenate([report[:, None], self.reports[:, :-1]], axis=1)
        reports = np.where(is_new[:, None], pushed, self.reports)
        return Window(reports, np.where(is_new, 0, self.phase + 1))

    def terms(self) -> Array:
        """Return all that the weights multiply, in the shape (lanes, terms)."""
        level = self.reports.mean(axis=1, keepdims=True)
        x = (self.reports / level).astype(np.float32)
        ones = np.ones_like(level)
        relative = np.concatenate([ones, x, np.sqrt(x), np.log(x + np.float32(0.05))], axis=1)
        return np.concatenate([ones, np.sqrt(level) * relative], axis=1)


def _estimates(weights: Array, window: Window) -> Csi:
    """Apply `weights`, which have the shape (phases, terms, 2)."""
    terms = window.terms()
    amplitude = np.empty((len(terms), 2))
    for phase in np.unique(window.phase):  # lanes that began together have only one
        lanes = window.phase == phase
        amplitude[lanes] = (terms if lanes.all() else terms[lanes]) @ weights[phase]
    snr = np.maximum(amplitude, np.sqrt(LOWEST_REPORT)) ** 2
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
        period, terms, _ = self._weights.shape
        window = Window.filled_with(csi.report, (terms - 2) // _TERMS_PER_REPORT)
        inner_state = None
        if state is not None:
            inner_state, *stored = state
            carried = Window(*stored).after(csi.report, period)
            reports = np.where(starts[:, None], window.reports, carried.reports)
            window = Window(reports, np.where(starts, 0, carried.phase))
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
    assert link.parts.report
    return int(np.clip(_LONGEST_WINDOW // link.parts.report.period, _FEWEST_REPORTS, _MOST_REPORTS))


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
    amplitude = np.sqrt(sample.snr)
    scale = np.sqrt(sample.snr.mean(axis=0))[:, None]  # so that strong lanes do not outweigh others
    period = link.parts.report.period
    size = 2 + _TERMS_PER_REPORT * _window_length(link)
    gram = np.zeros((period, size, size))
    with_targets = np.zeros((period, size, 2))
    with Progress("fitting the predictor"):
        for block, window in enumerate(_windows(sample, link)):
            if block < _settled_after(link):
                continue
            terms = window.terms() / scale
            targets = amplitude[[block, block - link.harq_processes]].T / scale
            phase = np.bincount(window.phase).argmax()  # all lanes of a sample have the same
            gram[phase] += terms.T @ terms
            with_targets[phase] += terms.T @ targets
    gram += (_RIDGE * gram + 1e-12) * np.eye(size)
    return np.linalg.solve(gram, with_targets)
