"""From an environment's id and arguments to its task, be that a link's or a problem."""

from typing import Any

from harq_gym.envs.task import Task
from harq_gym.interop.problems import AnyTask, any_task_of
from harq_gym.problems.deadline_envs import problem_for
from harq_gym.protocol.definition import Definition
from harq_gym.registry import DEADLINE_ONE_BIT, PROBLEM_IDS

__all__ = ["AnyTask", "Definition", "any_task_of", "task_for"]


def task_for(env_id: str, /, **arguments: Any) -> AnyTask:
    """Return what `gym.make` would make an environment of."""
    if env_id in PROBLEM_IDS:
        return Definition.of(problem_for(arguments, is_one_bit=env_id == DEADLINE_ONE_BIT))
    return Task.from_arguments(env_id, **arguments)
