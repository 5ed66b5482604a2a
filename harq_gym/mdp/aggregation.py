"""Policy improvement under state aggregation: for a policy that cannot tell some states apart.

Each group's action is picked by Q averaged over the group, weighted by how often the present policy
visits each state. That can overshoot, so policy iteration is patient, and keeps the best
policy met: a good one, not an optimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym.link.action import Action
from harq_gym.mdp.model import Model
from harq_gym.mdp.policy_iteration import Evaluated, Optimum, policy_iteration

_PATIENCE = 3
_SETTLED = 1e-6  # of R


class Aggregation(NamedTuple):
    model: Model
    groups: Array  # a label for each state
    actions: Action  # on offer, with 1P first
    action_values: Callable[[int, Array], Array]  # from a layer and h, to Q by action and state

    def solve(self, *starts: Action) -> Optimum[Any]:
        least = _SETTLED * self.model.states.link.max_rate
        return policy_iteration(
            self.model, self._improve, *starts, settled=lambda _: least, patience=_PATIENCE
        )

    def greedy(self, visits: Array, h: Array) -> Action:
        states = self.model.states
        chosen = np.zeros(states.size, np.intp)
        for layer in range(1, len(states.counters)):
            span = states.span(layer)
            _, members = np.unique(self.groups[span], return_inverse=True)
            # The tiny weight gives groups that are never visited a sensible action too.
            average = sparse.csr_array((visits[span] + 1e-12, (members, np.arange(len(members)))))
            chosen[span] = (average @ self.action_values(layer, h).T).argmax(axis=1)[members]
        return self.actions.take(chosen)

    def _improve(self, current: Evaluated) -> Action:
        return self.greedy(current.chain.long_run().distribution, current.h)
