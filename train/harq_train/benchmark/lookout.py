"""Noticing which environments a learner steps, and whether it wraps them.

A policy that was trained through a wrapper would get a wrong score without it. An environment does
not know its wrappers, and they may be gone once the learner returns. So the lookout searches the
process for them while the learner runs. A search takes some 50 ms, so it is made only in each fifth
of the budget, and when a new wrapper is likely: at a reset, or at an environment's first step.
"""

import time
from typing import Any, Self

from harq_gym.interop import acting_wrappers_around

_PARTS_OF_THE_BUDGET = 5
_FIRST_SEARCHES = 4  # after so many, a likely moment counts only if the steps have doubled


class Lookout:
    """Copies of a trial's environments share its lookout, and a pickle gets a new one.

    Attributes:
        stepped: The environments that have sent a block, by their `id`.
        wrapper: The name of a wrapper around one of them that changes observations or actions.
        seconds: The time spent searching, which is no part of learning.
    """

    def __init__(self) -> None:
        self.stepped: dict[int, Any] = {}
        self.wrapper: str | None = None
        self.seconds = 0.0
        self._steps = 0
        self._steps_at_last_search = 0
        self._searches = 0
        self._part = 0

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Lookout, ()

    def on_reset(self) -> None:
        self._search_if_due()

    def on_step(self, env: Any, share_of_budget: float) -> None:
        self._steps += 1
        if id(env) not in self.stepped:
            self.stepped[id(env)] = env
            self._search_if_due()
        part = int(share_of_budget * _PARTS_OF_THE_BUDGET)
        if part > self._part:
            self._part = part
            self.search()

    def _search_if_due(self) -> None:
        has_doubled = self._steps > 2 * self._steps_at_last_search
        if self._searches < _FIRST_SEARCHES or has_doubled:
            self.search()

    def search(self) -> None:
        if self.wrapper:
            return
        started = time.thread_time()
        for wrapper in acting_wrappers_around(self._watches):
            self.wrapper = type(wrapper).__name__
        self._searches += 1
        self._steps_at_last_search = self._steps
        self.seconds += time.thread_time() - started

    def _watches(self, env: Any) -> bool:
        return getattr(env, "_lookout", None) is self
