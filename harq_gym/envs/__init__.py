"""Gymnasium's view of a link: actions, feedback, and the single and vector environments.

The names here are this subpackage's interface.
"""

from harq_gym.envs.feedback import read_db, shown_db
from harq_gym.envs.ids import MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT
from harq_gym.envs.lanes import Hidden, Lanes
from harq_gym.envs.task import ARGUMENTS, Task
from harq_gym.envs.vector import MAX_LANES

__all__ = [
    "ARGUMENTS",
    "MAX_LANES",
    "MULTI_BIT",
    "ONE_BIT",
    "RATE",
    "RATE_ONE_BIT",
    "Hidden",
    "Lanes",
    "Task",
    "read_db",
    "shown_db",
]
