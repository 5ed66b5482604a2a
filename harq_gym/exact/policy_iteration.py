"""Average-reward policy iteration (Bertsekas, Dynamic Programming and Optimal Control, 7.4).

The optimal gain g and the relative values h satisfy Bellman's equation,

    g + h(s) = max over a of [ r(s, a) + sum over s' of P(s' | s, a) h(s') ],    h(idle) = 0.

From the all-1P policy, two steps alternate until the policy stands still: *evaluation* solves the
equation with the maximum replaced by the policy's action, and *improvement* takes the maximum.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.exact.bellman import Model
from harq_gym.exact.chain import DISCOUNT, relative_values
from harq_gym.exact.long_run import LongRun, long_run_of
from harq_gym.exact.states import States
from harq_gym.exact.transitions import Transitions, action_values_at, transitions
from harq_gym.link.modes import ONE_PACKET, is_joint

_MOST_ITERATIONS = 100
# Convergence is quadratic: after a step this small beside the gain's distance from 0 and from R,
# the next is a hundred times smaller still.
_SETTLED = 3e-3


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best policy on a grid: in each state its mode, its share p and its relative value."""

    states: States
    mode: Array
    p: Array
    h: Array
    gain: float
    long_run: LongRun
    iterations: int

    def values_on(self, states: States) -> Array:
        """The relative values, read off at the states of another grid."""
        return self.h[self.states.index(self.states.locate(*states.link_state()))]


class Choice(NamedTuple):
    """An action for each state, and its value Q."""

    mode: Array
    p: Array
    Q: Array

    def or_better(self, other: "Choice", margin: float = 0.0) -> "Choice":
        better = other.Q > self.Q + margin
        return Choice(*(np.where(better, new, old) for new, old in zip(other, self, strict=True)))


def evaluate_policy(states: States, moves: Transitions, penalty: float) -> tuple[float, Array]:
    """The gain and relative values of the policy that makes these `moves`."""
    return relative_values(moves.matrix, moves.rewards(states.link.rate, penalty), states.singles)


def improve_policy(model: Model, current: Choice, h: Array, penalty: float, zooms: int) -> Choice:
    """The greedy policy for h. A state keeps its action unless another is clearly better."""
    states, actions = model.states, model.actions
    modes, firsts = np.unique(actions.mode, return_index=True)
    runs = list(pairwise([*firsts, len(actions.mode)]))
    best = np.zeros((len(modes), states.size), np.intp)
    values = np.full(best.shape, -np.inf)
    for layer in range(1, len(states.counters)):
        Q, span = model.action_values(layer, h, penalty), states.span(layer)
        for row, (first, last) in enumerate(runs):  # each mode's best action
            best[row, span] = first + Q[first:last].argmax(axis=0)
            values[row, span] = Q[first:last].max(axis=0)

    tie = 1e-9 * states.link.rate + 1e-11 * np.abs(h).max()
    for mode, action, value in zip(modes, best, values, strict=True):
        choice = Choice(actions.mode[action], actions.p[action], value)
        if is_joint(mode) and zooms:
            choice = _zoom_in(states, choice, actions.p[actions.mode == mode], h, penalty, zooms)
        current = current.or_better(choice, tie)
    return current


def _zoom_in(
    states: States, choice: Choice, shares: Array, h: Array, penalty: float, zooms: int
) -> Choice:
    """Search between `shares` for a better p, halving the step each time."""
    shares = np.concatenate([[0], shares, [1]])
    ranks = np.arange(len(shares))
    for step in 0.5 ** np.arange(1, zooms + 1):
        rank = np.interp(choice.p, shares, ranks)
        for trial in (rank - step, rank + step):
            p = np.interp(trial, ranks, shares)
            Q = action_values_at(states, states.points, choice.mode, p, h, penalty)
            Q[: states.offsets[1]] = -np.inf  # with nothing pending there is no choice
            choice = choice.or_better(Choice(choice.mode, p, Q))
    return choice


def policy_iteration(
    model: Model, loss_penalty: float, start: Optimum | None = None, zooms: int = 0
) -> Optimum:
    """Solve `model`.

    Args:
        start: A solution on another grid, or with another penalty, whose values give a head start.
        zooms: If not 0, p is continuous, to 2^-zooms of the distance between the model's shares.
            The policy then never quite stands still, so iteration ends when the gain does.
    """
    states, gain = model.states, -np.inf
    policy = Choice(
        np.full(states.size, ONE_PACKET), np.ones(states.size), np.full(states.size, gain)
    )
    if start is not None:
        policy = improve_policy(model, policy, start.values_on(states), loss_penalty, zooms=0)

    changes = int(start is not None)
    while changes < _MOST_ITERATIONS:
        moves, previous_gain = transitions(states, states.points, policy.mode, policy.p), gain
        gain, h = evaluate_policy(states, moves, loss_penalty)
        if zooms and gain - previous_gain <= _SETTLED * min(abs(gain), states.link.rate - gain):
            break
        current = policy._replace(Q=gain + h)
        policy = improve_policy(model, current, DISCOUNT * h, loss_penalty, zooms)
        if np.array_equal(policy.Q, current.Q):
            break
        changes += 1
    else:
        raise RuntimeError(f"policy iteration did not settle in {_MOST_ITERATIONS} iterations")
    return Optimum(
        states, policy.mode, policy.p, h, gain, long_run_of(states, moves), max(changes, 1)
    )
