"""What a trained policy was made for: the arguments that give its spaces their meaning."""

from typing import Any

from harq_gym.envs import ARGUMENTS, Task
from harq_gym.link import LINK_ARGUMENTS

# A policy can be tried on any link whose modes and rates are its own, and on AMIs that are rounded.
_FREE = {*LINK_ARGUMENTS, "feedback_bits", "max_outage"} - {"joint", "rates"}


def interface_of(task: Task) -> dict[str, Any]:
    return task.describe("env_id", *(name for name in ARGUMENTS if name not in _FREE))
