"""The laws of any channel and any report, counted from a long sample.

The solver then treats the channel as if the latest forecast told all that the past can. That is
true only of Gauss-Markov fading, so what it finds is a planner's policy, and not the optimum.

A forecast has an SNR and a *spread*, which says how far off it may be. The SNR puts it in a column.
Within that column the spread puts it in one of a few equally likely classes, the surest first.
"""

import math
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.rates import nearest_index
from harq_gym.mdp.adaptation.csi import ChannelModel, Reports, report_as_outcome
from harq_gym.mdp.adaptation.sizes import Sizes

_FEWEST_IN_A_COLUMN = 400  # blocks. With fewer, the solver would plan on their luck.
_POOLED_BLOCKS = 10  # each cell's law gets so many blocks of its column's, in case it has no others
_MOST_CLASSES = 4
_MOST_CLASSES_IN_HINDSIGHT = 2
_RATIO_IN_A_CLASS = 1.4  # of its largest spread to its smallest, if there are enough classes
_LEAST_SPREAD = 0.02  # of the amplitude. The grids cannot tell smaller ones apart.
_FINE_CELLS = 512  # in which the density of forecasts is counted
# Beliefs are rounded to a grid. A plan that took a sharp hindsight at its word would cut shares too
# fine, and lose several times the packets that it expects.
_MARGIN_IN_HINDSIGHT_DB = 0.4


class Estimates(NamedTuple):
    """Linear SNRs, and the standard deviation of each one's amplitude, over that amplitude."""

    snr: Array
    spread: Array | None = None


class Cells(NamedTuple):
    """Columns of the SNR, each in classes of the spread. Cell = class x columns + column."""

    nodes: Array  # (columns,): the SNR that stands for each
    spread_edges: Array  # (columns, classes - 1)

    @classmethod
    def without_classes(cls, nodes: Array) -> "Cells":
        return cls(nodes, np.empty((len(nodes), 0)))

    @classmethod
    def of(cls, reports: Reports) -> "Cells":
        if reports.spread_edges is None:
            return cls.without_classes(reports.nodes)
        return cls(reports.nodes[: len(reports.spread_edges)], reports.spread_edges)

    @property
    def classes(self) -> int:
        return self.spread_edges.shape[1] + 1

    @property
    def size(self) -> int:
        return self.classes * len(self.nodes)

    def place(self, snr: Array, spread: Array | None = None) -> Array:
        """Return each estimate's cell, as a fraction between two of one class, by amplitude."""
        columns = len(self.nodes)
        column = np.interp(np.sqrt(snr), np.sqrt(self.nodes), np.arange(columns))
        if spread is None or self.classes == 1:
            return column
        edges = self.spread_edges[np.rint(column).astype(np.intp)]
        return column + columns * np.sum(spread[:, None] > edges, axis=1)

    def nearest(self, snr: Array, spread: Array | None = None) -> Array:
        return np.rint(self.place(snr, spread)).astype(np.intp)


class SampledLaws(NamedTuple):
    """A sample of blocks, with an entry in each field for each block.

    Attributes:
        forecast: What the policy decides by before the block.
        next_forecast: The same at its HARQ process's next turn. None to plan without memory.
        hindsight: The transmitter's estimate of `snr` at that next turn. None likewise.
    """

    snr: Array
    forecast: Estimates
    next_forecast: Estimates | None = None
    hindsight: Estimates | None = None

    def model(self, sizes: Sizes) -> ChannelModel:
        cells = _cells(self.forecast, sizes.reports, _MOST_CLASSES)
        return self._to_snr(cells, sizes)

    def models_for_acks(self, sizes: Sizes) -> tuple[ChannelModel, ChannelModel]:
        if self.hindsight is None:
            model = self.model(sizes)
            return report_as_outcome(model.reports), model
        noise_db = np.random.default_rng(0).normal(0, _MARGIN_IN_HINDSIGHT_DB, len(self.snr))
        hindsight = self.hindsight._replace(snr=self.hindsight.snr * 10 ** (noise_db / 10))
        cells = _cells(self.forecast, sizes.reports, _MOST_CLASSES)
        later = _cells(hindsight, sizes.reports, _MOST_CLASSES_IN_HINDSIGHT)
        to_snr = SampledLaws(self.snr, hindsight)._to_snr(later, sizes)
        outcome = later.nearest(*hindsight)
        nodes = to_snr.reports.nodes
        return self._model(cells, nodes, outcome, np.argsort(nodes), sizes), to_snr

    def _to_snr(self, cells: Cells, sizes: Sizes) -> ChannelModel:
        edges, bin_ = _bins(self.snr, sizes.bins)
        return self._model(cells, edges, bin_, np.arange(sizes.bins), sizes)

    def _model(
        self, cells: Cells, outcomes: Array, outcome: Array, ascending: Array, sizes: Sizes
    ) -> ChannelModel:
        """Count the laws, given each block's `outcome`, and the order of the outcomes by SNR."""
        cell = cells.nearest(*self.forecast)
        counts = _counts(cell, outcome, cells.size, len(ascending))
        of_column = counts.reshape(cells.classes, len(cells.nodes), -1).sum(axis=0)
        counts = counts + _POOLED_BLOCKS * np.tile(_law(of_column), (cells.classes, 1))
        weights = counts.sum(axis=1) / counts.sum()
        reports = Reports(np.tile(cells.nodes, cells.classes), weights, cells.spread_edges)
        model = ChannelModel.without_memory(reports, outcomes, _law(counts))
        if self.next_forecast is None:
            return model
        next_counts = _counts(outcome, cells.nearest(*self.next_forecast), *counts.T.shape)
        return model.with_memory(_law(next_counts), sizes.channel_states, ascending)


def _cells(estimates: Estimates, columns: int, most_classes: int) -> Cells:
    cells = Cells.without_classes(_nodes(estimates.snr, columns))
    if estimates.spread is None:
        return cells
    column = cells.nearest(estimates.snr)
    log_spread = np.log(np.maximum(estimates.spread, _LEAST_SPREAD))
    by_column = [log_spread[column == each] for each in range(len(cells.nodes))]
    deviations = np.concatenate([each - each.mean() for each in by_column])
    low, high = np.quantile(deviations, [0.05, 0.95])
    classes = np.clip(math.ceil((high - low) / math.log(_RATIO_IN_A_CLASS)), 1, most_classes)
    parts = np.arange(1, classes) / classes
    # An edge lies just above its quantile, so that rounding cannot part equal spreads.
    log_edges = np.array([np.quantile(each, parts) + 1e-3 for each in by_column])
    return cells._replace(spread_edges=np.exp(log_edges))


def _nodes(snr: Array, count: int) -> Array:
    """Return up to `count` nodes, which lie closer in capacity where the SNRs are denser.

    A node is the mean of its column's amplitudes, so the levels of a CQI become nodes themselves.
    """
    capacity = np.log2(1 + snr)
    fine = ((capacity - capacity.min()) / (np.ptp(capacity) + 1e-9) * _FINE_CELLS).astype(np.intp)
    columns_up_to = np.cumsum(np.bincount(fine) ** (1 / 3))  # Panter and Dite's rule
    column = (columns_up_to / columns_up_to[-1] * (count - 1e-9)).astype(np.intp)[fine]
    blocks = np.bincount(column)
    is_kept = blocks >= min(_FEWEST_IN_A_COLUMN, blocks.max())
    amplitudes = np.bincount(column, np.sqrt(snr))[is_kept] / blocks[is_kept]
    is_used = np.bincount(nearest_index(amplitudes, np.sqrt(snr)), minlength=len(amplitudes)) > 0
    return amplitudes[is_used] ** 2  # a neighbour may have emptied a column


def _bins(snr: Array, count: int) -> tuple[Array, Array]:
    """Return the edges of `count` bins, evenly spaced in capacity, and the bin of each SNR."""
    capacity = np.log2(1 + snr)
    edges = np.linspace(0, capacity.max() * (1 + 1e-9) + 1e-12, count + 1)
    return np.exp2(edges) - 1, (capacity / edges[1]).astype(np.intp)


def _counts(given: Array, found: Array, rows: int, columns: int) -> Array:
    """Return how often each value was `found`, with a row for each value `given`."""
    return np.bincount(given * columns + found, minlength=rows * columns).reshape(rows, columns)


def _law(counts: Array) -> Array:
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
