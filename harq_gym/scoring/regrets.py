"""The regret of one step: the optimal action's value less that of the action taken,

    regret(s, a) = max over a' of Q(s, a') - Q(s, a),

with Q integrated at the real state and share. Its long-run mean is the optimum less the policy's
mean reward. Where the mean SNR moves, Q is that of a transmitter which knows the present mean.
"""

from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from harq_gym._types import Array
from harq_gym.baselines.lattice import nearest_node, optimum_at
from harq_gym.baselines.multi_bit import fine_optimum, full_view
from harq_gym.baselines.tabular import TabularPolicy
from harq_gym.checks import InputError
from harq_gym.envs.lanes import Hidden
from harq_gym.envs.task import Task
from harq_gym.envs.unwrapping import task_of
from harq_gym.exact.policy_iteration import Optimum
from harq_gym.exact.transitions import action_values_at
from harq_gym.link.records import State


def regret(task: Task, hidden: Hidden, mode: Array, p: Array) -> Array:
    """Each lane's regret, for the mode and share that were applied after `hidden`."""
    state, last_snr, means = hidden
    task = full_view(task)
    if not task.link.parts.mean.moves and np.all(means == task.link.snr_db):
        return _regret(fine_optimum(task), task.actions, state, last_snr, mode, p)
    nodes, regrets = nearest_node(means), np.empty(len(mode))
    last_snr = last_snr * 10 ** ((nodes - means) / 10)
    for node in np.unique(nodes).tolist():
        at, best = nodes == node, optimum_at(task, node)
        some = State(*(column[at] for column in state))
        regrets[at] = _regret(best, task.actions, some, last_snr[at], mode[at], p[at])
    return regrets


@lru_cache(maxsize=256)
def _optimal_policy(best: Optimum, actions: str) -> TabularPolicy:
    return TabularPolicy(Task(best.states.link, actions=actions), best.states, best.mode, best.p)


def _regret(
    best: Optimum, actions: str, state: State, last_snr: Array, mode: Array, p: Array
) -> Array:
    points, count = best.states.locate(state, last_snr), len(mode)
    best_mode, best_p = _optimal_policy(best, actions)._choose(points)
    optimal, taken = action_values_at(
        best.states,
        points.take(np.tile(np.arange(count), 2)),
        np.concatenate([best_mode, mode]),
        np.concatenate([best_p, p]),
        best.h,
        best.states.link.loss_penalty,
    ).reshape(2, count)
    # Within a cell an action can be a hair better than the cell's own: then it is the optimal one.
    return np.maximum(optimal - taken, 0.0)


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["regret"]` to each step of a single or native vector environment.

    Observations and rewards are untouched. With limited feedback or a hidden mean SNR the yardstick
    is still a transmitter that sees all, so no policy there reaches zero.
    """

    def __new__(cls, env: Any = None) -> Any:
        return _RecordVectorRegret(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        _check_native(env)
        gym.Wrapper.__init__(self, env)

    def reset(self, **arguments: Any) -> Any:
        obs, info = self.env.reset(**arguments)
        return obs, {**info, "regret": 0.0}

    def step(self, action: Any) -> Any:
        inner: Any = self.unwrapped
        hidden = inner.hidden()
        *result, info = self.env.step(action)
        mode, p = np.array([info["mode"]]), np.array([info["p"]])
        return *result, {**info, "regret": float(regret(inner.task, hidden, mode, p)[0])}


class _RecordVectorRegret(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        _check_native(env)
        super().__init__(env)

    def reset(self, **arguments: Any) -> Any:
        obs, info = self.env.reset(**arguments)
        nothing = np.zeros(self.num_envs)
        return obs, {**info, "regret": nothing, "_regret": nothing.astype(bool)}

    def step(self, actions: Any) -> Any:
        inner: Any = self.unwrapped
        hidden = inner.hidden()
        *result, info = self.env.step(actions)
        sent = info["_mode"].copy()  # not so where the step only reset the lane
        values = regret(inner.task, hidden, info["mode"], np.where(sent, info["p"], 1.0)) * sent
        return *result, {**info, "regret": values, "_regret": sent}


def _check_native(env: Any) -> None:
    if not task_of(env).link.parts.decoder.is_solvable:
        raise InputError("regret needs the link's true optimum, and on real bits none is known")
    if not hasattr(getattr(env, "unwrapped", None), "hidden"):
        raise InputError(
            "env must come from gym.make or the native gym.make_vec; or wrap each lane"
        )
