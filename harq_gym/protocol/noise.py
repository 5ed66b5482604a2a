"""A step's random inputs. Each is drawn afresh in every step, independently of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.protocol.variables import Field, named

_NEGLIGIBLE = 1e-15  # the probability that is cut off each end of a discrete distribution
_MOST_VALUES = 10_000


@dataclass(frozen=True, eq=False)
class Noise:
    """Frozen `scipy.stats` distributions, in the order of a row.

    Attributes:
        values: For a discrete distribution its values and their probabilities, and else None.
    """

    fields: tuple[Field, ...]
    laws: tuple[Any, ...]
    values: tuple[tuple[Array, Array] | None, ...]

    @classmethod
    def of(cls, declared: Any) -> "Noise":
        laws = dict(named("noise", declared))
        values = [_values_of(name, law) for name, law in laws.items()]
        fields = [
            Field(name, is_counted=each is not None and bool(np.all(each[0] % 1 == 0)))
            for name, each in zip(laws, values, strict=True)
        ]
        return cls(tuple(fields), tuple(laws.values()), tuple(values))

    def __len__(self) -> int:
        return len(self.laws)

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Any]:
        """Begin as a channel does for `SnrStream`.

        Each input has a generator of its own, so its values do not depend on how many are drawn at
        once.
        """
        others = [np.random.default_rng(rng.integers(2**63)) for _ in self.laws[1:]]
        return np.zeros((len(self), lanes)), (lanes, others)

    def draw(self, rng: np.random.Generator, steps: int, memory: Any) -> tuple[Array, Any]:
        """Return values of shape (steps, inputs, lanes), and the memory after them."""
        lanes, others = memory
        rngs: Sequence[np.random.Generator] = [rng, *others]
        drawn = np.empty((steps, len(self), lanes))
        for place, law in enumerate(self.laws):
            drawn[:, place] = law.rvs(size=(steps, lanes), random_state=rngs[place])
        return drawn, memory


def _values_of(name: str, law: Any) -> tuple[Array, Array] | None:
    """Check a distribution. If it is discrete, return its values and their probabilities."""
    try:
        median = law.ppf(0.5)
        law.rvs(size=1, random_state=np.random.default_rng(0))
    except (AttributeError, TypeError, ValueError):
        median = np.nan
    if np.ndim(median) or not np.isfinite(median):
        raise InputError(
            f"noise[{name!r}] must be one scipy.stats distribution with valid parameters, such as "
            f"stats.expon(scale=10) or stats.bernoulli(0.1), got {law!r}"
        )
    if not hasattr(law, "pmf"):
        return None
    table = getattr(law, "dist", law)
    if hasattr(table, "xk"):  # made by `rv_discrete(values=...)`, and perhaps shifted
        values = table.xk + (law.support()[0] - table.xk.min())
        probabilities = table.pk
    else:
        lowest = law.ppf(_NEGLIGIBLE)
        count = law.isf(_NEGLIGIBLE) - lowest + 1
        if not count <= _MOST_VALUES:
            raise InputError(
                f"noise[{name!r}] has over {_MOST_VALUES:,} values: use a continuous distribution"
            )
        values = lowest + np.arange(count)
        probabilities = law.pmf(values)
    occurs = probabilities > 0
    return values[occurs].astype(float), probabilities[occurs] / probabilities.sum()
