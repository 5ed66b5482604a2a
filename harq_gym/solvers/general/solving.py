"""`solve` for a problem: the result of a `Search`, checked against a count, as a `Solution`."""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import InputError, Progress
from harq_gym.mdp.general.chain import REWARD
from harq_gym.mdp.general.evaluation import checked_by_a_count
from harq_gym.mdp.general.model import GridModel
from harq_gym.mdp.policy_evaluation import SIMULATED, SOLVED
from harq_gym.protocol.baselines import Restricted
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.figures import Figures
from harq_gym.solvers.general.cost_limit import OutOfReach
from harq_gym.solvers.general.optimum import from_scratch, refuse_if_the_start_matters
from harq_gym.solvers.general.policy import LookupPolicy, LookupWithMemory, rule_of
from harq_gym.solvers.general.q_values import ProblemQValues
from harq_gym.solvers.general.search import OPTIMAL_WITHIN, ROUGH, Scored, Search
from harq_gym.solvers.solution import OPTIMUM, Bound, Kind, Solution

BEST_ON_THE_OBSERVATION = Kind(
    "best found",
    "the best policy found on the observation alone",
    "Part of the state is hidden. The best found remembers at most the last observation, so a "
    "longer memory may earn more. The upper bound is the optimum with the whole state shown.",
    is_bracket=True,
)

_NO_RESTRICTION = Restricted(observed=None)
_NEAR = 0.2  # of the reward's size. A baseline may gain so much from finer grids and a memory.


class _Found(NamedTuple):
    """The best policy found, the penalty on cost that led to it, and the grid's own optimum."""

    scored: Scored
    penalty: float
    bound: Bound
    remembers: bool = False

    def policy_for(self, definition: Definition) -> LookupPolicy | LookupWithMemory:
        kind = LookupWithMemory if self.remembers else LookupPolicy
        return kind(definition, self.scored.tables)

    def figures_for(self, definition: Definition) -> Figures:
        means = self.scored.means
        return Figures.of(definition, means.values, means.errors, self.penalty)


class SolvedBaseline(NamedTuple):
    """Its policy acts in the whole problem's environments."""

    policy: LookupPolicy | LookupWithMemory
    figures: Figures


def solve_problem(definition: Definition, tolerance: float | None = None) -> Solution:
    """Return the best policy on what the agent observes, within the definition's limit."""
    with Progress("solving the problem"):
        found = _found_under(_NO_RESTRICTION, definition, tolerance)
        if not definition.shows_state:
            found = _unless_a_baseline_is_better(found, definition, tolerance)
    _, means, best = found.scored
    policy = found.policy_for(definition)
    figures = found.figures_for(definition)
    error = figures.errors["reward"]
    if definition.shows_state:
        error = max(error, abs(found.bound.value - means.reward) + found.bound.error)
    if tolerance is not None and error > tolerance:
        raise InputError(
            f"tolerance={tolerance:g} is out of reach: on this problem the solver reached an "
            f"error of {error:.2g}. Ask for more than that, or leave tolerance out"
        )

    def bound() -> Bound:
        informed = found.bound
        if not definition.shows_state:
            with Progress("solving the problem with its whole state shown"):
                everything = np.arange(len(definition.state))
                informed = _found(definition.seeing(everything), None).bound
        value = max(informed.value, means.reward)
        return Bound(value, max(informed.error, means.reward + error - value))

    solution = Solution(
        definition, policy, figures, best.iterations,
        lambda: error, bound,
        kind=OPTIMUM if definition.shows_state else BEST_ON_THE_OBSERVATION,
        method=SOLVED if means.is_confirmed else SIMULATED,
        _optimal_within=OPTIMAL_WITHIN * means.scale,
        _find_q_values=ProblemQValues(best, found.penalty),
    )  # fmt: skip
    if definition.shows_state:
        chain = best.chain
        solution._tables = {
            "states": best.model.grid.states(chain.nodes),
            "values": best.h[chain.nodes],
            "distribution": chain.distribution,
        }
    return solution


def solve_restricted(definition: Definition, baseline: Restricted) -> SolvedBaseline:
    found = _found_under(baseline, definition, None)
    return SolvedBaseline(found.policy_for(definition), found.figures_for(definition))


def _found_under(
    restriction: Restricted, definition: Definition, tolerance: float | None
) -> _Found:
    """Return the best policy found. It may remember unless it is told which variables to read."""
    restricted = _restricted(definition, restriction)
    try:
        without_memory = _found(restricted, tolerance)
    except OutOfReach as refusal:
        raise _in_the_problems_terms(refusal, definition) from None
    if restriction.observed is not None:
        return without_memory
    return _found_with_memory(restricted, tolerance) or without_memory


def _restricted(definition: Definition, baseline: Restricted) -> Definition:
    restricted = definition.fixing(baseline.fixed)
    if baseline.observed is None:
        return restricted
    return restricted.seeing(definition.state.places_of(baseline.observed))


def _unless_a_baseline_is_better(
    found: _Found, definition: Definition, tolerance: float | None
) -> _Found:
    """Return whichever earns most: `found`, or one of the problem's `Restricted` baselines.

    With a hidden state `found` is only a local optimum, so a simpler policy can beat it.
    """
    for baseline in definition.problem.baselines().values():
        if isinstance(baseline, Restricted) and _is_a_rival(baseline, found, definition):
            with suppress(InputError):  # it cannot keep the limit
                rival = _found_under(baseline, definition, tolerance)
                found = max(found, rival, key=lambda each: each.scored.means.reward)
    return found


def _is_a_rival(baseline: Restricted, found: _Found, definition: Definition) -> bool:
    """Whether it has less freedom than the agent, and comes near `found` on the coarsest grid."""
    restricted = _restricted(definition, baseline)
    sees_more = not np.isin(restricted.observed, definition.observed).all()
    if sees_more or restricted == definition:
        return False
    rough = from_scratch(GridModel.coarsest(restricted).at_penalty(found.penalty), ROUGH)
    means = found.scored.means
    our_gain = means.reward - found.penalty * means.cost
    return rough.gain > our_gain - _NEAR * means.scale


def _in_the_problems_terms(error: OutOfReach, definition: Definition) -> OutOfReach:
    """A problem may state its limit on another figure than the cost, such as the outage."""
    name, _ = definition.problem.trade_off
    of_one_cost = np.ones(len(definition.outcomes))
    unit = Figures.of(definition, of_one_cost, of_one_cost).values[name]
    return OutOfReach(error.limit * unit, error.lowest * unit, name)


@lru_cache(maxsize=16)
def _found(definition: Definition, tolerance: float | None) -> _Found:
    """Equal definitions have the same code and values, so no changed step meets an old answer."""
    search = Search(definition)
    if definition.max_cost is not None:
        search.find_rough_penalty(definition.max_cost)
    if definition.shows_state:
        refuse_if_the_start_matters(search.best)
    return _finished(search, definition, tolerance)


@lru_cache(maxsize=16)
def _found_with_memory(definition: Definition, tolerance: float | None) -> _Found | None:
    """Return the best found that remembers the last observation, if that clearly earns more."""
    if definition.shows_state or not definition.can_be_remembered.any():
        return None
    without = _found(definition, tolerance)
    start = without.scored.best.table
    try:
        search = Search(definition.with_memory, (start, without.penalty))
        found = _finished(search, definition.with_memory, tolerance)
    except InputError:  # the memory takes the problem past a limit of the solver
        return None
    old = without.scored.means
    new = found.scored.means
    doubt = old.errors[REWARD] + new.errors[REWARD] + OPTIMAL_WITHIN * old.scale
    if new.reward <= old.reward + doubt:
        return None
    # A caller who does not tell of a reset joins two observations that never follow each other.
    tables = [(chance, table.completed_by(start)) for chance, table in found.scored.tables]
    return found._replace(scored=found.scored._replace(tables=tables), remembers=True)


def _finished(search: Search, definition: Definition, tolerance: float | None) -> _Found:
    """Refine the grid, meet the limit, and check the score against a count."""
    limit = definition.max_cost
    search.refine(tolerance)
    point = search.scored_at(search.penalty) if limit is None else search.just_within(limit)

    scored = point.policy
    rule = rule_of(definition, LookupPolicy(definition, scored.tables).choices)
    means = checked_by_a_count(definition, rule, scored.means)
    if limit is not None and not means.is_confirmed:
        raise InputError(
            f"max_cost={limit:g} cannot be confirmed, as a count of the policy contradicts the "
            "grid. Narrow the ranges of the continuous variables, and make any that takes only a "
            "few values Counted"
        )
    bound = Bound(search.bound_within(limit or 0.0), search.grid_error)
    return _Found(scored._replace(means=means), point.penalty, bound)
