"""Learning under a limit on packet loss, by a Lagrange multiplier.

The learner pays a penalty for each lost packet. After each leg of training, the policy sends some
blocks without exploring, and their losses are counted. The penalty then moves by dual ascent:

    log(penalty) += step x log(counted outage / aim).

The aim lies below the limit, since the count is noisy and the policy still changes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_wrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from harq_agents.rewards import typical_rate
from harq_gym.any_task import Definition, any_task_of
from harq_gym.link import Array

_AIM = 0.93  # of the limit
_STEP = 0.4


class _Losses(NamedTuple):
    """What counts as a loss, and what one may cost.

    Attributes:
        key: Of the `info` that counts them.
        allowed: From a step's vector `info` to the losses that the limit allows, over all lanes.
        unit: The first penalty.
        range: Of the penalty, in that unit.
    """

    key: str
    allowed: Callable[[dict[str, Array]], float]
    unit: float
    range: tuple[float, float]


def _losses_of(venv: VecEnv, max_outage: float) -> _Losses:
    """On a problem the losses are its `cost`, and it has turned `max_outage` into `max_cost`."""
    task = any_task_of(venv)
    if isinstance(task, Definition):
        in_each_step = (task.max_cost or 0.0) * venv.num_envs
        return _Losses("cost", lambda info: in_each_step, 1.0, (1e-6, 1e6))

    def of_finished_packets(info: dict[str, Array]) -> float:
        packets = info["lost"].sum() + info["ack_head"].sum() + info["ack_next"].sum()
        return float(max_outage * packets)

    return _Losses("lost", of_finished_packets, typical_rate(task.link), (0.01, 100.0))


class LossPenalty(VecEnvWrapper):
    """Rewards less `penalty` for each lost packet. The transmitter knows which packets it lost.

    Args:
        margin: Lowers the aim by so many standard errors of a count. That matters for rare losses.
    """

    def __init__(self, venv: VecEnv, max_outage: float, margin: float) -> None:
        super().__init__(venv)
        self._losses = _losses_of(venv, max_outage)
        self._margin = margin
        self.penalty = self._losses.unit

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
            allowed += self._losses.allowed(self.last_info)
        model.num_timesteps += blocks * self.num_envs

        aim = _AIM * allowed / (1 + self._margin / math.sqrt(allowed or 1))
        # One loss is added on both sides, so that a short count moves the penalty only a little.
        excess = math.log((lost + 1) / (aim + 1))
        unit = self._losses.unit
        units = self.penalty / unit * math.exp(_STEP * excess)
        self.penalty = unit * float(np.clip(units, *self._losses.range))

    def _lost(self) -> Array:
        """Return the packets that each lane lost in the last step."""
        return self.last_info[self._losses.key]


def _actor_memory(model: Any) -> tuple[np.ndarray, ...]:
    return tuple(part.numpy() for part in model._last_lstm_states.pi)


def loss_penalty_of(model: BaseAlgorithm) -> LossPenalty | None:
    found: Any = model.env and unwrap_vec_wrapper(model.env, LossPenalty)
    return found
