"""The reward as the learners see it."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from harq_gym.envs import Lanes, Task, task_of
from harq_gym.link import ONE_PACKET

_PROBE_LANES, _PROBE_BLOCKS = 256, 200


class CentredReward(VecEnvWrapper):
    """Rewards less conventional HARQ's mean, in units of a packet's worth.

    The task never ends, so a constant shift changes no policy's rank; it keeps values near zero on
    any link. Unlike a running mean it has no state to save, and never dates a replay buffer.
    """

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        task = task_of(venv)
        self._centre = _sampled_conventional_reward(task)
        self._unit = task.link.rate + task.link.loss_penalty

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, dones, infos = self.venv.step_wait()
        return obs, (rewards - self._centre) / self._unit, dones, infos


def _sampled_conventional_reward(task: Task) -> float:
    lanes = Lanes(task, [np.random.default_rng(0)], _PROBE_LANES)
    lanes.restart()
    actions = task.encoding.encode(np.full(_PROBE_LANES, ONE_PACKET), np.ones(_PROBE_LANES))
    return float(np.mean([lanes.step(actions)[1] for _ in range(_PROBE_BLOCKS)]))
