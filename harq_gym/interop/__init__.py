"""Other people's policies and wrappers: unwrapping, adapting and rolling out.

The names here are this subpackage's interface.
"""

from harq_gym.interop.acting import Actor, reset_of
from harq_gym.interop.adapter import PolicyAdapter, adapter_for
from harq_gym.interop.sb3_training import home_of
from harq_gym.interop.unwrapping import Stack, stack_of, task_of

__all__ = [
    "Actor",
    "PolicyAdapter",
    "Stack",
    "adapter_for",
    "home_of",
    "reset_of",
    "stack_of",
    "task_of",
]
