"""Q-values with rates under Gauss-Markov fading, where a block's SNR is the next report.

The solver finds only what the pending packets are worth, D(s, c) = h(s, c) - h(idle, c), for a few
*channel states* c, each of which is a run of SNRs. No action changes the rest, u = h(idle, .), but
it is a part of Q. As a function of the report x, it solves

    u(x) + g = max over the rates of [r + P D](idle, x) + E[u(the block's SNR) | x],    u(0) = 0.

Both D and u are taken to be linear in the amplitude between their nodes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import HEAD_ALONE, RateAction
from harq_gym.link.records import State
from harq_gym.mdp.adaptation.csi import snr_bins_around
from harq_gym.mdp.adaptation.states import RatePoints
from harq_gym.mdp.adaptation.values import _BINS, AmiModel

_NODES = 400  # of u
_TOP_AMPLITUDE = 5.0  # over that of the mean SNR


class GaussMarkovModel(AmiModel):
    """The solver's `model`, with a `values_of` that takes its relative values `D` for h."""

    def __init__(self, model: AmiModel, D: Array) -> None:
        super().__init__(model.chain, model.states.counters)
        self._D = D
        top = _TOP_AMPLITUDE * np.sqrt(self.link.parts.channel.scale)
        self._amplitudes = np.linspace(0, top, _NODES)

    def values_of(self, action: RateAction, points: RatePoints, h: Array) -> Array:
        of_channel = np.interp(np.sqrt(points.report), self._amplitudes, self._expected_u)
        return super().values_of(action, points, h) + of_channel

    def _values_in(self, layer: int, action: RateAction, points: RatePoints, h: Array) -> Array:
        channel = self.chain.channel
        of_outcome = channel.reports.weights @ channel.law
        totals = np.bincount(channel.state_of, of_outcome * _middles(channel.outcomes))
        centres = totals / channel.state_weights

        edges, _ = snr_bins_around(self.link, points.report, _BINS)
        places = np.interp(_middles(edges), centres, np.arange(len(centres)))
        after: Any = _ValuesByBin(h.reshape(self.states.size, -1), places)
        return super()._values_in(layer, action, points, after)

    @cached_property
    def _expected_u(self) -> Array:
        """E[u(the block's SNR) | x], for the report x of each node."""
        reports = self._amplitudes**2
        edges, law = snr_bins_around(self.link, reports, _BINS)
        P = np.zeros((_NODES, _NODES))
        for node, weights in enumerate(np.eye(_NODES)):
            P[:, node] = np.sum(law * np.interp(_middles(edges), self._amplitudes, weights), axis=1)

        idle = State(*(field.repeat(_NODES) for field in self.states.link_state(0)))
        by_rate = []
        for index in range(len(self.chain.rates)):
            action = RateAction(*HEAD_ALONE, index).repeated(_NODES)
            by_rate.append(super().values_of(action, RatePoints(idle, reports), self._D))

        system = np.eye(_NODES) - P
        system[:, 0] = 1  # since u(0) = 0, its place can carry the gain
        u = np.linalg.solve(system, np.max(by_rate, axis=0))
        u[0] = 0
        return P @ u


@dataclass(frozen=True)
class _ValuesByBin:
    """D by state and channel state, and by point and bin the place among the channel states."""

    D: Array
    places: Array

    def __getitem__(self, successors: Array) -> Array:
        """Return the value of each successor, after a block whose SNR lay in that bin."""
        below = self.places.astype(np.intp)
        above = np.minimum(below + 1, self.D.shape[1] - 1)
        part = self.places - below
        return (1 - part) * self.D[successors, below] + part * self.D[successors, above]


def _middles(edges: Array) -> Array:
    """Return the middle of each bin of the SNR, as an amplitude."""
    return (np.sqrt(edges[..., 1:]) + np.sqrt(edges[..., :-1])) / 2
