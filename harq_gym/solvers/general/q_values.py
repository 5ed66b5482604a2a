"""The true Q-values of a problem. `solvers.q_values` defines them."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.general.evaluation import TOLERANCE
from harq_gym.mdp.general.model import GridModel
from harq_gym.protocol.spaces import Encoding, observations_of, values_in
from harq_gym.solvers.general.optimum import Best, improved, refuse_if_the_start_matters
from harq_gym.solvers.q_values import refuse_impossible

_ROUNDING = 1e-6  # of an entry of an observation, which has single precision


class ProblemQValues:
    """Does what `Solution.q_values` does, for a reward that is charged `penalty` times the cost.

    The solver knows the values of only those nodes that it reached from the start. If a row leads
    to any other, policy iteration goes on until that node has its value too.
    """

    def __init__(self, best: Best, penalty: float) -> None:
        self._found = best
        self._penalty = penalty

    @cached_property
    def _best(self) -> Best:
        """Under a limit on cost, the solver's table may be that of a neighbouring penalty."""
        found = self._found
        if found.model.loss_penalty == self._penalty:
            return found
        return improved(_apart(found).at_penalty(self._penalty), TOLERANCE, found.table)

    def __call__(self, observations: Array, actions: Any) -> Array:
        best = self._best
        definition = best.model.definition
        states = np.empty(observations.shape)
        states[:, definition.observed] = values_in(definition, observations)
        is_shown = np.abs(observations_of(definition, states) - observations) <= _ROUNDING
        refuse_impossible(observations, is_shown.all(axis=1), definition.observation_names)
        chosen = Encoding(definition.actions).decode(actions, (len(states),))

        model = _apart(best)
        is_known = model.work.is_reached.copy()
        Q = model.q_values(states, chosen, best.h)
        if np.any(model.work.is_reached & ~is_known):
            wider = improved(model, TOLERANCE, best.table)
            refuse_if_the_start_matters(wider)
            Q = model.q_values(states, chosen, np.where(is_known, best.h, wider.h))
        return Q - best.gain


def _apart(best: Best) -> GridModel:
    """Return a model with its own record of the nodes reached, which a call may add to."""
    model = copy(best.model)
    is_reached = np.zeros(model.grid.size, bool)
    is_reached[best.chain.nodes] = True
    model.work = model.work._replace(is_reached=is_reached)
    model._last = None
    return model
