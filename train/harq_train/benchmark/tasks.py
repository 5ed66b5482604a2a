"""The benchmark's tasks by name. They are defined in `harq_gym.registry`."""

from harq_gym.registry import MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT, NamedTask
from harq_gym.registry import NAMED_TASKS as TASKS
from harq_train.benchmark.defaults import BUDGETS, SEEDS

__all__ = [
    "BUDGETS", "MULTI_BIT", "ONE_BIT", "RATE", "RATE_ONE_BIT", "SEEDS", "SPEED_TASKS", "TASKS",
    "NamedTask",
]  # fmt: skip

#: Those that the speed track runs by default.
SPEED_TASKS = tuple(name for name, task in TASKS.items() if task.family == "multi-bit")
