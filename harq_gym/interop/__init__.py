"""Other people's policies and wrappers: unwrapping, adapting and rolling out.

The names here are this subpackage's interface.
"""

from harq_gym.interop.acting import Actor
from harq_gym.interop.adapter import PolicyAdapter, adapter_for
from harq_gym.interop.unwrapping import stack_of, task_of

__all__ = ["Actor", "PolicyAdapter", "adapter_for", "stack_of", "task_of"]
