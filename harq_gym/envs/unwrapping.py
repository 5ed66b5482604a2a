"""Finding our environments inside other libraries' wrappers and vectors."""

from typing import Any

from harq_gym.checks import InputError
from harq_gym.envs.task import Task
from harq_gym.link.parameters import Link


def task_of(env: Any) -> Task:
    """The task behind a `Link` or any environment of this package, wrapped or not."""
    if isinstance(env, Task):
        return env
    if isinstance(env, Link):
        return Task(env)
    inner = getattr(env, "unwrapped", env)
    task = getattr(inner, "_task", None)
    if task is None and hasattr(inner, "envs"):  # Gymnasium's SyncVectorEnv, SB3's DummyVecEnv
        return task_of(inner.envs[0])
    if task is None and hasattr(inner, "processes"):  # their AsyncVectorEnv and SubprocVecEnv
        call = getattr(inner, "call", None) or inner.env_method
        # Asked first, because an error in a worker would end it.
        task = all(call("has_wrapper_attr", "_task")) and call("get_wrapper_attr", "_task")[0]
    if not isinstance(task, Task):
        raise InputError(f"env must be a harq_gym environment or a harq_gym.Link, got {env!r}")
    return task
