"""Learning under a limit on packet loss, by a Lagrange multiplier.

The learner pays a penalty for each lost packet. After each leg of training, the policy sends a few
blocks without exploring, and their losses are counted. The penalty then moves by dual ascent:

    log(penalty) += step x log(counted outage / aim).

The aim lies a little below the limit, since the count is noisy and the policy still changes.
"""

import math
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_wrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from harq_agents.rewards import typical_rate
from harq_gym.interop import task_of

_AIM = 0.93  # of the limit
_STEP = 0.4
_LEAST_PENALTY, _HIGHEST_PENALTY = 0.01, 100.0  # in packets of the typical rate


class LossPenalty(VecEnvWrapper):
    """Rewards less `penalty` for each lost packet. The transmitter knows which packets it lost."""

    def __init__(self, venv: VecEnv, max_outage: float) -> None:
        super().__init__(venv)
        self._aim = _AIM * max_outage
        self._unit = typical_rate(task_of(venv).link)
        self.penalty = self._unit

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, dones, infos = self.venv.step_wait()
        lost = self.last_info["lost"].astype(np.float32)
        return obs, rewards - self.penalty * lost, dones, infos

    def adjust(self, model: BaseAlgorithm, blocks: int) -> None:
        """Go on for so many blocks without exploring, and move the penalty. They count as steps."""
        assert model.env is not None
        obs: Any = model._last_obs
        memory = getattr(model, "_last_lstm_states", None) and _actor_memory(model)
        lost = delivered = 0
        for _ in range(blocks):
            actions, memory = model.predict(obs, memory, deterministic=True)
            obs, *_ = model.env.step(actions)
            info = self.last_info
            lost += info["lost"].sum()
            delivered += info["ack_head"].sum() + info["ack_next"].sum()
        model.num_timesteps += blocks * self.num_envs

        # One loss is added on both sides, so that a short count moves the penalty only a little.
        excess = math.log((lost + 1) / (self._aim * (lost + delivered) + 1))
        packets = self.penalty / self._unit * math.exp(_STEP * excess)
        self.penalty = self._unit * min(max(packets, _LEAST_PENALTY), _HIGHEST_PENALTY)


def _actor_memory(model: Any) -> tuple[np.ndarray, ...]:
    return tuple(part.numpy() for part in model._last_lstm_states.pi)


def loss_penalty_of(model: BaseAlgorithm) -> LossPenalty | None:
    found: Any = model.env and unwrap_vec_wrapper(model.env, LossPenalty)
    return found
