"""Reports and SNRs on grids of the gain's amplitude, in which Rice's law is equally wide."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.channel import Reported
from harq_gym.link.parameters import Link

_TOP_AMPLITUDE = 4.4  # a Rayleigh amplitude passes it once in 250 million blocks
_TOP_REPORT = 3.4
_GRADING = 1.5  # cells narrow towards 0, where capacity is steep in the amplitude
_DEVIATIONS = 5.0


class Reports(NamedTuple):
    """Cells of the reported SNR."""

    nodes: Array  # the mean of each
    weights: Array
    mean: float

    def quantiles(self, count: int) -> Array:
        """So many reports in each cell, which stand for equal parts of it."""
        parts = self.weights.repeat(count) / count
        return -self.mean * np.log(np.cumsum(parts[::-1])[::-1] - parts / 2)

    @classmethod
    def on(cls, link: Link, count: int) -> "Reports":
        """Near the spacing that quantises log2(1 + report) with the least squared error."""
        mean, amplitude = link.parts.channel.scale, np.linspace(0, _TOP_REPORT, 4096)
        slope = amplitude / (1 / mean + amplitude**2 + 0.02)
        cells = np.cumsum((amplitude * np.exp(-(amplitude**2)) * slope**2) ** (1 / 3))
        edges = np.interp(np.arange(count) / count * cells[-1], cells, amplitude) ** 2
        edges[0] = 0
        above, power_above = np.exp(-edges), (1 + edges) * np.exp(-edges)
        weights = -np.diff(above, append=0)
        return cls(mean * -np.diff(power_above, append=0) / weights, weights, mean)


class SnrBins(NamedTuple):
    """Within a bin, what a whole block carries is taken to be uniform."""

    edges: Array  # linear SNRs, along the last axis
    law: Array  # the probability of each bin, with a row for each report

    @classmethod
    def shared(cls, link: Link, reports: Array, count: int) -> "SnrBins":
        """The same bins for all reports."""
        return cls._on(link, reports, _TOP_AMPLITUDE * np.linspace(0, 1, count + 1) ** _GRADING)

    @classmethod
    def around(cls, link: Link, reports: Array, count: int) -> "SnrBins":
        """A row of bins for each report, where its SNR can lie."""
        channel = _channel(link)
        centre = channel.rho * np.sqrt(reports / channel.scale)
        reach = _DEVIATIONS * np.sqrt((1 - channel.rho**2) / 2)
        edges = np.linspace(np.maximum(centre - reach, 0), centre + reach, count + 1, axis=-1)
        return cls._on(link, reports, edges)

    @classmethod
    def _on(cls, link: Link, reports: Array, edges: Array) -> "SnrBins":
        channel = _channel(link)
        reported = np.sqrt(reports / channel.scale)[:, None]
        middle, width = (edges[..., 1:] + edges[..., :-1]) / 2, np.diff(edges)
        gauss_points = middle - width / 12**0.5, middle + width / 12**0.5
        law = width * sum(channel.density(each, reported) for each in gauss_points) + 1e-30
        return cls(channel.scale * edges**2, law / law.sum(axis=1, keepdims=True))


def _channel(link: Link) -> Reported:
    assert isinstance(link.parts.channel, Reported)
    return link.parts.channel
