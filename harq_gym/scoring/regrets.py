"""The regret of one step: the optimal action's value less that of the action taken,

    regret(s, a) = max over a' of Q(s, a') - Q(s, a),

with Q integrated at the real state and share. Its long-run mean is the optimum less the policy's
mean reward. Where the mean SNR moves, Q is that of a transmitter which knows the present mean.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from harq_gym._runtime import Array, InputError
from harq_gym.envs.lanes import Hidden
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import HEAD_ALONE, Action
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.solvers.methods import full_state_of
from harq_gym.solvers.q_values import Steps, q_values_of, with_every_round
from harq_gym.solvers.snr_grid import nearest_node, optimum_at


def regret(task: Task, hidden: Hidden, action: Action) -> Array:
    """Each lane's regret, for the action that was applied after `hidden`."""
    regrets = np.empty(action.size)
    for lanes, (state, last_snr), best, policy in _by_mean(task, hidden):
        taken = Steps(state, last_snr, action.take(lanes))
        optimal = policy.at(best.model.states.locate(state, last_snr))
        # One call for both is quicker, since on few lanes a call costs more than its rows.
        twice = taken.take(np.tile(np.arange(len(last_snr)), 2))
        both = twice._replace(action=Action.joined([optimal, taken.action]))
        of_optimal, of_taken = q_values_of(best, both).reshape(2, -1)
        # An action can be a hair better than the policy's own: then it is the optimal one.
        regrets[lanes] = np.maximum(of_optimal - of_taken, 0.0)
    return regrets


def pending_value(task: Task, hidden: Hidden) -> Array:
    """What each lane's pending packets are worth to the optimum, which a reset throws away."""
    values = np.empty(len(hidden.last_snr))
    for lanes, (state, last_snr), best, _ in _by_mean(task, hidden):
        idle = state._replace(**dict.fromkeys(("k1", "I1", "k2", "I2"), 0 * state.k1))
        now, after = (best.model.states.locate(each, last_snr) for each in (state, idle))
        values[lanes] = best.model.read(best.h, now) - best.model.read(best.h, after)
    return values


def _by_mean(task: Task, hidden: Hidden) -> Iterator[tuple[Any, Any, Optimum[Any], Any]]:
    """For each mean SNR: its lanes, their states and last SNRs, and the optimum there."""
    task = task.with_full_state()
    means = hidden.mean_snr_db
    if not task.link.parts.mean.moves and np.all(means == task.link.snr_db):
        yield slice(None), hidden[:2], *_steady_optimum(task)
        return
    nodes = nearest_node(means)
    for node in np.unique(nodes).tolist():
        lanes = nodes == node
        best = optimum_at(task, node)
        state, last_snr, mean = hidden.take(lanes)
        at_node = state, last_snr * 10 ** ((node - mean) / 10)
        yield lanes, at_node, best, _policy_of(best, task.actions)


@lru_cache(maxsize=16)
def _steady_optimum(task: Task) -> tuple[Optimum[Any], Any]:
    solution = full_state_of(task).optimum(task)
    assert solution._optimum
    best = with_every_round(task, solution._optimum)
    return best, solution.policy if best is solution._optimum else _policy_of(best, task.actions)


@lru_cache(maxsize=256)
def _policy_of(best: Optimum[Any], actions: str) -> Any:
    task = Task(best.model.states.link, actions=actions)
    return full_state_of(task).policy(task, best)


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["regret"]` to each step of a single or native vector environment.

    Observations and rewards are untouched. With limited feedback or a hidden mean SNR the reference
    is still a transmitter that sees all, so no policy there reaches zero.

    Args:
        env: An environment of this package that has an optimum, from `gym.make` or `gym.make_vec`.

    Example:
        >>> env = harq_gym.RecordRegret(gym.make("MultiPacketHARQ-v0", max_rounds=2))
        >>> obs, info = env.reset(seed=0)
        >>> *_, info = env.step(env.action_space.sample())
        >>> print(f"{abs(info['regret']):.3f}")  # with nothing pending there is no choice
        0.000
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
        value = regret(inner.task, hidden, Action.of(info).repeated(1))
        return *result, {**info, "regret": float(value[0])}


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
        values = regret(inner.task, hidden, Action.of(info).where(~sent, HEAD_ALONE)) * sent
        return *result, {**info, "regret": values, "_regret": sent}


def _check_native(env: Any) -> None:
    full_state_of(task_of(env), "regret")
    if not hasattr(getattr(env, "unwrapped", None), "hidden"):
        raise InputError(
            "env must come from gym.make or the native gym.make_vec; or wrap each lane"
        )
