"""h and Q at real states, reports and shares, which need not lie on the model's grids."""

from collections.abc import Iterator

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import RateAction
from harq_gym.link.modes import DROP
from harq_gym.link.rates import nearest_index
from harq_gym.mdp.adaptation.csi import SnrBins
from harq_gym.mdp.adaptation.model import RateModel
from harq_gym.mdp.adaptation.packet import GONE, AmiChain, Moves
from harq_gym.mdp.adaptation.states import RatePoints

_BINS = 48
_POINTS_AT_ONCE = 512


class AmiModel(RateModel):
    """A model whose nodes are AMIs, so that a real state has a place among them."""

    chain: AmiChain

    def read(self, h: Array, points: RatePoints) -> Array:
        """Before the report arrives."""
        states, chain, (k1, I1, R1, k2, I2, R2) = self.states, self.chain, points.state
        layer, spread = states.layer_of[k1.astype(int), k2.astype(int)], []
        for k, ami, R in ((k1, I1, R1), (k2, I2, R2)):
            rate = nearest_index(chain.rates, R)
            targets, weights = self._moves(np.ones(len(k)), rate, ami / chain.steps[rate])
            spread.append(Moves(targets[:, :2] * (k > 0)[:, None], weights[:, :2]))
        head, next_ = spread
        rows = states.offsets[layer, None] + head.targets * states.shapes[layer, 1:]
        around = h[rows[..., None] + next_.targets[:, None]]
        return np.einsum("ne,nef,nf->n", head.weights, around, next_.weights)

    def values_of(self, action: RateAction, points: RatePoints, h: Array) -> Array:
        """Q = r + P h, for each point and its own action."""
        Q = np.empty(action.size)
        for layer, some in self._by_layer(points):
            Q[some] = self._values_in(layer, action.take(some), points.take(some), h)
        return Q

    def _by_layer(self, points: RatePoints) -> Iterator[tuple[int, Array]]:
        layers = self.states.layer_of[points.state.k1.astype(int), points.state.k2.astype(int)]
        for layer in np.unique(layers).tolist():
            rows = np.flatnonzero(layers == layer)
            for first in range(0, len(rows), _POINTS_AT_ONCE):
                yield layer, rows[first : first + _POINTS_AT_ONCE]

    def _values_in(self, layer: int, action: RateAction, points: RatePoints, h: Array) -> Array:
        chain, state, (k1, k2) = self.chain, points.state, self.states.counters[layer]
        action = action.as_sent(state.k1, state.k2)
        edges, law = SnrBins.around(self.link, points.report, _BINS)
        carried = chain.carried_at(edges)
        Q, moves = np.zeros(law.shape), []
        for k, ami, R, share in (
            (k1, state.I1, state.R1, action.p),
            (k2, state.I2, state.R2, 1 - action.p),
        ):
            rate = (nearest_index(chain.rates, R) if k else action.rate_index.clip(0))[:, None]
            sent = rate, ami[:, None], share[:, None], carried[:, :-1], carried[:, 1:]
            fails, place = chain.transmit(k, *sent)
            Q += chain.rates[rate] * (1 - fails)
            moves.append(self._moves(fails, rate, place))
        head, next_ = moves
        leaves = (action.mode == DROP) | (k1 + 1 == self.states.rounds)
        Q -= self.loss_penalty * leaves[:, None] * (1 - head.weights[..., -1])
        routes = self.states.routes(layer)[action.mode, ..., None]
        for x1, w1 in zip(head.targets.T, head.weights.T, strict=True):
            for x2, w2 in zip(next_.targets.T, next_.weights.T, strict=True):
                route = routes[:, int(x1[0, 0] == GONE), int(x2[0, 0] == GONE)]
                Q += (w1 * w2).T * h[route[:, 0] + x1.T * route[:, 1] + x2.T * route[:, 2]]
        return np.sum(law * Q, axis=1)

    def _moves(self, fails: Array, rate: Array, place: Array) -> Moves:
        return Moves.of(fails, rate * self.chain.per_rate, (place, self.chain.per_rate))
