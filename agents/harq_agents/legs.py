"""A run is a series of legs, each a second or two long.

A leg starts from empty lanes, and from random numbers fixed by the seed and the step count.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import unwrap_vec_wrapper

from harq_agents.loss_limit import loss_penalty_of
from harq_agents.models import Anneal, Recipe, build_model
from harq_agents.past import policy_of
from harq_agents.process import isolated, seed_generators
from harq_agents.rewards import CentredReward
from harq_agents.vec_env import NativeVecEnv

_CHECKED_BLOCKS = 16  # on each lane, under a limit on loss


def train_leg(
    model: BaseAlgorithm, recipe: Recipe, seed: int, callbacks: Sequence[BaseCallback] = ()
) -> None:
    sequence = np.random.SeedSequence(seed, spawn_key=(model.num_timesteps,))
    learner_seed, channel_seed = sequence.generate_state(2).tolist()
    seed_generators(learner_seed)
    model.action_space.seed(learner_seed)
    assert model.env is not None
    model.env.seed(channel_seed)
    model._last_obs = None  # makes `learn` reset the lanes
    steps = min(recipe["leg_blocks"] * recipe["lanes"], recipe["steps"] - model.num_timesteps)
    model.learn(steps, [Anneal(recipe), *callbacks], reset_num_timesteps=False)

    if limit := loss_penalty_of(model):
        rollout = recipe.get("n_steps", _CHECKED_BLOCKS)
        # Whole rollouts, as budgets count those.
        blocks = rollout * math.ceil(recipe.get("checked_blocks", 1) / rollout)
        if model.num_timesteps + blocks * recipe["lanes"] < recipe["steps"]:
            limit.adjust(model, blocks)


def train_in_memory(
    agent: str, recipe: Recipe, envs: VectorEnv, seed: int, max_outage: float | None = None
) -> Any:
    """As `train`, on no blocks but those of `envs`, which have no time limit. Wrappers watch."""
    with isolated():
        adapter = NativeVecEnv(envs.unwrapped)
        model = build_model(agent, recipe, adapter, seed, max_outage)
        adapter.native = envs  # the steps pass the caller's wrappers
        centring: Any = model.env and unwrap_vec_wrapper(model.env, CentredReward)
        if centring:
            centring.may_sample = False
        model.set_logger(Logger(None, []))
        while model.num_timesteps < recipe["steps"]:
            train_leg(model, recipe, seed)
        adapter.native = envs.unwrapped
    return policy_of(model)
