"""The two ends of gap closed on a problem: the best constant action, and the best policy."""

from functools import cached_property, lru_cache

import numpy as np

from harq_gym.protocol.definition import Definition
from harq_gym.scoring.general.estimating import ProblemEstimate
from harq_gym.solvers.general.cost_limit import OutOfReach
from harq_gym.solvers.general.solving import solve_problem
from harq_gym.solvers.solution import Solution

CONSTANT = "constant"


class ProblemReference:
    """Each end is solved when it is first needed. Both keep the definition's limit on cost."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition

    @cached_property
    def best(self) -> Solution:
        return solve_problem(self.definition)

    @cached_property
    def baselines(self) -> dict[str, Solution]:
        """By name. One that cannot keep the limit is left out."""
        try:
            return {CONSTANT: solve_problem(self.definition.seeing(np.arange(0)))}
        except OutOfReach:
            return {}

    def gap_closed(self, score: ProblemEstimate) -> float | None:
        if not score.keeps_limit or CONSTANT not in self.baselines:
            return None
        lowest = self.baselines[CONSTANT]
        gap = self.best.reward - lowest.reward
        if gap <= self.best.error + lowest.error + 1e-9 * abs(lowest.reward):
            return None
        return (score.reward - lowest.reward) / gap


@lru_cache(maxsize=16)
def reference_for(definition: Definition) -> ProblemReference:
    return ProblemReference(definition)
