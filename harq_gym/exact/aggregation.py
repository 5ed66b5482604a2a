"""Policy iteration for a policy that cannot tell the states of a group apart.

Improvement picks each group's action by Q averaged over the group, weighted by how often the
present policy visits each state. That can overshoot, so the best policy met is kept: a good one,
not an optimum.
"""

import numpy as np
from scipy import sparse

from harq_gym._types import Array
from harq_gym.exact.bellman import Model
from harq_gym.exact.long_run import long_run, long_run_of
from harq_gym.exact.policy_iteration import Optimum, evaluate_policy
from harq_gym.exact.transitions import transitions

_MOST_ITERATIONS = 15
_PATIENCE = 3


def best_grouped_policy(model: Model, groups: Array, start: Optimum) -> Optimum:
    """`groups` labels each state, and no group spans two layers. `start` gives the first values."""
    states, (modes, shares), penalty = model.states, model.actions, model.states.link.loss_penalty

    def evaluated(policy: Array, iterations: int) -> Optimum:
        mode, p = modes[policy], shares[policy]
        moves = transitions(states, states.points, mode, p)
        gain, h = evaluate_policy(states, moves, penalty)
        return Optimum(states, mode, p, h, gain, long_run_of(states, moves), iterations)

    best = evaluated(np.zeros(states.size, np.intp), 1)
    nearest = start.states.index(start.states.locate(*states.link_state()))
    h = start.h[nearest]
    visits = long_run(states, start.mode[nearest], start.p[nearest]).distribution
    for iteration in range(1, _MOST_ITERATIONS + 1):
        # The tiny weight gives groups that are never visited a sensible action too.
        current = evaluated(_greedy(model, groups, visits + 1e-12, h), iteration)
        if current.gain > best.gain + 1e-6 * states.link.rate:
            best = current
        elif iteration - best.iterations >= _PATIENCE:
            break
        h, visits = current.h, current.long_run.distribution
    return best


def _greedy(model: Model, groups: Array, weights: Array, h: Array) -> Array:
    states = model.states
    policy = np.zeros(states.size, np.intp)
    for layer in range(1, len(states.counters)):
        span = states.span(layer)
        _, members = np.unique(groups[span], return_inverse=True)
        average = sparse.csr_array((weights[span], (members, np.arange(len(members)))))
        Q = model.action_values(layer, h, states.link.loss_penalty)
        policy[span] = (average @ Q.T).argmax(axis=1)[members]
    return policy
