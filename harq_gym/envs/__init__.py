"""Gymnasium's view of a link: actions, feedback, and the single and vector environments.

The names here are this subpackage's interface.
"""

from harq_gym.envs.base import ActsOnTask, without_snr
from harq_gym.envs.episodes import MAX_LANES
from harq_gym.envs.feedback import read_db, shown_db
from harq_gym.envs.ids import MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT
from harq_gym.envs.lanes import Hidden, Lanes
from harq_gym.envs.reservation import reserving
from harq_gym.envs.single import MultiPacketHARQEnv
from harq_gym.envs.task import ARGUMENTS, Task
from harq_gym.envs.vector import MultiPacketHARQVectorEnv

__all__ = [
    "ARGUMENTS",
    "MAX_LANES",
    "MULTI_BIT",
    "ONE_BIT",
    "RATE",
    "RATE_ONE_BIT",
    "ActsOnTask",
    "Hidden",
    "Lanes",
    "MultiPacketHARQEnv",
    "MultiPacketHARQVectorEnv",
    "Task",
    "read_db",
    "reserving",
    "shown_db",
    "without_snr",
]
