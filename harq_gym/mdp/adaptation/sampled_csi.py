"""The laws of any channel and any report, counted from a long sample.

The solver then treats the channel as if the latest report told all that the past can. That is true
only of Gauss-Markov fading, so what it finds is a planner's policy, and not the optimum.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.rates import nearest_index
from harq_gym.mdp.adaptation.csi import ChannelModel, Reports, report_as_outcome
from harq_gym.mdp.adaptation.sizes import Sizes

_FEWEST_IN_A_CELL = 200  # blocks. With fewer, the solver would plan on their luck.


class SampledLaws(NamedTuple):
    """A sample of blocks. Each field has one linear SNR for each block.

    Attributes:
        report: What the policy decides by before the block.
        next_report: The same at its HARQ process's next turn. None if blocks are independent.
        hindsight: The transmitter's estimate of `snr` at that next turn. None likewise.
    """

    snr: Array
    report: Array
    next_report: Array | None = None
    hindsight: Array | None = None

    def with_error(self, deviation_db: float) -> "SampledLaws":
        """Return this sample with all that the transmitter knows of each block off by one error."""
        rng = np.random.default_rng(0)
        error = 10 ** (rng.normal(0, deviation_db, len(self.snr)) / 10)
        known = (None if field is None else field * error for field in self[1:])
        return SampledLaws(self.snr, *known)  # type: ignore[arg-type]

    def model(self, sizes: Sizes) -> ChannelModel:
        reports, cell = _cells(self.report, sizes.reports)
        edges, bin_ = _bins(self.snr, sizes.bins)
        model = ChannelModel.without_memory(reports, edges, _law(cell, bin_, sizes.bins))
        return self._with_memory(model, bin_, sizes)

    def models_for_acks(self, sizes: Sizes) -> tuple[ChannelModel, ChannelModel]:
        if self.hindsight is None:
            model = self.model(sizes)
            return report_as_outcome(model.reports), model
        reports, cell = _cells(self.report, sizes.reports)
        estimates, estimate = _cells(self.hindsight, sizes.reports)
        law = _law(cell, estimate, len(estimates.nodes))
        to_estimate = ChannelModel.without_memory(reports, estimates.nodes, law)
        to_snr = SampledLaws(self.snr, self.hindsight).model(sizes)
        return self._with_memory(to_estimate, estimate, sizes), to_snr

    def _with_memory(self, model: ChannelModel, outcome: Array, sizes: Sizes) -> ChannelModel:
        if self.next_report is None:
            return model
        reports, outcomes = model.law.shape
        next_cell = _nearest(model.reports.nodes, self.next_report)
        next_given_outcome = _law(outcome, next_cell, reports, outcomes)
        return model.with_memory(next_given_outcome, sizes.channel_states)


def _cells(reports: Array, count: int) -> tuple[Reports, Array]:
    """Return up to `count` cells, evenly spaced in capacity, and the cell of each report.

    A node is the mean of its cell's amplitudes, so the levels of a CQI become nodes themselves.
    """
    capacity = np.log2(1 + reports)
    cell = ((capacity - capacity.min()) / (np.ptp(capacity) + 1e-12) * count).astype(np.intp)
    blocks = np.bincount(cell)
    is_kept = blocks >= min(_FEWEST_IN_A_CELL, blocks.max())
    nodes = (np.bincount(cell, np.sqrt(reports))[is_kept] / blocks[is_kept]) ** 2
    nodes = nodes[np.unique(_nearest(nodes, reports))]  # a neighbour may have emptied a cell
    cell = _nearest(nodes, reports)
    return Reports(nodes, np.bincount(cell) / len(cell)), cell


def _nearest(nodes: Array, reports: Array) -> Array:
    """Nearest in amplitude, which is how a policy's table is read."""
    return nearest_index(np.sqrt(nodes), np.sqrt(reports))


def _bins(snr: Array, count: int) -> tuple[Array, Array]:
    """Return the edges of `count` bins, evenly spaced in capacity, and the bin of each SNR."""
    capacity = np.log2(1 + snr)
    edges = np.linspace(0, capacity.max() * (1 + 1e-9) + 1e-12, count + 1)
    return np.exp2(edges) - 1, (capacity / edges[1]).astype(np.intp)


def _law(given: Array, found: Array, columns: int, rows: int | None = None) -> Array:
    """Return the frequency of each value `found`, with a row for each value `given`."""
    rows = rows or given.max() + 1
    counts = np.bincount(given * columns + found, minlength=rows * columns).reshape(rows, columns)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
