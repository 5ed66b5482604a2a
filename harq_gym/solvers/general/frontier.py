"""The optimum at every mean cost, with the whole state shown.

It is found on a grid of middling size, which takes seconds for each cost.
"""

import math

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.general.chain import COST, REWARD
from harq_gym.protocol.definition import Definition
from harq_gym.solvers.general import cost_limit
from harq_gym.solvers.general.cost_limit import Bracket, OutOfReach, Point
from harq_gym.solvers.general.search import OPTIMAL_WITHIN, Search

_MOST_STEPS = 3e7


class Frontier:
    """Its grid suits costs near `usual_cost` best."""

    def __init__(self, definition: Definition, usual_cost: float) -> None:
        self._search = Search(definition.seeing(np.arange(len(definition.state))))
        self._search.find_rough_penalty(usual_cost)
        self._search.refine(None, _MOST_STEPS)
        self._points: dict[float, Point[Array]] = {}
        self._at(self._search.penalty)

    def _at(self, penalty: float) -> Point[Array]:
        means = self._search.solve_at(penalty).chain.long_run().means
        self._points[penalty] = Point(penalty, means[REWARD], means[COST], means)
        return self._points[penalty]

    def means_at(self, cost: float, precision: float = OPTIMAL_WITHIN) -> Array | None:
        """Return the optimum's mean outcomes within this cost, or None if it is out of reach."""
        points = self._points.values()
        safe = max((p for p in points if p.cost <= cost), key=lambda p: p.cost, default=None)
        bold = min((p for p in points if p.cost > cost), key=lambda p: p.cost, default=None)
        bracket: Bracket[Array] | Point[Array]
        if safe and bold:
            bracket = Bracket(safe, bold)
        else:
            nearest = safe or bold
            assert nearest is not None
            try:
                bracket = cost_limit.bracketed(self._at, cost, nearest.penalty, 1.5)
            except OutOfReach:
                return None
        if isinstance(bracket, Point):
            return bracket.policy
        slack = precision * self._search.best.chain.scale()
        safe, bold = cost_limit.narrowed(self._at, cost, bracket, slack)
        part = (cost - safe.cost) / (bold.cost - safe.cost)
        return safe.policy + part * (bold.policy - safe.policy)

    def between(self, least: float, most: float) -> list[Array]:
        """Return the mean outcomes of optima from about the `least` cost to the `most`."""
        costs = np.geomspace(least, most, 6)
        mixtures = [self.means_at(cost, precision=10 * OPTIMAL_WITHIN) for cost in costs]
        optima = [p.policy for p in self._points.values() if least / 10 <= p.cost <= 10 * most]
        # Along a straight part of the frontier there are only mixtures.
        for means in mixtures:
            if means is not None and not any(_are_near(means, each) for each in optima):
                optima.append(means)
        return sorted(optima, key=lambda means: means[COST])


def _are_near(means: Array, other: Array) -> bool:
    return math.isclose(means[COST], other[COST], rel_tol=0.3)
