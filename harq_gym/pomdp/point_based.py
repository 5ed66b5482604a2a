"""Finding a good finite controller by point-based value iteration (Pineau et al., IJCAI 2003).

A conditional plan's value is linear in the belief: b . alpha. Each layer keeps a few beliefs that
the link really meets, each with the alpha vector of the best plan known for it. A backup improves a
plan by one block,

    alpha = r(., a) + sum over ACKs of M alpha',

with the best action a, and for each pair of ACKs the best alpha' of the next layer. Those choices
are a controller: a node per belief, an edge per pair of ACKs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import Action
from harq_gym.mdp.states import IDLE, Counters
from harq_gym.pomdp.controller import Controller, Node
from harq_gym.pomdp.model import Pomdp

_SWEEPS_PER_ROUND = 6
_STEP = 0.8  # damping, without which the plans of a link that runs in cycles never settle
_WALKERS = 48
_LEAST_BELIEF = (
    1e-7  # mixed into beliefs, so that ACKs that "cannot" come still lead to a sensible node
)


class AlphaVectors(NamedTuple):
    alphas: Array  # (plans, states)
    action: Array
    following: Array  # the next layer's plan by (plan, ack_head, ack_next)


class PointBasedSearch:
    """Args: `points` is the number of beliefs kept with one and with two packets pending."""

    def __init__(self, model: Pomdp, points: tuple[int, int]) -> None:
        self._model, self._points = model, points
        self._rng = np.random.default_rng(0)
        self._beliefs = {
            layer: np.full((1, len(rewards)), 1 / len(rewards), np.float32)
            for layer, rewards in model.rewards.items()
        }
        self._plans = {
            layer: AlphaVectors(
                np.zeros_like(beliefs), np.zeros(1, np.intp), np.zeros((1, 2, 2), np.intp)
            )
            for layer, beliefs in self._beliefs.items()
        }

    def improve(self, exploration: float) -> Controller:
        """One round, at beliefs met with this probability of trying a random action."""
        model = self._model
        self._choose_beliefs(exploration)
        # The beliefs stand for the whole round, so they are carried forward only once.
        ahead = {
            layer: [move.after(beliefs) for move in model.moves[layer]]
            for layer, beliefs in self._beliefs.items()
        }
        for _ in range(_SWEEPS_PER_ROUND):
            self._plans = {layer: self._back_up(layer, ahead[layer]) for layer in model.layers}
            gain = float(self._plans[IDLE].alphas[0, 0])
            for plans in self._plans.values():
                plans.alphas[:] -= gain
        return self._controller(self._plans)

    def actions_taken(self) -> Action:
        """A sample of what the present plans do while a packet is pending."""
        taken = [action for layer, _, action in self._walk(0.0) if layer != IDLE]
        return self._model.actions.take(np.array(taken, np.intp))

    def _back_up(self, layer: Counters, ahead: list[Array]) -> AlphaVectors:
        rewards, moves = self._model.rewards[layer], self._model.moves[layer]
        Q = self._beliefs[layer] @ rewards
        worths = [
            (self._plans[move.to].alphas @ after.reshape(-1, after.shape[2]).T).reshape(
                -1, *after.shape[:2]
            )
            for move, after in zip(moves, ahead, strict=True)
        ]  # each by (plan, action, belief)
        for move, worth in zip(moves, worths, strict=True):
            Q[:, move.actions] += worth.max(axis=0).T
        action = Q.argmax(axis=1)

        alphas, following = rewards.T[action], np.zeros((len(Q), 2, 2), np.intp)
        for a in np.unique(action).tolist():
            takers = np.flatnonzero(action == a)
            for move, worth in zip(moves, worths, strict=True):
                if 0 <= (within := a - move.actions.start) < move.count:
                    following[takers, *move.acks] = best = worth[:, within, takers].argmax(axis=0)
                    later = self._plans[move.to].alphas[best]
                    alphas[takers] += (move.by_action[within] @ later.T).T
        before = self._plans[layer].alphas
        before = before[(self._beliefs[layer] @ before.T).argmax(axis=1)]
        return AlphaVectors(before + _STEP * (alphas - before), action, following)

    def _choose_beliefs(self, exploration: float) -> None:
        met: dict[Counters, list[Array]] = {}
        for layer, belief, _ in self._walk(exploration):
            met.setdefault(layer, []).append(belief)
        for layer, beliefs in met.items():
            if layer != IDLE:
                chosen = _spread_out(np.array(beliefs), self._points[layer[1] > 0], self._rng)
                self._beliefs[layer] = chosen + np.float32(_LEAST_BELIEF / chosen.shape[1])

    def _walk(self, exploration: float) -> Iterator[tuple[Counters, Array, int]]:
        """The beliefs that walkers meet, and what they do: their best plan, unless they explore."""
        for _ in range(_WALKERS):
            layer, belief = IDLE, self._beliefs[IDLE][0]
            for _ in range(8 + 4 * self._model.link.max_rounds):
                action = self._pick(layer, belief, exploration)
                yield layer, belief, action
                layer, belief = self._step(layer, belief, action)

    def _pick(self, layer: Counters, belief: Array, exploration: float) -> int:
        if self._rng.random() < exploration:
            return int(self._rng.integers(self._model.rewards[layer].shape[1]))
        plans = self._plans[layer]
        return int(plans.action[(plans.alphas @ belief).argmax()])

    def _step(self, layer: Counters, belief: Array, action: int) -> tuple[Counters, Array]:
        # A first block that decodes teaches nothing, so a walker's fails if it can.
        left = 0.0 if layer == IDLE else self._rng.random()
        for move in self._model.moves[layer]:
            if 0 <= (within := action - move.actions.start) < move.count:
                after = belief @ move.by_action[within]
                left -= (mass := after.sum())
                if left < 0:
                    return move.to, after / mass
        return IDLE, self._beliefs[IDLE][0]

    def _controller(self, plans: dict[Counters, AlphaVectors]) -> Controller:
        def node(layer: Counters, index: int) -> Node:
            action, following = plans[layer].action[index], plans[layer].following[index]
            return Node(layer, self._model.actions.item(action), following.tobytes())

        def after(before: Node, layer: Counters, ack_head: int, ack_next: int) -> Node:
            following = np.frombuffer(before.memory, np.intp).reshape(2, 2)
            return node(layer, following[ack_head, ack_next])

        return Controller.explore(node(IDLE, 0), after, self._model.link.max_rounds)


def _spread_out(beliefs: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` of them, each drawn in proportion to its distance from those already drawn."""
    chosen: list[Array] = []
    distance = np.ones(len(beliefs))
    while len(chosen) < count and distance.max() > 1e-4:
        chosen.append(beliefs[rng.choice(len(beliefs), p=distance / distance.sum())])
        distance = np.minimum(distance, np.abs(beliefs - chosen[-1]).sum(axis=1) / 2)
    return np.array(chosen)
