"""Adam, set up at its first use. Setting up any optimizer imports torch's compiler, which takes
seconds, and an agent that is only loaded to act never needs one.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch


class LateAdam(torch.optim.Adam):
    #: Called before each step, to add to the gradients.
    before_step: Callable[[], None] | None = None

    def __init__(self, params: Iterable[torch.Tensor], **options: Any) -> None:
        self._waiting = list(params), options

    def __getattr__(self, name: str) -> Any:
        if "_waiting" not in vars(self):
            raise AttributeError(name)
        params, options = vars(self).pop("_waiting")
        super().__init__(params, **options)
        return getattr(self, name)

    def step(self, closure: Any = None) -> Any:
        if self.before_step:
            self.before_step()
        return super().step(closure)
