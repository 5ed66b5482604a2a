"""h and Q at real states, reports and shares, which need not lie on the model's grids.

Regret is measured with these. They are for independent blocks, where h has one channel state.
"""

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import RateAction
from harq_gym.link.block import delivered_bits
from harq_gym.link.modes import is_heads_last_block
from harq_gym.link.rates import nearest_index
from harq_gym.mdp.adaptation.csi import snr_bins_around
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.packet import GONE, AmiChain, Moves
from harq_gym.mdp.adaptation.states import BASE, PER_HEAD, PER_NEXT, RatePoints

_BINS = 48
_POINTS_AT_ONCE = 512


class AmiModel(RateModel):
    """A model whose nodes are AMIs, so that a real state has a place among them."""

    chain: AmiChain

    def read(self, h: Array, points: RatePoints) -> Array:
        """Return h at each point, before its report arrives, by interpolating between nodes."""
        state = points.state
        layer = self._layer_of(points)
        head = self._nodes_around(state.k1, state.I1, state.R1)
        next_ = self._nodes_around(state.k2, state.I2, state.R2)
        rows = self.states.offsets[layer, None] + head.targets * self.states.shapes[layer, 1:]
        corners = h[rows[:, :, None] + next_.targets[:, None, :]]
        return np.einsum("ni,nij,nj->n", head.weights, corners, next_.weights)

    def values_of(self, action: RateAction, points: RatePoints, h: Array) -> Array:
        """Return Q = r + P h, for each point and its own action."""
        Q = np.empty(action.size)
        layers = self._layer_of(points)
        for layer in np.unique(layers).tolist():
            rows = np.flatnonzero(layers == layer)
            for first in range(0, len(rows), _POINTS_AT_ONCE):
                some = rows[first : first + _POINTS_AT_ONCE]
                Q[some] = self._values_in(layer, action.take(some), points.take(some), h)
        return Q

    def _layer_of(self, points: RatePoints) -> Array:
        return self.states.layer_of[points.state.k1.astype(int), points.state.k2.astype(int)]

    def _nodes_around(self, rounds: Array, ami: Array, rate: Array) -> Moves:
        """Return the two states on either side of each packet, and their weights."""
        rate_index = nearest_index(self.chain.rates, rate)
        around = self._moves(np.ones(len(ami)), rate_index, ami / self.chain.steps[rate_index])
        is_pending = (rounds > 0)[:, None]
        return Moves(around.targets[:, :2] * is_pending, around.weights[:, :2])

    def _values_in(self, layer: int, action: RateAction, points: RatePoints, h: Array) -> Array:
        """Work out Q for each point and bin of its SNR, and then average over the bins."""
        state = points.state
        k1, k2 = self.states.counters[layer]
        action = action.as_sent(state.k1, state.k2)
        edges, law = snr_bins_around(self.link, points.report, _BINS)
        carried = self.chain.carried_at(edges)
        R1, head_fails, head = self._sent(k1, state.I1, state.R1, action, action.p, carried)
        R2, next_fails, next_ = self._sent(k2, state.I2, state.R2, action, 1 - action.p, carried)

        lost = head_fails * is_heads_last_block(k1, action.mode[:, None], self.states.rounds)
        Q = delivered_bits(R1, R2, 1 - head_fails, 1 - next_fails) - self.loss_penalty * lost
        routes = self.states.routes(layer)[action.mode]
        for i, j in np.ndindex(head.targets.shape[-1], next_.targets.shape[-1]):
            t1 = head.targets[..., i]
            t2 = next_.targets[..., j]
            route = routes[:, int(t1[0, 0] == GONE), int(t2[0, 0] == GONE), :, None]
            successor = route[:, BASE] + t1 * route[:, PER_HEAD] + t2 * route[:, PER_NEXT]
            Q += head.weights[..., i] * next_.weights[..., j] * h[successor]
        return np.sum(law * Q, axis=1)

    def _sent(
        self, rounds: int, ami: Array, rate: Array, action: RateAction, share: Array, carried: Array
    ) -> tuple[Array, Array, Moves]:
        """Return one packet's rate, its probability of failing and its moves, by point and bin."""
        rate_index = nearest_index(self.chain.rates, rate) if rounds else action.rate_index.clip(0)
        rate_index = rate_index[:, None]
        fails, place = self.chain.transmit(
            rate_index, ami[:, None], share[:, None], carried[:, :-1], carried[:, 1:]
        )
        return self.chain.rates[rate_index], fails, self._moves(fails, rate_index, place)

    def _moves(self, fails: Array, rate_index: Array, place: Array) -> Moves:
        return Moves.of(fails, rate_index * self.chain.per_rate, (place, self.chain.per_rate))
