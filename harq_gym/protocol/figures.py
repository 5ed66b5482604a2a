"""`Figures`: a policy's long-run means on a problem, by name."""

from dataclasses import dataclass
from typing import Any

from harq_gym._runtime import Array, Stored


@dataclass(frozen=True)
class Figures(Stored):
    """Each figure can also be read as an attribute, such as `reward` and `cost`.

    Attributes:
        penalty: On cost. For a solution it is the one that led to the policy.
    """

    values: dict[str, float]
    errors: dict[str, float]
    penalty: float = 0.0

    @classmethod
    def of(cls, definition: Any, means: Array, errors: Array, penalty: float = 0.0) -> "Figures":
        """Take the means and their errors in the order of the definition's outcomes."""

        def named(outcomes: Array) -> dict[str, float]:
            by_name = dict(zip(definition.outcomes, outcomes.tolist(), strict=True))
            return by_name | definition.problem.figures(dict(by_name))

        values = named(means)
        changes = {name: abs(each - values[name]) for name, each in named(means + errors).items()}
        return cls(values, changes, float(penalty))

    def __getattr__(self, name: str) -> Any:
        values = vars(self).get("values", {})
        if name not in values:
            raise AttributeError(f"this problem has no {name}: its figures are {', '.join(values)}")
        return values[name]

    def __str__(self) -> str:
        return ", ".join(f"{name}={value:.6g}" for name, value in self.values.items())
