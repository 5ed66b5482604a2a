"""The reward as SB3's own algorithms see it."""

from functools import cached_property
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from harq_gym import conventional_policy, olla_policy
from harq_gym.envs import Lanes, Task
from harq_gym.interop import task_of
from harq_gym.link import SNR_DB_LIMITS, Link

_PROBE_LANES, _PROBE_BLOCKS = 256, 200
_PROBE_MEANS = 12
_CODED_PROBE_BLOCKS = 12  # each is a decoding on every lane


def typical_rate(link: Link) -> float:
    """Return log2(1 + mean SNR), kept within the link's rates. A fixed rate gives that rate."""
    capacity = np.log2(1 + 10 ** (link.snr_db / 10))
    return float(np.clip(capacity, min(link.offered_rates), link.max_rate))


class CentredReward(VecEnvWrapper):
    """Rewards less conventional HARQ's mean, in units of a packet's worth.

    The task never ends, so a shift that no action moves changes no policy's rank; it keeps values
    near zero on any link. Unlike a running mean it has no state to save, and never dates a replay
    buffer. Where the mean SNR moves, each lane's shift is that of its present mean.

    That mean is sampled on lanes of its own. Where every block counts against a budget, clear
    `may_sample`: the shift is then the mean of the run's own first rewards.
    """

    may_sample = True

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self._probed = task = task_of(venv)
        self._unit = typical_rate(task.link) + task.link.loss_penalty
        self._total, self._count = 0.0, 0
        self._hidden = venv.get_attr("unwrapped", 0)[0].hidden

    @cached_property
    def _centres(self) -> tuple[list[float], list[float]]:
        """Mean SNRs, and the shift at each. Found at the first step, so that loading takes none."""
        task, mean = self._probed, self._probed.link.parts.mean
        if not mean.moves:
            return [task.link.snr_db], [_sampled_conventional_reward(task)]
        low, high = mean.distribution[0][[0, -1]].clip(*SNR_DB_LIMITS)
        means = np.linspace(low, high, _PROBE_MEANS).tolist()
        return means, [_sampled_conventional_reward(task.steady_at(db)) for db in means]

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        if not self.may_sample:
            obs, rewards, dones, infos = self.venv.step_wait()
            if self._count < _PROBE_LANES * _PROBE_BLOCKS:
                self._total, self._count = self._total + rewards.sum(), self._count + len(rewards)
            return obs, (rewards - self._total / self._count) / self._unit, dones, infos
        means, centres = self._centres
        centre: Any = centres[0]
        if len(means) > 1:
            centre = np.interp(self._hidden().mean_snr_db, means, centres).astype(np.float32)
        obs, rewards, dones, infos = self.venv.step_wait()
        return obs, (rewards - centre) / self._unit, dones, infos


def _sampled_conventional_reward(task: Task) -> float:
    lanes = Lanes(task, [np.random.default_rng(0)], _PROBE_LANES)
    # The best rates for conventional HARQ would come from the link's solution.
    policy, obs = (olla_policy if task.link.rates else conventional_policy)(task), lanes.restart()
    memory, rewards = None, []
    for _ in range(_PROBE_BLOCKS if task.link.code is None else _CODED_PROBE_BLOCKS):
        actions, memory = policy.predict(obs, memory)
        obs, reward, _ = lanes.step(actions)
        rewards.append(reward)
    return float(np.mean(rewards))
