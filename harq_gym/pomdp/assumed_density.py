"""One-bit feedback under link adaptation, by an assumed-density filter over each packet's AMI.

The belief about a pending packet's AMI is taken to be a beta distribution. After a NACK it is
replaced by the one that has the true posterior's mean and variance. Such beliefs are the nodes of a
packet's chain, whose outcome of the channel is only the report. What the other packet's ACK tells
about the SNR is left out, so this model proposes a policy and does not score it.
"""

import numpy as np
from scipy.special import betainc

from harq_gym._runtime import Array
from harq_gym.mdp.adaptation.packet import LAST_NEED, AmiChain, Moves, PacketChain

# A belief's standard deviation, over the largest that its mean allows.
_NARROWEST, _WIDEST = 0.04, 0.62


class BeliefChain(PacketChain):
    """A node is (the mean's index) x `widths` + (the width's index)."""

    def __init__(self, amis: AmiChain, means: int, widths: int) -> None:
        super().__init__(amis.link, amis.reports, amis.shares, means * widths)
        self._amis, self._means, self._widths = amis, means, widths
        self.is_allowed = amis.is_allowed
        self.law = np.eye(len(amis.reports.weights), dtype=np.float32)
        self._top = (
            amis.per_rate - 1 + LAST_NEED
        )  # the place of the highest AMI that can be pending

        mean = ((np.arange(means) + 0.5) / means).repeat(widths)[:, None]
        size = 1 / np.tile(np.linspace(_NARROWEST, _WIDEST, widths), means)[:, None] ** 2 - 1
        edges = np.r_[0, (np.arange(amis.per_rate - 1) + 0.5) / self._top, 1]
        self._beliefs = np.diff(betainc(mean * size, (1 - mean) * size, edges)).astype(np.float32)

    def _moments(self, rounds: int, *powers: int) -> Array:
        moments = self._amis.moments(rounds, *powers)
        if not rounds:
            return moments
        by_belief = moments.reshape(-1, self._amis.per_rate) @ self._beliefs.T
        return by_belief.reshape(*moments.shape[:-1], -1)

    def _failures(self, rounds: int) -> Array:
        return self._moments(rounds, 0)[0]

    def _moves(self, rounds: int) -> Moves:
        fails, first, second = self._moments(rounds, 0, 1, 2).astype(np.float64) + 1e-30
        mean = np.clip(first / fails / self._top, 1e-3, 1 - 1e-3)
        variance = np.maximum(second / fails / self._top**2 - mean**2, 0)
        width = (np.sqrt(variance / (mean * (1 - mean))) - _NARROWEST) / (_WIDEST - _NARROWEST)
        places = (mean * self._means - 0.5, self._means), (width * (self._widths - 1), self._widths)
        return Moves.of(fails.clip(0, 1), self.rate_indices(rounds) * self.per_rate, *places)

    def nearest(self, rounds: int) -> Array:
        """The state that a NACK leads to, by share, report and state."""
        targets, weights = self.moves(rounds)
        likeliest = weights[..., :-1].argmax(axis=-1, keepdims=True)
        return np.take_along_axis(targets, likeliest, axis=-1)[..., 0]
