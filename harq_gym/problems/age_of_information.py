"""Keep a receiver's information fresh, with few transmissions.

After Ceran, Gunduz and Gyorgy, "Average age of information with hybrid ARQ under a resource
constraint" (arXiv 1710.04971). Sending a failed packet again is surer than sending a new one, but
what it tells is older.
"""

from collections.abc import Sequence
from typing import Any

from scipy import stats

from harq_gym import Counted, InputError, Problem
from harq_gym._runtime import checks

IDLE, SEND_NEW, SEND_AGAIN = range(3)


class AgeOfInformation(Problem):
    """The reward is minus the age of the receiver's newest packet. A transmission costs 1.

    Args:
        fails: The chance that each try of a packet fails, from the first to the last.
        max_age: The age grows no further than this.
    """

    def __init__(self, fails: Sequence[float] = (0.5,), max_age: int = 150) -> None:
        if not hasattr(fails, "__len__") or not len(fails):
            raise InputError(f"fails must be a list of one or more probabilities, got {fails!r}")
        self.fails = [checks.real("fails", chance, 0, 1) for chance in fails]
        self.max_age = checks.integer("max_age", max_age, len(fails), 10_000)
        self.state = {"age": Counted(1, max_age), "failed_tries": Counted(0, len(fails) - 1)}
        self.actions = {"send": Counted(IDLE, SEND_AGAIN)}
        self.noise = {"luck": stats.uniform()}

    def step(self, state: Any, action: Any, noise: Any) -> tuple[float, float]:
        reward = -state.age
        state.age = min(state.age + 1, self.max_age)
        if action.send == IDLE:
            state.failed_tries = 0  # the failed packet is forgotten
            return reward, 0

        # With no failed packet to send again, a new one goes out.
        this_try = state.failed_tries if action.send == SEND_AGAIN else 0
        state.failed_tries = 0
        if noise.luck >= self.fails[this_try]:
            state.age = this_try + 1
        elif this_try + 1 < len(self.fails):
            state.failed_tries = this_try + 1
        return reward, 1
