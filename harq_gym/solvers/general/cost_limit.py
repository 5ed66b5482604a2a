"""The best mean reward whose mean cost keeps a limit (Altman, Constrained MDPs, 1999).

The best policy for the reward less a penalty times the cost is also the best of all that cost no
more than it does. A higher penalty buys less cost. So the search has three steps:

1. Bracket the limit between a *bold* policy above it and a *safe* one within it.
2. Narrow the bracket, until no policy can lie far above the straight line between the two.
3. Go along that line to the limit, by a policy that lies between the two.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from harq_gym._runtime import InputError

Policy = TypeVar("Policy")

_LARGEST_FACTOR = 1e5  # past it, the search tries a penalty of 0 or an infinite one
_MOST_TRIES = 60


class Point(NamedTuple, Generic[Policy]):
    """A policy, the penalty that led to it, and its means."""

    penalty: float
    reward: float
    cost: float
    policy: Policy

    def bound_at(self, limit: float) -> float:
        """Return a reward that no policy within the limit passes, if this one is the best."""
        if math.isinf(self.penalty):
            return math.inf
        return self.reward + self.penalty * (limit - self.cost)


class Bracket(NamedTuple, Generic[Policy]):
    safe: Point[Policy]
    bold: Point[Policy]

    @property
    def slope(self) -> float:
        """The penalty at which the two policies are equally good."""
        return max((self.bold.reward - self.safe.reward) / (self.bold.cost - self.safe.cost), 0.0)

    def line_at(self, cost: float) -> float:
        return self.safe.reward + self.slope * (cost - self.safe.cost)


class OutOfReach(InputError):
    """No policy keeps the limit. `name` is that of the figure which it limits."""

    def __init__(self, limit: float, lowest: float, name: str = "cost") -> None:
        super().__init__(
            f"max_{name}={limit:g} is out of reach: the lowest mean {name} found is {lowest:.4g}"
        )
        self.limit = limit
        self.lowest = lowest

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


def bracketed(
    solve_at: Callable[[float], Point[Policy]], limit: float, penalty: float, factor: float
) -> Bracket[Policy] | Point[Policy]:
    """Move the penalty by a growing `factor`, until policies lie on both sides of the limit.

    If the limit does not bind, return the best policy at a penalty of 0.
    """
    safe = bold = None
    while safe is None or bold is None:
        point = solve_at(penalty)
        if point.cost <= limit:
            if penalty == 0:
                return point
            safe = point
            penalty = penalty / factor if factor < _LARGEST_FACTOR else 0.0
        else:
            if penalty == math.inf:
                raise OutOfReach(limit, point.cost)
            bold = point
            penalty = penalty * factor if factor < _LARGEST_FACTOR and penalty else math.inf
        factor *= factor
    return Bracket(safe, bold)


def narrowed(
    solve_at: Callable[[float], Point[Policy]], limit: float, bracket: Bracket[Policy], slack: float
) -> Bracket[Policy]:
    """Narrow the bracket until its line is within `slack` of the best reward at the limit."""
    for _ in range(_MOST_TRIES):
        safe, bold = bracket
        if min(safe.bound_at(limit), bold.bound_at(limit)) - bracket.line_at(limit) <= slack:
            break
        point = solve_at(bracket.slope)
        bracket = Bracket(point, bold) if point.cost <= limit else Bracket(safe, point)
    return bracket


def at_the_limit(
    between: Callable[[float], Point[Policy]], limit: float, bracket: Bracket[Policy],
    slack: float, most_tries: int,
) -> Point[Policy]:  # fmt: skip
    """Return the best point found within the limit, by the method of false position.

    The cost can be far from linear, as when the safe policy lets a queue stay full. One end would
    then never move, so its miss is scaled down each time that it stays (Anderson and Bjorck, 1973).

    Args:
        between: From 0 to 1, its policies lead from the safe one to the bold one.
    """
    best = bracket.safe
    if bracket.line_at(limit) - best.reward <= slack:
        return best
    aim = limit - slack / bracket.slope / 2
    kept = 1.0
    kept_miss = bracket.bold.cost - aim
    last = 0.0
    last_miss = bracket.safe.cost - aim
    for tries in range(most_tries):
        part = last + (kept - last) * last_miss / (last_miss - kept_miss)
        point = between(part)
        if point.cost <= limit:
            best = max(best, point, key=lambda each: each.reward)
            if bracket.slope * (limit - point.cost) <= slack:
                break
        miss = point.cost - aim
        if (miss > 0) != (last_miss > 0):
            kept = last
            kept_miss = last_miss
        elif tries:
            progress = 1 - miss / last_miss
            kept_miss *= progress if progress > 0 else 0.5
        last = part
        last_miss = miss
    return best
