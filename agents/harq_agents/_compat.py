"""Old names that stored files hold.

The `model.zip` of an earlier release names its optimizer `harq_agents.late_adam.LateAdam`, and
Stable-Baselines3's own `load` imports that name. It acted as torch's Adam does.
"""

import sys
from types import ModuleType
from typing import Any


class _LateAdamModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name != "LateAdam":
            raise AttributeError(name)
        import torch  # only now, since it takes seconds

        return torch.optim.Adam


def install() -> None:
    name = "harq_agents.late_adam"
    sys.modules[name] = _LateAdamModule(name)
