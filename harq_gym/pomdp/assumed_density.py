"""One-bit feedback under link adaptation, by an assumed-density filter over each packet's AMI.

The transmitter does not see a pending packet's accumulated mutual information (AMI), and holds a
*belief* about it instead. That belief is taken to be a beta distribution. After a NACK it is
replaced by the beta distribution that has the true posterior's mean and variance. A grid of such
beliefs takes the place of the AMI's nodes in a packet's chain.

The posterior rests on the transmitter's best estimate of the block's SNR. If blocks are independent
that is the block's report. On a channel with memory, later reports tell of the block too.

What the other packet's ACK tells about the SNR is left out. So this model only proposes a policy,
and a count must say what that policy earns.
"""

import numpy as np
from scipy.special import betainc

from harq_gym._runtime import Array
from harq_gym.mdp.adaptation.csi import ChannelModel
from harq_gym.mdp.adaptation.packet import LAST_NEED, AmiChain, Moves, PacketChain

#: The range of a belief's *width*: its standard deviation, over the largest that its mean allows.
_NARROWEST = 0.04
_WIDEST = 0.62


class BeliefChain(PacketChain):
    """A packet's chain whose nodes are beliefs: (the mean's index) x `widths` + (the width's).

    Args:
        channel: Leads from a report to the later estimate of the block's SNR.
        amis: The packet's true chain, whose "reports" are those estimates.
        means: How many means the grid of beliefs has.
        widths: How many widths.
    """

    def __init__(self, channel: ChannelModel, amis: AmiChain, means: int, widths: int) -> None:
        super().__init__(amis.link, channel, amis.shares, means * widths)
        self.is_allowed = amis.is_allowed
        self.estimates = amis.channel.reports
        self._amis = amis
        self._means = means
        self._widths = widths
        # A beta distribution lives on 0 to 1, where 1 stands for this place among the AMI's nodes.
        self._top = amis.per_rate - 1 + LAST_NEED

        mean = ((np.arange(means) + 0.5) / means).repeat(widths)[:, None]
        width = np.tile(np.linspace(_NARROWEST, _WIDEST, widths), means)[:, None]
        concentration = 1 / width**2 - 1
        edges = np.r_[0, (np.arange(amis.per_rate - 1) + 0.5) / self._top, 1]
        below = betainc(mean * concentration, (1 - mean) * concentration, edges)
        self._beliefs = np.diff(below).astype(np.float32)  # (beliefs, nodes of the AMI)

    def _moments(self, rounds: int, *powers: int) -> Array:
        """Return the `AmiChain.moments` of each belief, by power, share, estimate and state."""
        moments = self._amis.moments(rounds, *powers)
        if not rounds:  # a new packet's AMI is known to be 0
            return moments
        by_belief = moments.reshape(-1, self._amis.per_rate) @ self._beliefs.T
        return by_belief.reshape(*moments.shape[:-1], -1)

    def _failures(self, rounds: int) -> Array:
        return self.law @ self._moments(rounds, 0)[0]

    def _moves(self, rounds: int) -> Moves:
        fails, first, second = self._moments(rounds, 0, 1, 2).astype(np.float64) + 1e-30
        mean = np.clip(first / fails / self._top, 1e-3, 1 - 1e-3)
        variance = np.maximum(second / fails / self._top**2 - mean**2, 0)
        width = np.sqrt(variance / (mean * (1 - mean)))
        place_of_mean = mean * self._means - 0.5
        place_of_width = (width - _NARROWEST) / (_WIDEST - _NARROWEST) * (self._widths - 1)
        first_state = self.rate_indices(rounds) * self.per_rate
        axes = (place_of_mean, self._means), (place_of_width, self._widths)
        return Moves.of(fails.clip(0, 1), first_state, *axes)

    def nearest(self, rounds: int) -> Array:
        """Return the state that a NACK leads to, by share, estimate and state."""
        targets, weights = self.moves(rounds)
        likeliest = weights[..., :-1].argmax(axis=-1, keepdims=True)  # the last target is GONE
        return np.take_along_axis(targets, likeliest, axis=-1)[..., 0]
