"""A Kalman filter that corrects the predictor by what the ACKs tell.

An ACK says that a block's amplitude was above the packet's threshold, and a NACK that it was below.
That is news if the report is old, stands at the highest CQI, or is biased. The filter's model is

    true amplitude = exp(-reach x bias) x (the predictor's estimate + its spread x error).

The bias holds for a whole episode, and its *reach*, from 0 to 1, says how far it applies to this
estimate. The error, which is that of the block whose ACK arrives now, has variance 1 and is
correlated from one block to the next. The belief about the two is Gaussian. An ACK cuts off one
side of it, and the Gaussian with the same mean and covariance takes its place.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from harq_gym._runtime import Array
from harq_gym.policies.tracker.predictor import LOWEST_AMPLITUDE

_BIAS_DRIFT = 2e-5  # of its first variance in each block, so that the filter never stops learning
_LARGEST_SURPRISE = 3.0  # standard deviations. A larger one shows only that the model is off.


class Estimate(NamedTuple):
    """An amplitude, and the standard deviation of its error."""

    amplitude: Array
    spread: Array


class Belief(NamedTuple):
    """The mean and the covariance of the bias and the error, on each lane."""

    bias: Array
    error: Array
    bias_variance: Array
    error_variance: Array
    covariance: Array

    @classmethod
    def first(cls, lanes: int, bias_variance: float) -> "Belief":
        bias, error, covariance = np.zeros((3, lanes))
        return cls(bias, error, np.full(lanes, bias_variance), np.ones(lanes), covariance)

    def one_block_later(self, correlation: Array, first_bias_variance: float) -> "Belief":
        """The `correlation` is that of the new block's error with the last one's."""
        return Belief(
            self.bias,
            correlation * self.error,
            self.bias_variance + _BIAS_DRIFT * first_bias_variance,
            1 - correlation**2 * (1 - self.error_variance),
            correlation * self.covariance,
        )

    def corrected(
        self, estimate: Estimate, reach: Array | float, correlation: Array | float = 1.0
    ) -> Estimate:
        """Correct the estimate of a block whose error has this correlation with the filter's."""
        weight = correlation * estimate.spread
        amplitude = np.maximum(estimate.amplitude + weight * self.error, LOWEST_AMPLITUDE)
        variance = estimate.spread**2 - weight**2 * (1 - self.error_variance)
        biased = reach * amplitude
        variance += biased * (biased * self.bias_variance - 2 * weight * self.covariance)
        gain = np.exp(-reach * self.bias)
        return Estimate(gain * amplitude, gain * np.sqrt(np.maximum(variance, 0)))

    def after(
        self, estimate: Estimate, reach: Array | float, threshold: Estimate, outcome: Array
    ) -> "Belief":
        """Return the belief after an ACK (`outcome` 1), a NACK (-1), or no new packet (0).

        The packet decodes if its *margin* is positive: the amplitude less the threshold, both on
        the scale of the biased reports.
        """
        gain = np.exp(reach * self.bias)
        amplitude = np.maximum(estimate.amplitude + estimate.spread * self.error, LOWEST_AMPLITUDE)
        margin = amplitude - gain * threshold.amplitude
        per_bias = -reach * np.sqrt(amplitude * gain * threshold.amplitude)  # between the two
        per_error = estimate.spread
        with_bias = per_bias * self.bias_variance + per_error * self.covariance
        with_error = per_bias * self.covariance + per_error * self.error_variance
        variance = per_bias * with_bias + per_error * with_error + (gain * threshold.spread) ** 2
        deviation = np.sqrt(variance)

        # A standard Gaussian that is cut off below -z has the mean `shift`, and loses `shrink` of
        # its variance.
        z = np.clip(outcome * margin / deviation, -_LARGEST_SURPRISE, 10)
        shift = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
        shrink = shift * (shift + z)
        step = outcome * shift / deviation
        lost = outcome**2 * shrink / variance
        return Belief(
            self.bias + step * with_bias,
            self.error + step * with_error,
            self.bias_variance - lost * with_bias**2,
            self.error_variance - lost * with_error**2,
            self.covariance - lost * with_bias * with_error,
        )
