"""The reward as SB3's own algorithms see it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from harq_gym import conventional_policy, olla_policy
from harq_gym.envs import Lanes, Task
from harq_gym.interop import task_of
from harq_gym.link import Array, Link

_PROBE_LANES, _PROBE_BLOCKS = 256, 200
_DEGREE = 4  # of the polynomial that gives the shift for a shown mean SNR
_CODED_PROBE_BLOCKS = 12  # each is a decoding on every lane


def typical_rate(link: Link) -> float:
    """Return log2(1 + mean SNR), kept within the link's rates. A fixed rate gives that rate."""
    capacity = np.log2(1 + 10 ** (link.snr_db / 10))
    return float(np.clip(capacity, min(link.offered_rates), link.max_rate))


class CentredReward(VecEnvWrapper):
    """Rewards less a simple policy's mean reward, in units of a packet's worth.

    The task never ends, so a shift that no action moves changes no policy's rank; it keeps values
    near zero on any link. Unlike a running mean it has no state to save, and never dates a replay
    buffer. If the observation shows the mean SNR, the shift follows that entry. It never follows
    anything that the observation hides.

    That mean reward is sampled on lanes of its own. Where every block counts against a budget,
    clear `may_sample`: the shift is then the mean of the run's own first rewards.
    """

    may_sample = True

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self._probed = task = task_of(venv)
        self._unit = typical_rate(task.link) + task.link.loss_penalty
        self._total, self._count = 0.0, 0

    @cached_property
    def _shift(self) -> Callable[[Any], Any]:
        """A function of the observations. It is found at the first step, so loading takes none."""
        task = self._probed
        obs, rewards = _sample_of_a_simple_policy(task)
        mean_reward = float(np.mean(rewards))
        if not (task.show_snr and task.link.parts.mean.moves):
            return lambda obs: mean_reward
        entry = task.observation_names.index("mean_snr")
        shown = obs[..., entry].ravel()
        degree = min(_DEGREE, len(np.unique(shown)) - 1)
        if not degree:
            return lambda obs: mean_reward
        fit = np.polynomial.Polynomial.fit(shown, rewards.ravel(), degree)
        return lambda obs: fit(obs[:, entry].clip(*fit.domain)).astype(np.float32)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, dones, infos = self.venv.step_wait()
        if self.may_sample:
            return obs, (rewards - self._shift(obs)) / self._unit, dones, infos
        if self._count < _PROBE_LANES * _PROBE_BLOCKS:
            self._total += rewards.sum()
            self._count += len(rewards)
        return obs, (rewards - self._total / self._count) / self._unit, dones, infos


def _sample_of_a_simple_policy(task: Task) -> tuple[Array, Array]:
    """Return the observations after each block and its rewards, both by (block, lane)."""
    lanes = Lanes(task, [np.random.default_rng(0)], _PROBE_LANES)
    # The best rates for conventional HARQ would come from the link's solution.
    policy = (olla_policy if task.link.rates else conventional_policy)(task)
    obs = lanes.restart()
    memory = None
    observations, rewards = [], []
    for _ in range(_PROBE_BLOCKS if task.link.code is None else _CODED_PROBE_BLOCKS):
        actions, memory = policy.predict(obs, memory)
        obs, reward, _ = lanes.step(actions)
        observations.append(obs)
        rewards.append(reward)
    return np.array(observations), np.array(rewards)
