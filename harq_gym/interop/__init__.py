"""Running other people's policies inside other people's wrappers.

A user may hand in a plain function, a torch network or a Stable-Baselines3 (SB3) model, together
with an environment that is buried in wrappers and vectors. This package finds the link inside that
environment, and runs the policy on fresh copies of it. A lane is one of several copies of a link
that run side by side. An environment without its wrappers is called bare.

The modules, in reading order:

The environment
    batches       indexes and stacks batches that are nested in dictionaries and tuples.
    wrappers      tells what a wrapper does to observations and actions, and copies it.
    unwrapping    takes an environment apart into a `Stack`: its task, wrappers and time limit.
    feedback_delay  holds a block's outcome back until the transmitter learns of it.

The policy
    remembering   gives our own policies a `predict` that keeps their memory between calls.
    copying       copies a policy, and tells whether calls have changed it.
    acting        asks any kind of policy for its actions, and checks the answers.
    sb3_training  reads from an SB3 model the environment and the statistics of its training.

The two together
    adapter       joins a policy to the stack through which it is scored.
    rollouts      runs the policy on copies of that stack, and logs each block.
    probing       tries the policy out, to find whether it remembers or samples.

The names in `__all__` are this subpackage's interface.
"""

from harq_gym.interop.acting import Actor, reset_of
from harq_gym.interop.adapter import PolicyAdapter, adapter_for
from harq_gym.interop.remembering import Remembering
from harq_gym.interop.sb3_training import home_of
from harq_gym.interop.unwrapping import Stack, acting_wrappers_around, stack_of, task_of

__all__ = [
    "Actor",
    "PolicyAdapter",
    "Remembering",
    "Stack",
    "acting_wrappers_around",
    "adapter_for",
    "home_of",
    "reset_of",
    "stack_of",
    "task_of",
]
