"""Policy iteration for a problem: on one grid."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.mdp.general.chain import DISCOUNT, Chain
from harq_gym.mdp.general.lookup import Lookup
from harq_gym.mdp.general.model import GridModel
from harq_gym.mdp.general.search import Candidates
from harq_gym.mdp.policy_iteration import evaluate_policy, policy_iteration
from harq_gym.solvers.general.improving import Improvement, constant_table, greedy

_MOST_CONSTANTS = 200  # to try as starts
_SAME_GAIN = 1e-5  # of the reward's size


class Best(NamedTuple):
    """The best table on one model, with its chain, its gain and its relative values by node."""

    model: GridModel
    table: Lookup
    chain: Chain
    gain: float
    h: Array
    iterations: int


def improved(
    model: GridModel, tolerance: float, start: Lookup, observed: Array | None = None
) -> Best:
    """Run policy iteration for an agent that sees `observed`: by default what the problem shows."""
    observed = model.definition.observed if observed is None else observed
    improvement = Improvement(model, observed, tolerance)
    table = start
    iterations = 0
    while not improvement.is_done:
        found = policy_iteration(model, improvement.one_run(), table)
        table = found.action
        iterations += found.iterations
    return Best(model, table, model.transitions(table), found.gain, found.h, iterations)


def from_scratch(model: GridModel, tolerance: float) -> Best:
    """Return the optimum, or if part of the state is hidden the better of two local optima.

    One search starts from the best constant action, and the other from what the optimum would do.
    """
    definition = model.definition
    if definition.shows_state:
        return _informed(model, tolerance, definition.observed)
    rows = Candidates.of(definition.actions, model.resolution).rows()
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:_MOST_CONSTANTS]]
    constants = [constant_table(model, row) for row in rows]
    starts = [max(constants, key=lambda table: evaluate_policy(model, table).gain)]
    if len(definition.observed):
        informed = _informed(model, tolerance, np.arange(len(definition.state)))
        visits = informed.chain.by_node(informed.chain.distribution)
        starts.append(greedy(model, definition.observed, starts[0], informed.h, visits).table)
    return max((improved(model, tolerance, start) for start in starts), key=lambda best: best.gain)


def _informed(model: GridModel, tolerance: float, everything: Array) -> Best:
    """Return the optimum on the whole state. It starts from the best for one step alone."""
    nothing = np.zeros(model.grid.size)
    first = constant_table(model, model.definition.actions.start)
    myopic = greedy(model, everything, first, nothing, nothing).table
    return improved(model, tolerance, myopic, everything)


def refuse_if_the_start_matters(best: Best) -> None:
    """The best long-run mean must be the same from every state that can be reached."""
    chain = best.chain
    traps = chain.traps()
    # With the slight discount of `chain`, a difference in gain shows as a huge value.
    gains = [best.gain + (1 - DISCOUNT) * best.h[chain.nodes[rows]].mean() for rows in traps]
    least_change = _SAME_GAIN * chain.scale(best.model.loss_penalty)
    if max(gains) - min(gains) <= least_change:
        return
    gains = [gain if abs(gain) > least_change else 0 for gain in gains]
    poorest, richest = (
        best.model.grid.states(chain.nodes[traps[pick(gains)]]) for pick in (np.argmin, np.argmax)
    )
    names = best.model.definition.state.names
    differs = [
        (f"state.{name}", _span(poor), _span(rich))
        for name, poor, rich in zip(names, poorest.T, richest.T, strict=True)
        if _span(poor) != _span(rich)
    ]
    where_poor = " and ".join(f"{name} stays {poor}" for name, poor, _ in differs)
    where_rich = " and ".join(f"{name} stays {rich}" for name, _, rich in differs)
    raise InputError(
        f"the long-run mean depends on the start: it is {min(gains):.4g} once "
        f"{where_poor or 'in one cycle of states'}, and {max(gains):.4g} while "
        f"{where_rich or 'in another'}. Let step lead back from there, as a restart would"
    )


def _span(values: Array) -> str:
    if values.min() == values.max():
        return f"at {values[0]:g}"
    return f"from {values.min():g} to {values.max():g}"
