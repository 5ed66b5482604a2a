"""What `evaluate` and `simulate` return for a problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from harq_gym._runtime import Record
from harq_gym.interop.problems import adapted, wrapping_of
from harq_gym.scoring.evaluation import Sampling
from harq_gym.scoring.general.estimating import ProblemEstimate, estimated
from harq_gym.scoring.general.reference import reference_for


@dataclass(frozen=True)
class ProblemScore(ProblemEstimate):
    """What a policy earns on a problem, in the long run.

    Attributes:
        reward: The mean reward of a step.
        cost: Its mean cost. Any further figure of the problem is an attribute too.
        error: An estimate of the error of `reward`; if simulated, half the width of `interval`.
        cost_error: The same for `cost`, and so for each figure.
        exact: True unless it was simulated.
        method: "solved" or "simulated".
        interval: If simulated, the 95% confidence interval of `reward`; else None.
        steps: If simulated, the steps counted; else None.
        episode_length: If it was counted in episodes, the steps in each. Their first tenth is left
            out.
    """

    @cached_property
    def gap_closed(self) -> float | None:
        """From 0 for the first row of `compare` to 1 for the best policy. It solves the problem.

        None if there is no gap, or if the policy breaks the problem's limit on cost. A count that
        has too few `steps` to tell that also gives None.
        """
        return reference_for(self._definition).gap_closed(self)

    def __str__(self) -> str:
        how = "exact" if self.exact else f"95% intervals, simulated over {self.steps:,} steps"
        errors = self.figures.errors
        figures = [
            f"{name} {value:.5g} +/- {errors[name]:.1g}"
            for name, value in self.figures.values.items()
        ]
        return f"{', '.join(figures)} ({how})"

    def _record(self) -> Record:
        return {name: value for name, value in vars(self).items() if name != "gap_closed"}


def problem_score(policy: Any, env: Any, deterministic: bool, sampling: Sampling) -> ProblemScore:
    return ProblemScore(
        **vars(estimated(adapted(policy, wrapping_of(env), deterministic), sampling))
    )
