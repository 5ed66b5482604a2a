"""Finding a good finite controller by point-based value iteration (Pineau et al., IJCAI 2003).

A conditional plan says which action to take in this block, and which plan to follow after each pair
of acknowledgements (ACKs). Its alpha vector holds its value in each hidden state, so its value at a
belief b is the dot product b . alpha.

Each layer of the model keeps a few beliefs that the link really meets. With each belief it keeps
the alpha vector of the best plan known for that belief. A backup extends the plans by one block:

    alpha = r(., a) + sum over ACKs of M alpha'.

Here r is the reward, and M holds P(s', ACKs | s, a). The backup picks the action a that is best at
the belief, and for each pair of ACKs the best alpha' of the layer to which they lead. Those choices
form a controller, with a node for each belief and an edge for each pair of ACKs.

Values are in bits per channel use, and are relative to the value of the idle state.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import Action
from harq_gym.mdp.states import IDLE, Counters
from harq_gym.pomdp.controller import Controller, Node
from harq_gym.pomdp.model import Move, Pomdp

_SWEEPS_PER_ROUND = 6
# A backup moves an alpha vector only this part of the way. Without such damping, the plans of a
# link that runs in cycles never settle.
_STEP = 0.8
_WALKERS = 48
# Each walker sends _WALK_BLOCKS + _WALK_BLOCKS_PER_ROUND * K blocks, if a packet may use K rounds.
_WALK_BLOCKS = 8
_WALK_BLOCKS_PER_ROUND = 4
# This much probability is spread evenly over each belief. ACKs that the belief rules out then
# still lead to a sensible node.
_LEAST_BELIEF = 1e-7
_SAME_BELIEF = 1e-4  # beliefs within this total variation distance count as one


class AlphaVectors(NamedTuple):
    """The plans of one layer, one for each of its beliefs.

    Attributes:
        alphas: The value of each plan in each hidden state, of shape (plans, states).
        action: The number of each plan's first action.
        following: The number of the plan to follow in the next layer, by (plan, ack_head,
            ack_next).
    """

    alphas: Array
    action: Array
    following: Array


class PointBasedSearch:
    """A search whose plans get better with each call of `improve`.

    Args:
        model: The link's rewards and transitions.
        points: The number of beliefs to keep in each layer that has one packet pending, and the
            number in each layer that has two.
    """

    def __init__(self, model: Pomdp, points: tuple[int, int]) -> None:
        self._model = model
        self._points = points
        self._rng = np.random.default_rng(0)
        # Each layer starts with one uniform belief, and one plan of value 0.
        self._beliefs: dict[Counters, Array] = {}  # each of shape (beliefs, states)
        self._plans: dict[Counters, AlphaVectors] = {}
        for layer, rewards in model.rewards.items():
            states = len(rewards)
            self._beliefs[layer] = np.full((1, states), 1 / states, np.float32)
            self._plans[layer] = AlphaVectors(
                alphas=np.zeros((1, states), np.float32),
                action=np.zeros(1, np.intp),
                following=np.zeros((1, 2, 2), np.intp),
            )

    def improve(self, exploration: float) -> Controller:
        """Choose new beliefs, back up the plans at them, and return the plans as a controller.

        Args:
            exploration: The probability of a random action on the walks that collect the beliefs.
        """
        model = self._model
        self._choose_beliefs(exploration)
        # The beliefs are the same in every sweep, so b M is computed only once.
        ahead = {
            layer: [move.after(beliefs) for move in model.moves[layer]]
            for layer, beliefs in self._beliefs.items()
        }
        for _ in range(_SWEEPS_PER_ROUND):
            self._plans = {layer: self._back_up(layer, ahead[layer]) for layer in model.layers}
            # As in relative value iteration, the idle state's value is put back to 0.
            gain = float(self._plans[IDLE].alphas[0, 0])
            for plans in self._plans.values():
                plans.alphas[:] -= gain
        return self._controller()

    def actions_taken(self) -> Action:
        """Return a sample of the actions that the present plans take while a packet is pending."""
        taken = [action for layer, _, action in self._walk(exploration=0.0) if layer != IDLE]
        return self._model.actions.take(np.array(taken, np.intp))

    def _back_up(self, layer: Counters, ahead: list[Array]) -> AlphaVectors:
        """Return a new plan for each of the layer's beliefs. `ahead` holds b M for each move."""
        moves = self._model.moves[layer]
        plan_values = [
            self._plan_values(move, after) for move, after in zip(moves, ahead, strict=True)
        ]
        action = self._best_actions(layer, plan_values)
        alphas, following = self._extended_plans(layer, action, plan_values)
        return AlphaVectors(self._damped(layer, alphas), action, following)

    def _plan_values(self, move: Move, after: Array) -> Array:
        """Return (b M) . alpha' for each plan of the layer to which `move` leads.

        `after` holds b M. The result has the shape (plans, actions, beliefs).
        """
        actions, beliefs, states = after.shape
        values = self._plans[move.to].alphas @ after.reshape(-1, states).T
        return values.reshape(-1, actions, beliefs)

    def _best_actions(self, layer: Counters, plan_values: list[Array]) -> Array:
        """Return the number of the best action at each of the layer's beliefs.

        The best action a at the belief b maximises

            Q(b, a) = b . r(., a) + sum over ACKs of max over alpha' of (b M) . alpha'.
        """
        Q = self._beliefs[layer] @ self._model.rewards[layer]
        for move, values in zip(self._model.moves[layer], plan_values, strict=True):
            Q[:, move.actions] += values.max(axis=0).T
        return Q.argmax(axis=1)

    def _extended_plans(
        self, layer: Counters, action: Array, plan_values: list[Array]
    ) -> tuple[Array, Array]:
        """Return `alphas` and `following` of the plans that take `action` and then do the best."""
        alphas = self._model.rewards[layer].T[action]
        following = np.zeros((len(action), 2, 2), np.intp)
        for a in np.unique(action).tolist():
            takers = np.flatnonzero(action == a)  # the beliefs at which this action is the best
            for move, values in zip(self._model.moves[layer], plan_values, strict=True):
                index_in_move = a - move.actions.start
                if 0 <= index_in_move < move.count:
                    best_plans = values[:, index_in_move, takers].argmax(axis=0)
                    following[takers, *move.acks] = best_plans
                    next_alphas = self._plans[move.to].alphas[best_plans]
                    M = move.by_action[index_in_move]
                    alphas[takers] += (M @ next_alphas.T).T
        return alphas, following

    def _damped(self, layer: Counters, alphas: Array) -> Array:
        """Move the best old alpha vector of each belief part of the way to its new one."""
        old_alphas = self._plans[layer].alphas
        best_old_plans = (self._beliefs[layer] @ old_alphas.T).argmax(axis=1)
        before = old_alphas[best_old_plans]
        return before + _STEP * (alphas - before)

    def _choose_beliefs(self, exploration: float) -> None:
        """Replace each layer's beliefs by a varied few of those that the walkers meet there."""
        met: dict[Counters, list[Array]] = {}
        for layer, belief, _ in self._walk(exploration):
            met.setdefault(layer, []).append(belief)

        count_alone, count_paired = self._points
        for layer, beliefs in met.items():
            if layer != IDLE:
                count = count_paired if layer[1] > 0 else count_alone
                chosen = _spread_out(np.array(beliefs), count, self._rng)
                states = chosen.shape[1]
                self._beliefs[layer] = chosen + np.float32(_LEAST_BELIEF / states)

    def _walk(self, exploration: float) -> Iterator[tuple[Counters, Array, int]]:
        """Simulate walkers that start idle. Yield the layer, belief and action of each block."""
        blocks = _WALK_BLOCKS + _WALK_BLOCKS_PER_ROUND * self._model.link.max_rounds
        for _ in range(_WALKERS):
            layer = IDLE
            belief = self._beliefs[IDLE][0]
            for _ in range(blocks):
                action = self._pick(layer, belief, exploration)
                yield layer, belief, action
                layer, belief = self._step(layer, belief, action)

    def _pick(self, layer: Counters, belief: Array, exploration: float) -> int:
        """Return a random action with probability `exploration`, and else the best plan's."""
        if self._rng.random() < exploration:
            actions = self._model.rewards[layer].shape[1]
            return int(self._rng.integers(actions))
        plans = self._plans[layer]
        best_plan = (plans.alphas @ belief).argmax()
        return int(plans.action[best_plan])

    def _step(self, layer: Counters, belief: Array, action: int) -> tuple[Counters, Array]:
        """Draw the ACKs of one block, and return the layer and the belief to which they lead.

        The probability of each move is taken off one uniform draw, and the move that takes it
        below 0 is the one that happens. If none does, the link falls idle.
        """
        # A first block that decodes teaches nothing, so a walker's first block fails if it can.
        draw = 0.0 if layer == IDLE else self._rng.random()
        for move in self._model.moves[layer]:
            index_in_move = action - move.actions.start
            if 0 <= index_in_move < move.count:
                after = belief @ move.by_action[index_in_move]
                probability = after.sum()
                draw -= probability
                if draw < 0:
                    return move.to, after / probability
        return IDLE, self._beliefs[IDLE][0]

    def _controller(self) -> Controller:
        """Return the controller of the plans that can be reached from the idle state.

        A node's memory is its plan's table `following`, as bytes so that it can be hashed. Plans
        with the same action and the same table thus become one node.
        """

        def node(layer: Counters, plan: int) -> Node:
            plans = self._plans[layer]
            action = self._model.actions.item(plans.action[plan])
            return Node(layer, action, memory=plans.following[plan].tobytes())

        def after(before: Node, layer: Counters, ack_head: int, ack_next: int) -> Node:
            following = np.frombuffer(before.memory, np.intp).reshape(2, 2)
            return node(layer, following[ack_head, ack_next])

        return Controller.explore(node(IDLE, 0), after, self._model.link.max_rounds)


def _spread_out(beliefs: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw up to `count` rows of `beliefs` that lie far apart.

    Each row's probability is proportional to its distance from the nearest row already drawn. The
    distance is the total variation, sum(|b - b'|) / 2.
    """
    chosen: list[Array] = []
    distance = np.ones(len(beliefs))
    while len(chosen) < count and distance.max() > _SAME_BELIEF:
        drawn = beliefs[rng.choice(len(beliefs), p=distance / distance.sum())]
        chosen.append(drawn)
        distance_to_drawn = np.abs(beliefs - drawn).sum(axis=1) / 2
        distance = np.minimum(distance, distance_to_drawn)
    return np.array(chosen)
