"""What policies on a problem are held against: its baselines, its best policy, and its frontier."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

from harq_gym._runtime import Array, Progress
from harq_gym.protocol.baselines import CONVENTIONAL, Restricted
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.figures import Figures
from harq_gym.scoring.general.estimating import ProblemEstimate
from harq_gym.solvers.general.cost_limit import OutOfReach
from harq_gym.solvers.general.frontier import Frontier
from harq_gym.solvers.general.solving import solve_problem, solve_restricted
from harq_gym.solvers.general.tuning import tuned_means
from harq_gym.solvers.solution import Solution


class ProblemReference:
    """Each part is solved when it is first needed, within the definition's limit on cost.

    Attributes:
        zero: The name of the baseline at 0% of the gap: "conventional" if the problem has one, and
            else its first.
    """

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.baselines = definition.problem.baselines()
        self.zero = CONVENTIONAL if CONVENTIONAL in self.baselines else next(iter(self.baselines))
        self._figures: dict[str, Figures | None] = {}

    @cached_property
    def best(self) -> Solution:
        return solve_problem(self.definition)

    def figures_of(self, name: str) -> Figures | None:
        """Return what a baseline earns, or None if it cannot keep the limit."""
        if name not in self._figures:
            figures = None
            with suppress(OutOfReach), Progress(f"tuning the baseline '{name}'"):
                figures = self._tuned(name)
            self._figures[name] = figures
        return self._figures[name]

    def _tuned(self, name: str) -> Figures:
        definition = self.definition
        baseline = self.baselines[name]
        if isinstance(baseline, Restricted):
            return solve_restricted(definition, baseline).figures
        means = tuned_means(definition, baseline)
        return Figures.of(definition, means.values, means.errors)

    def gap_closed(self, score: ProblemEstimate) -> float | None:
        if not score.keeps_limit or (lowest := self.figures_of(self.zero)) is None:
            return None
        best = self.best
        errors = best.error + lowest.errors["reward"] + 1e-9 * abs(lowest.reward)
        if best.reward - lowest.reward <= errors:
            return None
        merit = self.definition.problem.merit
        zero = merit(lowest.reward)
        return (merit(score.reward) - zero) / (merit(best.reward) - zero)

    @cached_property
    def frontier(self) -> Frontier:
        """Of the problem whose reward charges nothing for cost."""
        problem = self.definition.problem
        free = self.definition
        if problem.trade_off[0] == "outage":
            free = Definition.of(problem.limited_to(1.0))
        return Frontier(replace(free, max_cost=None), self.best.cost)

    def on_the_frontier(self, means: Array) -> Figures:
        return Figures.of(self.definition, means, 0 * means)

    def optimum_at(self, cost: float) -> Figures | None:
        """Return the figures of the optimum within this cost, or None if it is out of reach."""
        means = self.frontier.means_at(cost) if cost > 0 else None
        return None if means is None else self.on_the_frontier(means)


@lru_cache(maxsize=16)
def reference_for(definition: Definition) -> ProblemReference:
    return ProblemReference(definition)
