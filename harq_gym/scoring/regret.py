"""The regret of one step: the optimal action's value less that of the action taken,

    regret(s, a) = max over a' of Q(s, a') - Q(s, a),

with Q integrated at the real state and share. Its long-run mean is the optimum less the policy's
mean reward.
"""

from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from harq_gym._types import Array
from harq_gym.baselines.multi_bit import fine_optimum, full_view
from harq_gym.baselines.tabular import TabularPolicy
from harq_gym.checks import InputError
from harq_gym.envs import Task, task_of
from harq_gym.exact.transitions import action_values_at
from harq_gym.link.records import State


@lru_cache(maxsize=4)
def _optimal_policy(task: Task) -> TabularPolicy:
    best = fine_optimum(full_view(task))
    return TabularPolicy(full_view(task), best.states, best.mode, best.p)


def regret(task: Task, state: State, last_snr: Array, mode: Array, p: Array) -> Array:
    best = fine_optimum(full_view(task))
    points = best.states.locate(state, last_snr)
    count, policy = len(mode), _optimal_policy(task)
    best_mode, best_p = policy._choose(points)
    optimal, taken = action_values_at(
        best.states,
        points.take(np.tile(np.arange(count), 2)),
        np.concatenate([best_mode, mode]),
        np.concatenate([best_p, p]),
        best.h,
        task.link.loss_penalty,
    ).reshape(2, count)
    # Within a cell an action can be a hair better than the cell's own: then it is the optimal one.
    return np.maximum(optimal - taken, 0.0)


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["regret"]` to each step of a single or native vector environment.

    Observations and rewards are untouched. With one-bit or quantised feedback the yardstick is
    still a transmitter that sees the AMIs, so no policy there reaches zero.
    """

    def __new__(cls, env: Any = None) -> Any:
        return _RecordVectorRegret(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        _check_native(env)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> Any:
        inner: Any = self.unwrapped
        state, last_snr, _ = inner.hidden()
        *result, info = self.env.step(action)
        mode, p = np.array([info["mode"]]), np.array([info["p"]])
        return *result, {**info, "regret": float(regret(inner.task, state, last_snr, mode, p)[0])}


class _RecordVectorRegret(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        _check_native(env)
        super().__init__(env)

    def step(self, actions: Any) -> Any:
        inner: Any = self.unwrapped
        state, last_snr, _ = inner.hidden()
        *result, info = self.env.step(actions)
        sent = info["_mode"].copy()  # not so where the step only reset the lane
        p = np.where(sent, info["p"], 1.0)
        values = regret(inner.task, state, last_snr, info["mode"], p) * sent
        return *result, {**info, "regret": values, "_regret": sent}


def _check_native(env: Any) -> None:
    task_of(env)
    if not hasattr(getattr(env, "unwrapped", None), "hidden"):
        raise InputError(
            "env must come from gym.make or the native gym.make_vec; or wrap each lane"
        )
