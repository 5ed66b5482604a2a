"""The best settings of a problem's `Tuned` rule.

A search without derivatives (SciPy's COBYQA) tunes all settings on two coarse grids. Under a limit,
the first setting is then moved until the rule's full score just keeps it.
"""

import math
from functools import cache

import numpy as np
from scipy import optimize

from harq_gym._runtime import Array
from harq_gym.mdp.general.chain import COST, REWARD
from harq_gym.mdp.general.evaluation import TOLERANCE, Means, checked_by_a_count, solved_means
from harq_gym.mdp.general.lookup import Choices, Rule
from harq_gym.mdp.general.model import GridModel
from harq_gym.protocol.baselines import Tuned
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.variables import split_by_name
from harq_gym.solvers.general import cost_limit
from harq_gym.solvers.general.cost_limit import Bracket, OutOfReach, Point

_SEARCH = {"final_tr_radius": 0.01, "feasibility_tol": 3e-3}
# The first step of a search, and its tries for each setting.
_ON_THE_FIRST_GRID = (0.5, 20)
_ON_THE_SECOND_GRID = (0.2, 20)
_SHIFTS = 0.6 * 3.0 ** np.arange(6)  # of the first setting, times the limit's relative miss
_MOST_TRIES_AT_THE_LIMIT = 3


def tuned_means(definition: Definition, tuned: Tuned) -> Means:
    """Return what the rule earns with its best settings, or raise `OutOfReach`."""
    settings = _best_settings(definition, tuned)

    @cache
    def shifted(shift: float) -> Point[tuple[Rule, Means]]:
        rule = rule_at(definition, tuned, settings + shift * np.eye(len(settings))[0])
        means = solved_means(definition, rule)
        return Point(shift, means.reward, means.cost + means.errors[COST], (rule, means))

    point = shifted(0.0)
    if (limit := definition.max_cost) is not None:
        is_safe = point.cost <= limit
        miss = (point.cost - limit) / max(abs(point.cost), abs(limit), 1e-300)
        others = map(shifted, (_SHIFTS * math.copysign(abs(miss) + 0.01, miss)).tolist())
        other = next((each for each in others if (each.cost <= limit) != is_safe), None)
        if other is None and not is_safe:
            raise OutOfReach(limit, point.cost)
        if other is not None:
            safe, bold = (point, other) if is_safe else (other, point)
            point = cost_limit.at_the_limit(
                lambda part: shifted(safe.penalty + part * (bold.penalty - safe.penalty)),
                limit, Bracket(safe, bold), TOLERANCE * abs(point.reward), _MOST_TRIES_AT_THE_LIMIT,
            )  # fmt: skip
    return checked_by_a_count(definition, *point.policy)


def rule_at(definition: Definition, tuned: Tuned, settings: Array) -> Rule:
    actions = definition.actions

    def rule(states: Array) -> Choices:
        seen = split_by_name(definition.observed_fields, states[:, definition.observed])
        chosen = tuned.rule(seen, settings)
        rows = np.column_stack([chosen[field.name] for field in actions.fields])
        return [(1.0, np.clip(rows, actions.low, actions.high).astype(float))]

    return rule


def _best_settings(definition: Definition, tuned: Tuned) -> Array:
    settings = np.array(tuned.settings, float)
    model = GridModel.coarsest(definition)
    settings = _searched(model, tuned, settings, *_ON_THE_FIRST_GRID)
    chain = model.transitions(rule_at(definition, tuned, settings))
    model = model.finer(chain, [chain.relative_values(each)[1] for each in chain.counts.means.T])
    return _searched(model, tuned, settings, *_ON_THE_SECOND_GRID)


def _searched(model: GridModel, tuned: Tuned, settings: Array, step: float, tries: int) -> Array:
    """Rewards and costs span decades, so the search works on a logarithmic scale of both."""
    definition = model.definition
    scale = model.transitions(rule_at(definition, tuned, settings)).scale()

    @cache
    def means_at(*settings: float) -> Array:
        return model.transitions(rule_at(definition, tuned, np.array(settings))).long_run().means

    def loss(settings: Array) -> float:
        return -math.asinh(means_at(*settings)[REWARD] / (0.01 * scale))

    def room(settings: Array) -> float:
        unit = 1e-3 * abs(limit or 0) + 1e-300
        return math.asinh((limit or 0) / unit) - math.asinh(means_at(*settings)[COST] / unit)

    limit = definition.max_cost
    constraints = [] if limit is None else [{"type": "ineq", "fun": room}]
    options = _SEARCH | {"initial_tr_radius": step, "maxfev": tries * len(settings)}
    return optimize.minimize(
        loss, settings, method="COBYQA", constraints=constraints, options=options
    ).x
