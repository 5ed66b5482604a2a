"""Finding a good finite controller by point-based value iteration (Pineau et al., IJCAI 2003).

A plan's value is linear in the belief: b . alpha. Each layer keeps a few beliefs that the link
really meets, each with the alpha vector of the best plan known for it. A backup improves a plan by
one block,

    alpha = r(., a) + sum over ACKs of M alpha',

with the best action a, and for each pair of ACKs the best alpha' of the next layer. Those choices
are a controller: a node per belief, an edge per pair of ACKs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._types import Array
from harq_gym.exact.one_bit.controller import Controller, Node
from harq_gym.exact.one_bit.moves import IDLE, HiddenModel, Move
from harq_gym.exact.states import Counters

_SWEEPS_PER_ROUND = 6
_WALKERS = 48
_FLOOR = 1e-7  # mixed into beliefs, so that ACKs that "cannot" come still lead to a sensible node


class Plans(NamedTuple):
    alphas: Array  # (plans, states)
    action: Array
    following: Array  # the next layer's plan by (plan, ack_head, ack_next)


class PointBasedSearch:
    """Args: `points` is the number of beliefs kept with one and with two packets pending."""

    def __init__(self, model: HiddenModel, points: tuple[int, int]) -> None:
        self._model, self._points = model, points
        self._rng = np.random.default_rng(0)
        self._beliefs = {
            layer: np.full((1, len(rewards)), 1 / len(rewards), np.float32)
            for layer, rewards in model.rewards.items()
        }
        self._alphas = {layer: np.zeros_like(beliefs) for layer, beliefs in self._beliefs.items()}
        self._forward = {
            id(move.matrix): _forward_matrix(move)
            for moves in model.moves.values()
            for move in moves
        }

    def controllers(self, exploration: list[float]) -> Iterator[Controller]:
        """One round, and one controller, for each chance of trying a random action."""
        for chance in exploration:
            self._choose_beliefs(chance)
            for _ in range(_SWEEPS_PER_ROUND):
                plans = {layer: self._back_up(layer) for layer in self._model.layers}
                gain = plans[IDLE].alphas[0, 0]
                self._alphas = {layer: plan.alphas - gain for layer, plan in plans.items()}
            yield self._controller(plans)

    def _next_beliefs(self, beliefs: Array, move: Move) -> Array:
        """b M, not normalised, of shape (beliefs, actions, states)."""
        forward = self._forward[id(move.matrix)]
        return (beliefs @ forward).reshape(len(beliefs), move.count, -1)

    def _look_ahead(self, layer: Counters, beliefs: Array) -> tuple[Array, Array]:
        """The value of each action for each belief, and the plans to follow it with."""
        Q = beliefs @ self._model.rewards[layer]
        following = np.zeros((*Q.shape, 2, 2), np.intp)
        for move in self._model.moves[layer]:
            alphas = self._alphas[move.to]
            if move.to[1]:  # carrying the plans back is cheaper than carrying beliefs forward
                carried = (move.matrix @ alphas.T).reshape(move.count, beliefs.shape[1], -1)
                values = (beliefs @ carried).transpose(1, 0, 2)
            else:
                values = self._next_beliefs(beliefs, move) @ alphas.T
            Q[:, move.actions] += values.max(axis=2)
            following[:, move.actions, *move.acks] = values.argmax(axis=2)
        return Q, following

    def _back_up(self, layer: Counters) -> Plans:
        Q, following = self._look_ahead(layer, self._beliefs[layer])
        action = Q.argmax(axis=1)
        following = following[np.arange(len(Q)), action]
        alphas = self._model.rewards[layer].T[action]
        for move in self._model.moves[layer]:
            for a in set(action.tolist()).intersection(
                range(move.actions.start, move.actions.stop)
            ):
                ahead = self._alphas[move.to][following[action == a, *move.acks]]
                alphas[action == a] += (move.under(a) @ ahead.T).T
        return Plans(alphas, action, following)

    def _choose_beliefs(self, exploration: float) -> None:
        met = self._walk(exploration)
        for layer, beliefs in met.items():
            if layer != IDLE:
                chosen = _spread_out(np.array(beliefs), self._points[layer[1] > 0], self._rng)
                self._beliefs[layer] = chosen + np.float32(_FLOOR / chosen.shape[1])

    def _walk(self, exploration: float) -> dict[Counters, list[Array]]:
        """The beliefs that walkers meet, acting greedily but for their chance of exploring."""
        met: dict[Counters, list[Array]] = {}
        start = self._beliefs[IDLE][0]
        walkers = [(IDLE, start)] * _WALKERS
        for _ in range(8 + 4 * self._model.link.max_rounds):
            moved = []
            for layer in sorted({layer for layer, _ in walkers}):
                beliefs = np.array([belief for at, belief in walkers if at == layer])
                met.setdefault(layer, []).extend(beliefs)
                Q, _ = self._look_ahead(layer, beliefs)
                for belief, values in zip(beliefs, Q, strict=True):
                    moved.append(self._step(layer, belief, self._pick(values, exploration)))
            walkers = moved
        return met

    def _pick(self, values: Array, exploration: float) -> int:
        if self._rng.random() < exploration:
            return int(self._rng.integers(len(values)))
        return int(values.argmax())

    def _step(self, layer: Counters, belief: Array, action: int) -> tuple[Counters, Array]:
        luck = self._rng.random()
        for move in self._model.moves[layer]:
            if move.actions.start <= action < move.actions.stop:
                after = belief @ move.under(action)
                luck -= after.sum()
                if luck < 0:
                    return move.to, after / after.sum()
        return IDLE, self._beliefs[IDLE][0]

    def _controller(self, plans: dict[Counters, Plans]) -> Controller:
        def node(layer: Counters, index: int) -> Node:
            action, following = plans[layer].action[index], plans[layer].following[index]
            mode, p = (column[action].item() for column in self._model.actions)
            return Node(layer, mode, p, following.tobytes())

        def after(before: Node, layer: Counters, ack_head: int, ack_next: int) -> Node:
            following = np.frombuffer(before.memory, np.intp).reshape(2, 2)
            return node(layer, following[ack_head, ack_next])

        return Controller.explore(node(IDLE, 0), after, self._model.link.max_rounds)


def _forward_matrix(move: Move) -> Array | None:
    if sparse.issparse(move.matrix):
        return None
    by_action = move.matrix.reshape(move.count, -1, move.matrix.shape[1])
    return by_action.transpose(1, 0, 2).reshape(by_action.shape[1], -1)


def _spread_out(beliefs: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` of them, each drawn in proportion to its distance from those already drawn."""
    chosen: list[Array] = []
    distance = np.ones(len(beliefs))
    while len(chosen) < count and distance.max() > 1e-4:
        chosen.append(beliefs[rng.choice(len(beliefs), p=distance / distance.sum())])
        distance = np.minimum(distance, np.abs(beliefs - chosen[-1]).sum(axis=1) / 2)
    return np.array(chosen)
