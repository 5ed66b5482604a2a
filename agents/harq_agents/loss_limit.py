"""Learning under a limit on packet loss, by a Lagrange multiplier.

The learner pays a penalty for each lost packet. After each leg of training, the policy sends some
blocks without exploring, and their losses are counted. The penalty then moves by dual ascent:

    log(penalty) += step x log(counted outage / aim).

The aim lies below the limit, since the count is noisy and the policy still changes.
"""

import math
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_wrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from harq_agents.rewards import typical_rate
from harq_gym.any_task import Definition, any_task_of
from harq_gym.link import Array

_AIM = 0.93  # of the limit
_STEP = 0.4
_RANGE_ON_A_LINK = 0.01, 100.0  # of the penalty, in packets of the typical rate
_RANGE_ON_A_PROBLEM = 1e-6, 1e6  # in units of its reward


class LossPenalty(VecEnvWrapper):
    """Rewards less `penalty` for each lost packet. The transmitter knows which packets it lost.

    On a problem the losses are its `cost`, and the problem holds their limit.

    Args:
        margin: Lowers the aim by so many standard errors of a count. That matters for rare losses.
    """

    def __init__(self, venv: VecEnv, max_outage: float, margin: float) -> None:
        super().__init__(venv)
        self._task = task = any_task_of(venv)
        self._margin = margin
        self._max_outage = max_outage
        is_problem = isinstance(task, Definition)
        self._unit = 1.0 if isinstance(task, Definition) else typical_rate(task.link)
        self._range = _RANGE_ON_A_PROBLEM if is_problem else _RANGE_ON_A_LINK
        self._lost_in_info = "cost" if is_problem else "lost"
        self.penalty = self._unit

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, dones, infos = self.venv.step_wait()
        return obs, rewards - self.penalty * self._lost().astype(np.float32), dones, infos

    def adjust(self, model: BaseAlgorithm, blocks: int) -> None:
        """Go on for so many blocks without exploring, and move the penalty. They count as steps."""
        assert model.env is not None
        obs: Any = model._last_obs
        memory = getattr(model, "_last_lstm_states", None) and _actor_memory(model)
        lost = 0.0
        allowed = 0.0
        for _ in range(blocks):
            actions, memory = model.predict(obs, memory, deterministic=True)
            obs, *_ = model.env.step(actions)
            lost += self._lost().sum()
            allowed += self._allowed()
        model.num_timesteps += blocks * self.num_envs

        aim = _AIM * allowed / (1 + self._margin / math.sqrt(allowed or 1))
        # One loss is added on both sides, so that a short count moves the penalty only a little.
        excess = math.log((lost + 1) / (aim + 1))
        units = self.penalty / self._unit * math.exp(_STEP * excess)
        self.penalty = self._unit * float(np.clip(units, *self._range))

    def _lost(self) -> Array:
        """Return the packets that each lane lost in the last step."""
        return self.last_info[self._lost_in_info]

    def _allowed(self) -> float:
        """Return the losses that the limit allows the last step, over all lanes."""
        if isinstance(self._task, Definition):
            return (self._task.max_cost or 0.0) * self.num_envs
        info = self.last_info
        packets = info["lost"].sum() + info["ack_head"].sum() + info["ack_next"].sum()
        return float(self._max_outage * packets)


def _actor_memory(model: Any) -> tuple[np.ndarray, ...]:
    return tuple(part.numpy() for part in model._last_lstm_states.pi)


def loss_penalty_of(model: BaseAlgorithm) -> LossPenalty | None:
    found: Any = model.env and unwrap_vec_wrapper(model.env, LossPenalty)
    return found
