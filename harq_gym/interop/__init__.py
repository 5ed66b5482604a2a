"""Running other people's policies inside other people's wrappers.

A user may hand in a plain function, a torch network, an ONNX file or a Stable-Baselines3 (SB3)
model, with an environment that is buried in wrappers and vectors. A *lane* is one of several copies
of an environment that run side by side, and an environment without its wrappers is *bare*.

Once the environment is taken apart, every policy goes through three steps. Each has a module in
`steps/`, where nothing knows of the link:

    class Mine(Wrapping):  # steps/unwrap.py; the task has `make_env(lanes=None)`
        @staticmethod
        def recognise(env):
            return env.task if isinstance(env, MyEnv | MyVectorEnv) else None

    wrapping = Mine.of(env)  # its task, time limit and wrappers

    # 1. steps/adapt.py gives one function: `actions, memory = actor(obs, memory, starts)`.
    actor = adapt(policy, observation_space, action_space, wrapping)

    # 2. steps/classify.py tries a copy. With no `wrapping`, give it sample observations.
    stand_in, kind = classify(actor)

    # 3. steps/roll_out.py gives each lane's totals of "steps", "reward" and "cost".
    Rollout(stand_in, envs, keys=["cost"], seed=0).count(1000)

    kind                    How to score it
    MEMORYLESS              Ask `stand_in.folded()` in any bare state, or roll out as below.
    RECURRENT, STOCHASTIC   `envs` is a vector environment.
    WRAPPED                 `envs` is a list of bare single ones, a multiple of `wrapping.width`.
    STATEFUL                The same, but exactly `wrapping.width` of them at a time.

If `stand_in.has_changed()` afterwards, score `actor` again, as STATEFUL. Do all this inside
`own_randomness(seed)`, which seeds the global generators and restores them.

The modules beside this one put the link on top of those steps:

    unwrapping      `Stack` is the link's `Wrapping`.
    problems        `ProblemWrapping` is that of a `Problem`.
    adapter         `PolicyAdapter` adapts and classifies, with the rules for our own policies.
    rollouts, logs  roll out on the compiled lanes or through wrappers, and follow each packet.
    censoring       keeps from the wrappers what no transmitter knows.
    acting          decodes a policy's actions into modes and shares, for the solvers.

`feedback_delay` and `remembering` serve users' own loops. The names in `__all__` are this
subpackage's interface.
"""

from harq_gym.interop.acting import Actor
from harq_gym.interop.adapter import PolicyAdapter, adapter_for
from harq_gym.interop.problems import ProblemWrapping, wrapping_of
from harq_gym.interop.remembering import Remembering
from harq_gym.interop.steps.adapt import Adapted, adapt, reset_of
from harq_gym.interop.steps.classify import PolicyKind, classify
from harq_gym.interop.steps.onnx_policy import OnnxPolicy
from harq_gym.interop.steps.randomness import own_randomness
from harq_gym.interop.steps.roll_out import Rollout
from harq_gym.interop.steps.unwrap import Wrapping
from harq_gym.interop.unwrapping import Stack, acting_wrappers_around, home_of, stack_of, task_of

__all__ = [
    "Actor",
    "Adapted",
    "OnnxPolicy",
    "PolicyAdapter",
    "PolicyKind",
    "ProblemWrapping",
    "Remembering",
    "Rollout",
    "Stack",
    "Wrapping",
    "acting_wrappers_around",
    "adapt",
    "adapter_for",
    "classify",
    "home_of",
    "own_randomness",
    "reset_of",
    "stack_of",
    "task_of",
    "wrapping_of",
]
