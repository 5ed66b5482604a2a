"""Fitting the tracker to a sample of the channel, in three steps of least squares.

1. Each channel of the sample gives one expert: the weights that estimate its amplitudes best.
2. The logarithm of the predictor's error, over all channels, gives the weights of the spread.
3. The errors over their spreads give the correlations that the filter needs.
"""

from collections import deque
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.link.parameters import Link
from harq_gym.mdp.adaptation.sampled_csi import Estimates, SampledLaws
from harq_gym.policies.rate_policy import RatePolicy
from harq_gym.policies.tracker.policy import Tracker, TrackingPolicy
from harq_gym.policies.tracker.predictor import AHEAD, BACK, Predictor, weighted_by_phase
from harq_gym.policies.tracker.sample import ChannelSample, channel_only, sample_channels

_MOST_REPORTS = 24
_FEWEST_REPORTS = 4
_LONGEST_WINDOW = 128  # blocks. Older reports tell little, and would take long to fill the window.
_LEAST_RIDGE = 1e-8  # of each term's power, since neighbouring reports can be nearly equal
_LEAST_ERROR = 0.003  # of the estimate. A smaller one counts as this, to keep its logarithm finite.
_LEAST_BIAS_DB = 3.0  # the filter's first standard deviation, if the reports may be biased
_BIAS_OF_THE_TOP_DB = 6.0  # the same for the highest CQI on a log
_ABOVE_THE_TOP_DB = 6.0  # the highest level of a log that the predictor is fitted to
_HIGHEST_CORRELATION = 0.9999
# In the sample, each block has a new packet that needs the forecast less some spreads. Lanes run
# from bold to careful, as planners do: a careful one learns less from its ACKs.
_BACK_OFFS = (0.3, 1.5)
_LAGS = (2, 4, 8, 16, 32, 64, 128)  # at which the errors' correlation is read
_STILL_CORRELATED = 0.7


def with_tracker(policy: RatePolicy) -> TrackingPolicy:
    """Return `policy` behind the tracker that is fitted to its link's channel."""
    return TrackingPolicy(policy, _fitted(channel_only(policy._task.link)))


@lru_cache(maxsize=2)
def tracked_laws(link: Link) -> SampledLaws:
    """Return the sample of a `channel_only` link, as a policy behind the tracker sees it."""
    tracker = _fitted(link)
    sample = _joined(sample_channels(link))
    turn = link.harq_processes
    blocks, lanes = sample.snr.shape
    no_starts = np.zeros(lanes, bool)
    under_way = deque(np.zeros((turn, 2, lanes)))  # each block's threshold and outcome
    back_off = np.random.default_rng(0).uniform(*_BACK_OFFS, lanes)
    seen = np.empty((blocks, 4, lanes))
    memory = None
    for block in range(blocks):
        csi, memory = tracker.step(memory, sample.report[block], no_starts, *under_way.popleft())
        seen[block] = csi
        report, _, spread, _ = seen[block]
        threshold = np.sqrt(report) * np.maximum(1 - back_off * spread, 0.1)
        outcome = np.where(np.sqrt(sample.snr[block]) > threshold, 1, -1)
        under_way.append(np.array([threshold, outcome]))

    report, hindsight, spread, hindsight_spread = seen.swapaxes(0, 1)
    now = slice(None, -turn)
    next_turn = slice(turn, None)
    return SampledLaws(
        snr=sample.snr[now].ravel(),
        forecast=Estimates(report[now].ravel(), spread[now].ravel()),
        next_forecast=Estimates(report[next_turn].ravel(), spread[next_turn].ravel()),
        hindsight=Estimates(hindsight[next_turn].ravel(), hindsight_spread[next_turn].ravel()),
    )


@lru_cache(maxsize=8)
def _fitted(link: Link) -> Tracker:
    with Progress("fitting the tracker"):
        samples = sample_channels(link)
        blank = _blank_predictor(link, samples)
        may_saturate = link._plays_log and bool(link.cqi_table)
        if may_saturate:  # The reports tell nothing of higher levels, which the filter must find.
            samples = [each.up_to(blank.top * 10 ** (_ABOVE_THE_TOP_DB / 10)) for each in samples]
        sample = _joined(samples)
        experts = [_expert(blank, each, link.harq_processes) for each in samples]
        predictor = blank._replace(weights=np.stack(experts, axis=2))
        run = _run(predictor, sample, link.harq_processes)
        spread_weights = _spread_weights(run, len(predictor.weights))
        channel_of_lane = np.repeat(np.arange(len(samples)), [len(each.bias) for each in samples])
        persistence, foresight = _correlations(run, spread_weights, channel_of_lane)
    fitted = predictor, spread_weights, persistence, foresight
    if link.csi_bias_spread_db:
        deviation_db = max(link.csi_bias_spread_db / np.sqrt(3), _LEAST_BIAS_DB)
        return Tracker(*fitted, _variance_of(deviation_db))
    if may_saturate:
        return Tracker(*fitted, _variance_of(_BIAS_OF_THE_TOP_DB), biases_only_the_top=True)
    return Tracker(*fitted, bias_variance=0.0)


def _joined(samples: list[ChannelSample]) -> ChannelSample:
    """Return the samples side by side, as one."""
    snrs, reports, biases, rows = zip(*samples, strict=True)
    return ChannelSample(np.hstack(snrs), np.hstack(reports), np.hstack(biases), sum(rows))


def _blank_predictor(link: Link, samples: list[ChannelSample]) -> Predictor:
    """Return one that can keep a window, but has no weights yet."""
    report = link.parts.report
    assert report
    length = int(np.clip(_LONGEST_WINDOW // report.period, _FEWEST_REPORTS, _MOST_REPORTS))
    highest_report = max(each.report.max() for each in samples)
    top = 0.999 * highest_report if link.cqi_table else np.inf
    return Predictor(np.empty((report.period, 0, 1, 2)), length, max(report.delay, 1), top)


def _targets(sample: ChannelSample, turn: int) -> Array:
    """Return the two amplitudes to estimate before each block, in the shape (blocks, lanes, 2).

    They have the bias of the reports, which only the filter can take off.
    """
    amplitude = np.sqrt(sample.snr * sample.bias)
    last_turn = np.maximum(np.arange(len(amplitude)) - turn, 0)
    return np.stack([amplitude, amplitude[last_turn]], axis=-1)


def _expert(blank: Predictor, sample: ChannelSample, turn: int) -> Array:
    """Solve the normal equations for each phase. The weights have the shape (phases, terms, 2)."""
    period = len(blank.weights)
    targets = _targets(sample, turn)
    blocks, lanes, _ = targets.shape
    no_starts = np.zeros(lanes, bool)
    scale = targets.mean(axis=(0, 2))[:, None]  # so that strong lanes do not outweigh others
    settled = min(max(blank.length * period, turn), blocks // 4)

    window = blank.remember(None, sample.report[0], no_starts)
    size = blank.terms(window).shape[1]
    gram = np.zeros((period, size, size))
    with_targets = np.zeros((period, size, 2))
    for block in range(1, blocks):
        window = blank.remember(window, sample.report[block], no_starts)
        if block >= settled:
            terms = blank.terms(window) / scale
            phase = np.bincount(window.phase).argmax()  # all lanes of a sample have the same
            gram[phase] += terms.T @ terms
            with_targets[phase] += terms.T @ (targets[block] / scale)
    # The fewer rows a log has, the more the weights are held back from fitting their luck.
    ridge = max(1 / sample.rows, _LEAST_RIDGE)
    gram += (ridge * gram + 1e-12) * np.eye(size)
    return np.linalg.solve(gram, with_targets)


class _Run(NamedTuple):
    """What the predictor said on the sample. The first two axes run over blocks and lanes."""

    amplitude: Array
    error: Array
    spread_terms: Array
    phase: Array
    has_changed: Array


def _run(predictor: Predictor, sample: ChannelSample, turn: int) -> _Run:
    no_starts = np.zeros(len(sample.bias), bool)
    window = None
    by_block = []
    for report in sample.report:
        window = predictor.remember(window, report, no_starts)
        prediction, window = predictor.predict(window)
        terms = prediction.spread_terms
        by_block.append((prediction.amplitude, terms, prediction.phase, window.has_changed))
    amplitude, terms, phase, has_changed = map(np.array, zip(*by_block, strict=True))
    return _Run(amplitude, _targets(sample, turn) - amplitude, terms, phase, has_changed)


def _spread_weights(run: _Run, period: int) -> Array:
    """Return weights of the shape (phases, terms, 2), whose first term is the constant."""
    size = np.hypot(run.error, _LEAST_ERROR * run.amplitude)
    weights = np.zeros((period, run.spread_terms.shape[-1], 2))
    for phase in np.unique(run.phase):
        is_in_phase = run.phase == phase
        terms = run.spread_terms[is_in_phase]
        log_size = np.log(size[is_in_phase])
        gram = terms.T @ terms + np.eye(terms.shape[1])
        weights[phase] = np.linalg.solve(gram, terms.T @ log_size)
        # A Gaussian's standard deviation is sqrt(pi / 2) times its mean size.
        mean_size = np.exp(log_size - terms @ weights[phase]).mean(axis=0)
        weights[phase, 0] += np.log(np.sqrt(np.pi / 2) * mean_size)
    return weights


def _correlations(run: _Run, spread_weights: Array, channel_of_lane: Array) -> tuple[Array, Array]:
    """Return the tracker's `persistence` and `foresight`."""
    log_spread = [
        weighted_by_phase(terms, spread_weights, phase)
        for terms, phase in zip(run.spread_terms, run.phase, strict=True)
    ]
    error = np.clip(run.error / np.exp(log_spread), -4, 4)
    ahead = error[..., AHEAD]
    back = error[..., BACK]
    channels = channel_of_lane.max() + 1
    by_phase = run.phase * channels + channel_of_lane
    foresight = _correlation_by(by_phase, len(spread_weights) * channels, ahead, back)
    by_change = run.has_changed[1:] * channels + channel_of_lane
    persistence = _correlation_by(by_change, 2 * channels, back[1:], back[:-1]).reshape(2, -1)

    # Fading is smooth, so errors part ever faster with time. The filter's own model lets them part
    # at a steady pace. That pace is set to match the truth until their correlation has fallen.
    changes = np.cumsum(run.has_changed, axis=0)
    is_correlated = persistence[0] > _STILL_CORRELATED
    for lag in _LAGS:
        by_change = (changes[lag:] > changes[:-lag]) * channels + channel_of_lane
        at_lag = _correlation_by(by_change, 2 * channels, back[lag:], back[:-lag])[:channels]
        is_correlated &= at_lag > 0  # or else the report never stays the same for so long
        persistence[0] = np.where(is_correlated, at_lag ** (1 / lag), persistence[0])
        is_correlated &= at_lag > _STILL_CORRELATED
    return persistence, foresight.reshape(-1, channels)


def _correlation_by(group: Array, groups: int, x: Array, y: Array) -> Array:
    """Return the correlation of x and y, whose means are 0, in each of so many groups."""

    def sums(values: Array) -> Array:
        return np.bincount(group.ravel(), values.ravel(), groups)

    correlation = sums(x * y) / np.sqrt(sums(x * x) * sums(y * y) + 1e-12)
    return correlation.clip(0, _HIGHEST_CORRELATION)


def _variance_of(deviation_db: float) -> float:
    """Return the variance of an amplitude's logarithm, if its SNR deviates by so many dB."""
    return float(deviation_db * np.log(10) / 20) ** 2
