"""Simple policies that a problem can name as the rows of its tables."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from harq_gym._runtime import Array

CONSTANT = "constant"
CONVENTIONAL = "conventional"


class Restricted(NamedTuple):
    """The best policy that reads only the `observed` state variables, with some actions `fixed`.

    With `observed=None` it may use all that the best policy may, which includes a memory.
    """

    observed: Sequence[str] | None = ()
    fixed: Mapping[str, float] = MappingProxyType({})


class Tuned(NamedTuple):
    """A formula with a few settings, which are tuned for the problem and its limit.

    Attributes:
        rule: From the observed variables and the settings to the actions. Variables and actions go
            by name, with a row for each of many states. An action out of range is clipped.
        settings: Where the search starts. A change of 1 in each should be a clear one. The first
            must lower the cost as it grows.
    """

    rule: Callable[[dict[str, Array], Array], Mapping[str, Any]]
    settings: Sequence[float]
