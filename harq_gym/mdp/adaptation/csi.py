"""What the solver knows of the channel, and those laws in closed form for Rayleigh fading.

If two complex Gaussian gains have the correlation rho, then given the amplitude of one, the
amplitude of the other follows Rice's law. That law is equally wide at every amplitude, so the grids
here are laid out in the amplitude, sqrt(snr / mean). All SNRs are linear.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import chndtr, i0e

from harq_gym._runtime import Array
from harq_gym.link.parameters import Link
from harq_gym.mdp.adaptation.sizes import Sizes, report_correlation

_TOP_AMPLITUDE = 4.4  # a Rayleigh amplitude passes it once in 250 million blocks
_TOP_REPORT = 3.4
_GRADING = 1.5  # cells narrow towards 0, where capacity is steep in the amplitude
_DEVIATIONS = 5.0
_LEAST_VARIANCE = 2e-4  # of Rice's law, so that a report of this very block is still a density
_BALANCING_SWEEPS = 300


class Reports(NamedTuple):
    """Cells of the reported SNR."""

    nodes: Array  # the report that stands for each cell
    weights: Array  # the long-run probability of each cell
    spread_edges: Array | None = None  # if the cells are those of forecasts: see `sampled_csi`


class ChannelModel(NamedTuple):
    """The two laws that the solver needs, with M reports, B outcomes and C channel states.

    An *outcome* is what the transmitter will know of this block by its next decision. If the AMI is
    fed back, that is a bin of the block's SNR. With ACK/NACK alone it is only an estimate of it.

    Attributes:
        outcomes: The B + 1 edges of the SNR's bins, or else the B estimates.
        law: (M, B). The probability of each outcome, given the report.
        state_of: (B,). The channel state that each outcome leads to.
        next_report: (C, M). The probability of each report at the next decision, given that state.
    """

    reports: Reports
    outcomes: Array
    law: Array
    state_of: Array
    next_report: Array

    @classmethod
    def without_memory(cls, reports: Reports, outcomes: Array, law: Array) -> "ChannelModel":
        """Return the model of independent blocks, which has one channel state."""
        return cls(reports, outcomes, law, np.zeros(law.shape[1], np.intp), reports.weights[None])

    def with_memory(
        self, next_given_outcome: Array, states: int, ascending: Array | slice = slice(None)
    ) -> "ChannelModel":
        """Return this model with up to so many channel states.

        Args:
            next_given_outcome: (B, M). The probability of each next report, given the outcome.
            ascending: The order of the outcomes by SNR.
        """
        of_outcome = self.reports.weights @ self.law
        # The states are runs of outcomes, with about equal probability.
        middle = -of_outcome / 2
        middle[ascending] += np.cumsum(of_outcome[ascending])
        run = np.minimum((middle * states).astype(np.intp), states - 1)
        state_of = np.unique(run, return_inverse=True)[1]
        joint = np.full((state_of.max() + 1, len(self.reports.weights)), 1e-30)
        np.add.at(joint, state_of, of_outcome[:, None] * next_given_outcome)

        # Rounding to cells would let the reports drift from their long-run law, block after block.
        # Scaling the columns and the rows in turn (Sinkhorn's method) puts both margins right.
        of_state = joint.sum(axis=1, keepdims=True)
        for _ in range(_BALANCING_SWEEPS):
            joint *= self.reports.weights / joint.sum(axis=0)
            joint *= of_state / joint.sum(axis=1, keepdims=True)
        return self._replace(state_of=state_of, next_report=joint / of_state)

    @property
    def state_weights(self) -> Array:
        """The long-run probability of each channel state."""
        return np.bincount(self.state_of, self.reports.weights @ self.law)


class ChannelLaws(Protocol):
    """Something that makes models of one channel, on grids of any size."""

    def model(self, sizes: Sizes) -> ChannelModel:
        """Return the model for a transmitter that is told the AMI."""

    def models_for_acks(self, sizes: Sizes) -> tuple[ChannelModel, ChannelModel]:
        """Return two models for one that is not.

        The first leads from the report to the transmitter's later estimate of the block's SNR. The
        second leads from that estimate, in the place of a report, to the SNR itself.
        """


class RiceLaws(NamedTuple):
    """The exact laws of independent Rayleigh blocks, or of Gauss-Markov fading."""

    link: Link

    def model(self, sizes: Sizes) -> ChannelModel:
        link = self.link
        reports = rayleigh_reports(link, sizes.reports)
        edges = _TOP_AMPLITUDE * np.linspace(0, 1, sizes.bins + 1) ** _GRADING
        model = ChannelModel.without_memory(reports, *_snr_bins(link, reports.nodes, edges))
        if not link.correlation:
            return model
        # The next decision is N blocks later, and its report is then d blocks old.
        rho = link.correlation ** (link.harq_processes - link.csi_delay)
        variance = max((1 - rho**2) / 2, _LEAST_VARIANCE)
        power = ((edges[1:] + edges[:-1]) / 2)[:, None] ** 2
        above = np.cumsum(reports.weights[::-1])[::-1]
        report_edges = np.maximum(-np.log(above), 0)  # over the mean, as `power` is
        below = chndtr(report_edges / variance, 2, rho**2 * power / variance)
        next_given_bin = np.maximum(np.diff(below, append=1), 0)
        return model.with_memory(next_given_bin, sizes.channel_states)

    def models_for_acks(self, sizes: Sizes) -> tuple[ChannelModel, ChannelModel]:
        """Only for independent blocks, where no later report tells of this block."""
        model = self.model(sizes)
        return report_as_outcome(model.reports), model


def report_as_outcome(reports: Reports) -> ChannelModel:
    """Return the model in which the transmitter never learns more of a block than its report."""
    return ChannelModel.without_memory(reports, reports.nodes, np.eye(len(reports.nodes)))


def rayleigh_reports(link: Link, count: int) -> Reports:
    """Return cells near those that quantise log2(1 + report) with the least squared error."""
    mean = link.parts.channel.scale
    amplitude = np.linspace(0, _TOP_REPORT, 4096)
    slope = amplitude / (1 / mean + amplitude**2 + 0.02)  # of the capacity, up to a factor
    density = amplitude * np.exp(-(amplitude**2))
    cells_up_to = np.cumsum((density * slope**2) ** (1 / 3))  # Panter and Dite's rule
    edges = np.interp(np.arange(count) / count * cells_up_to[-1], cells_up_to, amplitude) ** 2
    edges[0] = 0

    probability_above = np.exp(-edges)
    power_above = (1 + edges) * np.exp(-edges)
    weights = -np.diff(probability_above, append=0)
    means_of_cells = mean * -np.diff(power_above, append=0) / weights
    return Reports(means_of_cells, weights)


def rayleigh_quantiles(link: Link, reports: Reports, count: int) -> Array:
    """Return `count` reports from each cell, which stand for equal parts of its probability."""
    parts = reports.weights.repeat(count) / count
    above = np.cumsum(parts[::-1])[::-1] - parts / 2
    return -link.parts.channel.scale * np.log(above)


def snr_bins_around(link: Link, reports: Array, count: int) -> tuple[Array, Array]:
    """Return bins of the SNR that suit each report: their edges and probabilities, a row each."""
    rho = report_correlation(link)
    centre = rho * np.sqrt(reports / link.parts.channel.scale)
    reach = _DEVIATIONS * np.sqrt((1 - rho**2) / 2)
    edges = np.linspace(np.maximum(centre - reach, 0), centre + reach, count + 1, axis=-1)
    return _snr_bins(link, reports, edges)


def _snr_bins(link: Link, reports: Array, amplitude_edges: Array) -> tuple[Array, Array]:
    """Return the edges as SNRs, and the probability of each bin with a row for each report."""
    mean = link.parts.channel.scale
    rho = report_correlation(link)
    reported = np.sqrt(reports / mean)[:, None]
    middle = (amplitude_edges[..., 1:] + amplitude_edges[..., :-1]) / 2
    width = np.diff(amplitude_edges)
    gauss_points = (middle - width / 12**0.5, middle + width / 12**0.5)
    law = width * sum(_rice_density(point, reported, rho) for point in gauss_points) + 1e-30
    return mean * amplitude_edges**2, law / law.sum(axis=1, keepdims=True)


def _rice_density(amplitude: Array, reported: Array, rho: float) -> Array:
    variance = (1 - rho**2) / 2
    centre = rho * reported
    bell = np.exp(-((amplitude - centre) ** 2) / (2 * variance))
    return amplitude / variance * bell * i0e(amplitude * centre / variance)
