"""Features that summarise the past of an episode, for `memory-ppo`.

One observation may hide what matters: the mean SNR, the bias of the report, or where a fading
channel is heading. So beside the usual features, the network gets

- the mean of each feature over the episode so far, and 1 / sqrt(the blocks in that mean);
- on a channel with memory, the last few reports, and a forecast in place of the newest one.

The forecast is linear in the past reports. It is fitted by least squares to the report that arrives
`csi_delay` blocks later, since that one tells of the block that is sent now. All of this comes from
observations alone.
"""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import nn

from harq_agents.interface import interface_of
from harq_gym.envs import read_db, shown_db
from harq_gym.interop import Remembering, task_of
from harq_gym.link import Array
from harq_gym.policies.tracker.predictor import terms_of_reports

_WINDOW = 24  # reports that the forecast reads
_SHOWN_REPORTS = 8  # of those, the newest that the network sees
_FIT_EVERY = 32  # blocks. Nearer ones would add little, as they share most of their window.
_SAMPLES_PER_TERM = 20  # with fewer, the newest report stands in for the forecast
_RIDGE = 1e-6


class Past(NamedTuple):
    """What each lane remembers."""

    blocks: Array  # (lanes, 1): the observations so far in the episode
    means: Array  # (lanes, features)
    reports: Array  # (lanes, _WINDOW or 0): linear, with the newest first


class ReportForecast(nn.Module):
    """Least squares from a window of reports to the amplitude of a later one.

    Its sums are buffers, so a checkpoint keeps them with the network's weights.
    """

    gram: torch.Tensor
    moments: torch.Tensor
    weights: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        size = terms_of_reports(np.ones((1, _WINDOW))).shape[1]
        self.register_buffer("gram", torch.zeros(size, size, dtype=torch.float64))
        self.register_buffer("moments", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("weights", torch.zeros(size, dtype=torch.float64))

    def forward(self, reports: Array) -> Array:
        if not self.weights.any():
            return reports[:, 0]
        amplitude = terms_of_reports(reports) @ self.weights.numpy()
        return np.maximum(amplitude, 0.01) ** 2

    def learn(self, reports: Array, later_report: Array) -> None:
        terms = torch.from_numpy(terms_of_reports(reports))
        self.gram += terms.T @ terms
        self.moments += terms.T @ torch.from_numpy(np.sqrt(later_report))
        samples = self.gram[0, 0]  # the first term is 1
        if samples >= _SAMPLES_PER_TERM * len(self.gram):
            ridge = torch.diag(_RIDGE * self.gram.diagonal())
            self.weights[:] = torch.linalg.solve(self.gram + ridge, self.moments)


class PastFeatures(BaseFeaturesExtractor):
    """`extend` appends all features to an observation, and `forward` only picks them out again.

    Args:
        observation_space: Stable-Baselines3 passes it.
        names: The `observation_names` of the bare environment.
        present: The features of one bare observation.
        lag_of_last_turn: On a channel with memory, how many blocks ago the report came that tells
            of this HARQ process's last block; negative if it is yet to come. Otherwise None.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        names: tuple[str, ...],
        present: BaseFeaturesExtractor,
        lag_of_last_turn: int | None,
    ) -> None:
        has_reports = lag_of_last_turn is not None
        size = 2 * present.features_dim + 1 + _SHOWN_REPORTS * has_reports
        super().__init__(observation_space, size)
        self.names = names
        self.present = present
        self.lag_of_last_turn = lag_of_last_turn
        self.forecast = ReportForecast() if has_reports else None

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return observations[:, len(self.names) :]

    def extend(self, obs: Array, past: Past | None, starts: Array) -> tuple[Array, Past]:
        """Return the extended observations, and what the lanes remember after seeing them."""
        reports = np.empty((len(obs), 0))
        informed, recent = obs, reports
        if self.forecast:
            reports = self._reports(obs, past, starts)
            informed = self._with_better_reports(obs, reports)
            # Each as its distance from the forecast, in tens of dB.
            forecast_db = read_db(informed[:, [self.names.index("report")]])
            recent = ((10 * np.log10(reports[:, :_SHOWN_REPORTS]) - forecast_db) / 10).clip(-2, 2)
        with torch.no_grad():
            now = self.present(torch.from_numpy(informed)).numpy()

        blocks = np.ones((len(obs), 1), np.float32)
        means = now
        if past is not None:
            blocks += past.blocks * ~starts[:, None]
            means = past.means + (now - past.means) / blocks
        parts = [obs, now, means, blocks**-0.5, recent]
        return np.concatenate(parts, axis=1, dtype=np.float32), Past(blocks, means, reports)

    def _reports(self, obs: Array, past: Past | None, starts: Array) -> Array:
        """Return the window with this block's report. An episode starts with that one alone."""
        newest = 10 ** (read_db(obs[:, [self.names.index("report")]]).astype(float) / 10)
        older = np.tile(newest, _WINDOW - 1)
        if past is not None:
            older = np.where(starts[:, None], older, past.reports[:, :-1])
        return np.concatenate([newest, older], axis=1)

    def _with_better_reports(self, obs: Array, reports: Array) -> Array:
        """Put in the forecast for the coming block, and the hindsight for the process's last."""
        assert self.forecast and self.lag_of_last_turn is not None
        better = {"report": self.forecast(reports)}
        if "report_1" in self.names and 0 <= self.lag_of_last_turn < _WINDOW:
            better["report_1"] = reports[:, self.lag_of_last_turn]
        informed = obs.copy()
        for name, snr in better.items():
            informed[:, self.names.index(name)] = shown_db(10 * np.log10(snr))
        return informed


class WithPast(VecEnvWrapper):
    """The lanes that `memory-ppo` trains on. Their episodes must begin only at a `reset`.

    Once the model is built, its own `PastFeatures` must take the place of `features`, so that the
    forecast is fitted where it is saved.
    """

    def __init__(self, venv: VecEnv, features: PastFeatures) -> None:
        size = len(features.names) + features.features_dim
        super().__init__(venv, spaces.Box(-np.inf, np.inf, (size,)))
        self.features = features
        self._delay = task_of(venv).link.csi_delay
        self._past: Past | None = None
        self._windows: dict[int, Array] = {}  # to fit, by the block that brings their target
        self._block = 0

    def reset(self) -> Array:
        self._past = None
        self._windows = {}
        self._block = 0
        return self._extended(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, dones, infos = self.venv.step_wait()
        self._block += 1
        return self._extended(obs), rewards, dones, infos

    def _extended(self, obs: Any) -> Array:
        extended, self._past = self.features.extend(obs, self._past, np.zeros(len(obs), bool))
        if forecast := self.features.forecast:
            reports = self._past.reports
            if self._block in self._windows:
                forecast.learn(self._windows.pop(self._block), reports[:, 0])
            if self._block % _FIT_EVERY == _WINDOW:
                self._windows[self._block + self._delay] = reports
        return extended


class RememberingPolicy(Remembering):
    """A model with `PastFeatures`, as a policy for the bare environment. `state` is its `Past`."""

    def __init__(self, model: BaseAlgorithm, features: PastFeatures) -> None:
        self._model = model
        self._features = features

    @property
    def _made_for(self) -> dict[str, Any]:
        return interface_of(task_of(self._model.env))

    def _predict(
        self, obs: Array, state: Any, starts: Array, deterministic: bool
    ) -> tuple[Array, Past]:
        extended, past = self._features.extend(obs, state and Past(*state), starts)
        actions, _ = self._model.predict(extended, deterministic=deterministic)
        return actions, past


def episode_blocks_of(model: BaseAlgorithm) -> int | None:
    """Return an episode's usual length, if the model's means must not run on into the next.

    They never forget. So they would blur a hidden mean SNR or bias that each episode draws anew.
    """
    task = task_of(model.env)
    hides_a_draw = task.link.csi_bias_spread_db or (task.link.snr_spread_db and not task.show_snr)
    has_means = isinstance(policy_of(model), RememberingPolicy)
    return gym.spec(task.env_id).max_episode_steps if hides_a_draw and has_means else None


def policy_of(model: BaseAlgorithm) -> Any:
    """Return what acts for this model on bare observations. That is usually the model itself."""
    features = getattr(model.policy, "features_extractor", None)
    return RememberingPolicy(model, features) if isinstance(features, PastFeatures) else model
