"""Upper bounds on what any one-bit policy earns, from telling the transmitter the AMIs late.

A transmitter that learns the hidden state d blocks late knows more than one that never does, and
its problem is an ordinary finite decision process. With M = P(s', ACKs | s, a):

    d = 1:  Q(s, a)        = r(s, a) + sum over ACKs of max over a' of M Q(., a')
    d = 2:  Q(s, a, o, a') = M r(., a') + sum over ACKs o' of max over a'' of M Q(., a', o', a'')

The first is the fast informed bound (Hauskrecht, JAIR 13, 2000). In the second, o is the ACKs that
a brought, and Q is weighted by their probability.

Both are solved by relative value iteration. The largest change of any value in one sweep bounds the
gain from above (Odoni, Operations Research 17, 1969), so stopping early only loosens the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.exact.one_bit.moves import IDLE, HiddenModel
from harq_gym.exact.states import Counters

Values = dict[Counters, Array]

_STEP = 0.9  # damping, without which the values of a link that fails in cycles never settle
_TOLERANCE = 1e-4  # of R
_FEWEST_SWEEPS = 6  # a start that is another bound's fixed point looks settled at first
_CHUNK_ENTRIES = 2**18  # a product this size is reduced while it is still in the cache


class Bound(NamedTuple):
    gain: float
    Q: Values


def informed_bound(model: HiddenModel) -> Bound:
    """The state is revealed one block late."""

    def sweep(Q: Values) -> tuple[Values, float]:
        new = {layer: model.rewards[layer].copy() for layer in model.layers}
        for layer in model.layers:
            for move in model.moves[layer]:
                best = (move.matrix @ Q[move.to]).max(axis=1)
                new[layer][:, move.actions] += best.reshape(move.count, -1).T
        return new, float(new[IDLE][0, 0])

    Q = {layer: np.zeros_like(model.rewards[layer]) for layer in model.layers}
    weights = {layer: np.ones((1, 1), np.float32) for layer in model.layers}
    return _iterate(model, sweep, Q, weights, most_sweeps=300)


def delayed_bound(model: HiddenModel) -> float:
    """The state is revealed two blocks late.

    Here Q[layer] has the axes (s, a', branch), where a branch is an action with one pair of ACKs.
    """
    actions = len(model.actions.mode)

    def by_branch(layer: Counters, product: Callable[[Counters, Array], Array]) -> Array:
        states = len(model.rewards[layer])
        parts = [
            product(move.to, move.matrix).reshape(move.count, states, -1).transpose(1, 2, 0)
            for move in model.moves[layer]
        ]
        return np.ascontiguousarray(np.concatenate(parts, axis=2))

    action_of_branch = {
        layer: np.vstack([np.eye(actions, dtype=np.float32)[move.actions] for move in moves])
        for layer, moves in model.moves.items()
    }

    def sweep(Q: Values) -> tuple[Values, float]:
        def backed_up(to: Counters, matrix: Array) -> Array:
            ahead, result = Q[to].reshape(len(Q[to]), -1), matrix @ model.rewards[to]
            possible, chunk = np.flatnonzero(matrix.sum(axis=1)), _CHUNK_ENTRIES // ahead.shape[1]
            for rows in np.array_split(possible, len(possible) // max(chunk, 32) + 1):
                products = (matrix[rows] @ ahead).reshape(len(rows), *Q[to].shape[1:])
                result[rows] += products.max(axis=1) @ action_of_branch[to]
            return result

        new = {layer: by_branch(layer, backed_up) for layer in model.layers}
        return new, float(model.rewards[IDLE][0, 0] + Q[IDLE].max())

    informed = informed_bound(model)
    Q = {layer: by_branch(layer, lambda to, M: M @ informed.Q[to]) for layer in model.layers}
    weights = {layer: by_branch(layer, lambda _, M: M.sum(axis=1)) for layer in model.layers}
    return min(informed.gain, _iterate(model, sweep, Q, weights, most_sweeps=24).gain)


def _iterate(
    model: HiddenModel,
    sweep: Callable[[Values], tuple[Values, float]],
    Q: Values,
    weights: Values,
    most_sweeps: int,
) -> Bound:
    """`sweep` gives the new Q and the new value of the idle state, whose old value is 0."""
    bound = np.inf
    for count in range(most_sweeps):
        new, gain = sweep(Q)
        highest = gain
        for layer in model.layers:
            change = new[layer] - Q[layer]
            per_block = np.divide(
                change, weights[layer], np.full_like(change, gain), where=weights[layer] > 0
            )
            highest = max(highest, float(per_block.max()))
            Q[layer] += _STEP * (change - gain * weights[layer])
        bound = min(bound, highest)
        if count >= _FEWEST_SWEEPS and highest - gain < _TOLERANCE * model.link.rate:
            break
    return Bound(bound, Q)
