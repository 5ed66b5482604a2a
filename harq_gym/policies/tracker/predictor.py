"""Linear prediction of the channel from past reports.

A report is some blocks old, and rounded. The last few reports together show where the channel is
heading. Let `level` be the mean of the last distinct reports, and x each one over that level. An
amplitude is estimated as a weighted sum of

    sqrt(level) x (1, and x, sqrt(x) and log(x + 0.05) for each of those reports),
    1, the mean amplitude of a much longer past, and for each report whether it is the highest CQI.

Dividing by the level lets one set of weights serve a strong and a weak channel alike. If reports
come only every few blocks, each *phase* of that period has weights of its own.

On a log there are several sets of weights, called *experts*, each fitted to one kind of channel.
Each report shows how wrong they were about its block. The predictor trusts those most that have
lately been least wrong, and those recent errors also tell how far off its own estimate may be.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.report import LOWEST_REPORT

#: The two estimates: of the coming block, and of this HARQ process's last block.
AHEAD, BACK = range(2)
LOWEST_AMPLITUDE = LOWEST_REPORT**0.5

_REPORTS_IN_THE_AVERAGE = 256
_REPORTS_IN_THE_ERRORS = 24
# Of the amplitude's level:
_FIRST_ERROR = 0.2
_LEAST_ERROR = 0.002
_CHOOSINESS = 8  # an expert with 10% more error gets half the trust


class Window(NamedTuple):
    """What the predictor remembers on each lane."""

    reports: Array  # (lanes, reports): linear, with the newest first
    phase: Array  # the blocks since the newest arrived
    heard: Array  # how many have arrived
    average: Array  # of their amplitudes
    forecasts: Array  # (lanes, blocks, experts): for the blocks not yet reported, the oldest first
    errors: Array  # (lanes, experts): the recent mean of each one's error, over the level

    @property
    def level(self) -> Array:
        """The root mean square of the reports' amplitudes."""
        return np.sqrt(self.reports.mean(axis=1))

    @property
    def has_changed(self) -> Array:
        """Whether a report has just arrived that differs from the last."""
        return (self.phase == 0) & (self.reports[:, 0] != self.reports[:, 1])


class Prediction(NamedTuple):
    amplitude: Array  # (lanes, 2): `AHEAD` and `BACK`
    phase: Array  # whose weights were used
    trust: Array  # (lanes, experts): the weight of each, with a sum of 1
    spread_terms: Array  # (lanes, terms): the logarithm of the spread is a weighted sum of these


class Predictor(NamedTuple):
    """The experts' weights, and what the predictor knows of the reports.

    Attributes:
        weights: (phases, terms, experts, 2).
        length: How many reports the window holds.
        delay: The blocks until a block is reported.
        top: The report of the highest CQI, which sets no upper limit on the SNR.
    """

    weights: Array
    length: int
    delay: int
    top: float

    def remember(self, window: Window | None, report: Array, starts: Array) -> Window:
        """Return the window once this block's report has been seen."""
        if window is None:
            return self._first_window(report)
        # Before its first report has arrived, a log shows the lowest.
        begins = starts | (window.heard == 0)
        window = self._with_report(window, report)
        if begins.any():
            for field, first in zip(window, self._first_window(report), strict=True):
                field[begins] = first[begins]
        return window

    def _first_window(self, report: Array) -> Window:
        lanes = len(report)
        experts = self.weights.shape[2]
        amplitude = np.sqrt(report)
        return Window(
            reports=np.tile(report[:, None], self.length),
            phase=np.zeros(lanes, np.intp),
            heard=(report > 1.001 * LOWEST_REPORT).astype(np.intp),
            average=amplitude,
            forecasts=np.tile(amplitude[:, None, None], (self.delay, experts)),
            errors=np.full((lanes, experts), _FIRST_ERROR),
        )

    def _with_report(self, window: Window, report: Array) -> Window:
        """Return the window one block later.

        A report is new if a period has passed. One that differs from the last is new in any case,
        which is how the window finds the phase of a period that began before the episode.
        """
        is_new = (window.phase + 1 == len(self.weights)) | (report != window.reports[:, 0])
        pushed = np.concatenate([report[:, None], window.reports[:, :-1]], axis=1)
        reports = np.where(is_new[:, None], pushed, window.reports)
        heard = window.heard + is_new

        amplitude = np.sqrt(report)
        step = is_new / heard.clip(1, _REPORTS_IN_THE_AVERAGE)
        average = window.average + step * (amplitude - window.average)

        level = np.sqrt(reports.mean(axis=1))
        missed = np.abs(window.forecasts[:, 0] - amplitude[:, None]) / level[:, None]
        step = is_new / heard.clip(1, _REPORTS_IN_THE_ERRORS)
        errors = window.errors + step[:, None] * (missed - window.errors)

        phase = np.where(is_new, 0, window.phase + 1)
        return Window(reports, phase, heard, average, window.forecasts.copy(), errors)

    def terms(self, window: Window) -> Array:
        """Return all that the weights multiply, in the shape (lanes, terms)."""
        is_top = window.reports >= self.top
        return np.hstack([terms_of_reports(window.reports), window.average[:, None], is_top])

    def saturation(self, window: Window) -> Array:
        """Return the share of the reports that are the highest CQI, or 0 if the newest is not."""
        is_top = window.reports >= self.top
        return is_top[:, 0] * is_top.mean(axis=1)

    def predict(self, window: Window) -> tuple[Prediction, Window]:
        """Return the estimates, and the window with each expert's forecast noted."""
        # The age of an episode's first report is not known, so it counts as the oldest.
        phase = np.where(window.heard > 1, window.phase, len(self.weights) - 1)
        by_expert = weighted_by_phase(self.terms(window), self.weights, phase)
        by_expert = np.maximum(by_expert, LOWEST_AMPLITUDE)
        errors = window.errors + _LEAST_ERROR
        least_error = errors.min(axis=1)
        trust = (least_error[:, None] / errors) ** _CHOOSINESS
        trust /= trust.sum(axis=1, keepdims=True)
        amplitude = np.einsum("le,lek->lk", trust, by_expert)

        is_top = window.reports >= self.top
        spread_terms = np.column_stack([
            np.ones(len(trust)),
            np.log(amplitude),
            np.log(window.level),
            np.log(least_error),
            1 / (window.heard + 1),
            is_top[:, 0],
            is_top.mean(axis=1),
        ])  # fmt: skip
        newest = by_expert[:, None, :, AHEAD]
        forecasts = np.concatenate([window.forecasts[:, 1:], newest], axis=1)
        return Prediction(amplitude, phase, trust, spread_terms), window._replace(
            forecasts=forecasts
        )


def terms_of_reports(reports: Array) -> Array:
    """Return the constant and the terms that scale with the level, for a row of reports a lane."""
    level = reports.mean(axis=1, keepdims=True)
    x = (reports / level).astype(np.float32)
    ones = np.ones_like(level)
    relative = np.hstack([ones, x, np.sqrt(x), np.log(x + np.float32(0.05))])
    return np.hstack([ones, np.sqrt(level) * relative])


def weighted_by_phase(terms: Array, weights: Array, phase: Array) -> Array:
    """Return each lane's sums of its terms, with the weights of its phase."""
    first = phase[0]
    sums = np.tensordot(terms, weights[first], axes=1)
    for other in np.unique(phase[phase != first]):  # lanes that began together have no other
        lanes = phase == other
        sums[lanes] = np.tensordot(terms[lanes], weights[other], axes=1)
    return sums
