"""Stable-Baselines3 (SB3) learners for the harq_gym environments: train, resume and load them.

`train` looks up an agent's recipe, builds an SB3 model from it, and trains that model into a run
folder. `load` opens such a folder as a policy. The modules, in reading order:

Training and loading
    recipes        reads each agent's hyperparameters from `recipes.toml`, and checks them.
    models         builds an SB3 model from a recipe, and runs the recipe's schedules.
    training       holds `train` and `resume`.
    legs           trains one leg: a short, separately seeded piece of a run.
    curve          scores the policy during training, for a learning curve.
    agent          holds `Agent`, a trained policy with the record of its run, and `load`.

What a learner sees
    vec_env        offers the native vector environment to SB3 as a `VecEnv`.
    rewards        centres and scales the rewards for SB3's own algorithms.
    features       turns an observation into the inputs of a network.
    rate_features  does the same under link adaptation, where the agent also picks rates.
    past           adds a summary of the episode so far, for `memory-ppo`.
    loss_limit     charges for lost packets, and adapts the charge to a limit on loss.

Policies and learners that SB3 lacks
    hybrid         is a policy that draws a discrete mode and a continuous share of the block.
    rate_hybrid    adds the new packet's rate to that policy.
    turns          gives PPO its advantages when several HARQ processes take turns.
    informed_critic
                   shows the critic earlier reports, where the newest hides the channel's trend.
    rounds         is the base of learners that collect a round of blocks, then fit all so far.
    fitted_q       learns action values by fitted Q iteration, for when blocks are few.
    rate_q         is the network of `fitted_q` under link adaptation.
    piecewise_linear
                   interpolates a table, in a way that an exported graph can hold.
    model_based/   estimates the law of the signal-to-noise ratio, and solves the estimated link.
    actor_search   helps the actor of SB3's TD3 out of a local optimum, by trying random actions.

Keeping a run on disk
    run_folder     writes a run's files atomically, and checks them when it reads them.
    checkpoint     saves and restores a model's state without unpickling any code.
    shipped        finds the agents that come with the package, whose folders are in `pretrained/`.
    _compat        upgrades the records of earlier releases, and keeps the names in their zips.

Policies that were trained elsewhere
    sb3_zip        reads the policy out of any SB3 zip file.
    imported       turns such a zip, or an RL Zoo folder, into a policy with its own wrappers.

Taking a policy out of Python
    exporting      holds `export`, which writes an ONNX file or a lookup table.
    graphs         puts all that lies between observation and action into one torch module.
    onnx_writer    turns that module into an ONNX model, and checks it on real episodes.

The machine and the process
    memory         refuses a recipe that would not fit in memory.
    process        keeps a run's threads, seeds and signals apart from the program around it.
"""

import lazy_loader as _lazy_loader

from harq_agents import _compat

_compat.install()

# The names in `__init__.pyi` are loaded on first use,
# so that reading a recipe costs no torch or numba import.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
