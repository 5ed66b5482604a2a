"""The steps of one solve.

1. On the coarsest grid, find the penalty on cost that keeps the limit, if there is one.
2. At that penalty, refine the grid until the gain stands still.
3. Score the table as `evaluate` scores any policy. Under a limit, move the penalty until that
   score just keeps it.

So the figures are what the policy earns, and the grid's own gain serves only as a bound.
"""

import math
from typing import NamedTuple

import numpy as np

from harq_gym.mdp.general.chain import COST, REWARD
from harq_gym.mdp.general.evaluation import TOLERANCE, Means, solved_means
from harq_gym.mdp.general.lookup import Lookup
from harq_gym.mdp.general.model import GridModel
from harq_gym.mdp.general.refining import OnOneGrid, refined
from harq_gym.protocol.definition import Definition
from harq_gym.solvers.general import cost_limit
from harq_gym.solvers.general.cost_limit import Bracket, OutOfReach, Point
from harq_gym.solvers.general.leaders import with_leaders
from harq_gym.solvers.general.optimum import Best, from_scratch, improved
from harq_gym.solvers.general.policy import LookupPolicy, rule_of

OPTIMAL_WITHIN = 2e-3  # of the mean size of the reward, as the other tolerances are
ROUGH = 20 * TOLERANCE
_EXACT = 1e-9
# On one grid:
_MOST_STEPS = 4e8
_MOST_STEPS_ON_REQUEST = 8e9
_NUDGE = 1e-5  # of the penalty at which the cost jumps
_MOST_FRESH_STARTS = 3
_MOST_BLENDS = 4
_MOST_MIXTURES = 30

Tables = list[tuple[float, Lookup]]


class Scored(NamedTuple):
    """Tables with their probabilities, what they earn, and the optimum that they come from."""

    tables: Tables
    means: Means
    best: Best


class Search:
    """The best tables of one problem at several penalties. Each starts from the nearest before it.

    Args:
        start: A table to start from, and its penalty. By default the search starts from scratch.

    Attributes:
        best: The last that was asked for.
        grid_error: Of the gain, on the present grid.
    """

    def __init__(self, definition: Definition, start: tuple[Lookup, float] | None = None) -> None:
        self._definition = definition
        self._tolerance = TOLERANCE
        self._solved: dict[float, Best] = {}  # by penalty, on the present grid
        self._scored: dict[float, Point[Scored]] = {}
        model = GridModel.coarsest(definition)
        if start is None:
            self.best = from_scratch(model, ROUGH)
        else:
            table, penalty = start
            self.best = improved(model.at_penalty(penalty), TOLERANCE, table)
        self.grid_error = 0.0

    @property
    def penalty(self) -> float:
        return self.best.model.loss_penalty

    def bound_within(self, limit: float) -> float:
        """Within the limit, no reward passes the gain at any penalty plus that times the limit."""
        finite = [penalty for penalty in self._solved if math.isfinite(penalty)]
        return min(self._solved[penalty].gain + penalty * limit for penalty in finite)

    def solve_at(self, penalty: float) -> Best:
        def distance(known: float) -> float:
            return abs(np.diff(np.log(np.clip([known, penalty], 1e-300, 1e300)))[0])

        if penalty not in self._solved:
            nearest = self._solved[min(self._solved, key=distance)] if self._solved else self.best
            model = self.best.model.at_penalty(penalty)
            self._solved[penalty] = improved(model, self._tolerance, nearest.table)
        self.best = self._solved[penalty]
        return self.best

    def find_rough_penalty(self, limit: float) -> None:
        """Leave `best` at about the penalty that keeps the limit on the coarsest grid."""

        def point_at(penalty: float) -> Point[None]:
            means = self.solve_at(penalty).chain.long_run().means
            return Point(penalty, means[REWARD], means[COST], None)

        cost = self.best.chain.long_run().means[COST]
        if cost <= limit:
            return
        first = self.best.chain.scale() / max(abs(limit), 1e-9 * abs(cost))
        self._start_afresh(first)
        try:
            bracket = cost_limit.bracketed(point_at, limit, first, 4.0)
        except OutOfReach:  # a finer grid has the last word
            self.solve_at(first)
            return
        if isinstance(bracket, Point):
            return
        slack = TOLERANCE * self.best.chain.scale()
        for _ in range(_MOST_FRESH_STARTS):
            penalty = cost_limit.narrowed(point_at, limit, bracket, slack).slope
            gain = self.solve_at(penalty).gain
            self._start_afresh(penalty)
            if self.best.gain <= gain + ROUGH * abs(gain):  # else a local optimum misled us
                return

    def _start_afresh(self, penalty: float) -> None:
        """If part of the state is hidden, the local optimum at another penalty may mislead."""
        self.solve_at(penalty)
        if not self._definition.shows_state:
            afresh = from_scratch(self.best.model, self._tolerance)
            self.best = max(self.best, afresh, key=lambda best: best.gain)
            self._solved[penalty] = self.best

    def refine(self, tolerance: float | None, most_steps: float = _MOST_STEPS) -> None:
        """Leave `best` on the finest grid. `tolerance` is the user's, in the reward's unit."""
        scale = self.best.chain.scale()
        allowed = OPTIMAL_WITHIN * scale if tolerance is None else tolerance
        if tolerance is not None:
            self._tolerance = min(tolerance / scale / 2, ROUGH)

        def on_grid(model: GridModel, before: Best) -> OnOneGrid[Best]:
            best = improved(model, self._tolerance, before.table)
            self.best = best
            self._solved = {self.penalty: best}
            self._scored = {}
            figures = np.array([best.gain]), np.array([self._tolerance * scale])
            return OnOneGrid(model, best.chain, *figures, [best.h], best)

        def falls_short(error: float) -> bool:
            """Between its nodes a table may earn less than the gain, and finer nodes mend that."""
            point = self.scored_at(self.penalty)
            earned = point.reward - self.penalty * point.policy.means.cost
            is_worth_it = self._definition.shows_state or tolerance is not None
            return is_worth_it and abs(self.best.gain - earned) + error > allowed

        if tolerance is not None:
            most_steps = _MOST_STEPS_ON_REQUEST
        elif not self._definition.shows_state:  # the score of so small a table is refined by itself
            most_steps /= 4
        _, errors = refined(on_grid(self.best.model, self.best), on_grid, most_steps, falls_short)
        self.grid_error = float(errors[0])

    def scored_at(self, penalty: float) -> Point[Scored]:
        best = self.solve_at(penalty)
        if penalty not in self._scored:
            best = best._replace(table=with_leaders(best.table, best.model, best.h))
            self._scored[penalty] = self._point(penalty, best, [(1.0, best.table)])
        return self._scored[penalty]

    def _point(self, penalty: float, best: Best, tables: Tables) -> Point[Scored]:
        """The point's cost has its error added, so that the true cost keeps the limit."""
        definition = self._definition
        means = solved_means(
            definition, rule_of(definition, LookupPolicy(definition, tables).choices)
        )
        cost = means.cost + means.errors[COST]
        return Point(penalty, means.reward, cost, Scored(tables, means, best))

    def just_within(self, limit: float) -> Point[Scored]:
        """Return the best policy whose score keeps the limit. It is a mixture only if need be."""
        is_discrete = bool(self._definition.actions.is_counted.all())
        slack = self.best.chain.scale() * (_EXACT if is_discrete else self._tolerance)
        if self._definition.shows_state:
            slack = max(slack, self.grid_error / 2)
        found = cost_limit.bracketed(self.scored_at, limit, self.penalty, 1.1)
        if isinstance(found, Point):
            return found
        bracket = cost_limit.narrowed(self.scored_at, limit, found, slack)
        if is_discrete:
            bracket = self._beside_the_jump(bracket, limit)
        safe = bracket.safe.policy.best
        bold = bracket.bold.policy.best

        def blend(part: float) -> Point[Scored]:
            return self._point(bracket.slope, safe, [(1.0, safe.table.towards(bold.table, part))])

        def mixture(chance: float) -> Point[Scored]:
            tables = [(1 - chance, safe.table), (chance, bold.table)]
            return self._point(bracket.slope, safe, tables)

        if not is_discrete:
            point = cost_limit.at_the_limit(blend, limit, bracket, slack, _MOST_BLENDS)
            if point.reward >= bracket.line_at(limit) - 2 * slack:
                return point
        return cost_limit.at_the_limit(mixture, limit, bracket, slack, _MOST_MIXTURES)

    def _beside_the_jump(self, bracket: Bracket[Scored], limit: float) -> Bracket[Scored]:
        """A mixture visits states that neither policy does alone. Both must be best there too."""
        safe = self.scored_at(bracket.slope * (1 + _NUDGE))
        bold = self.scored_at(bracket.slope * (1 - _NUDGE))
        return Bracket(safe, bold) if safe.cost <= limit < bold.cost else bracket
