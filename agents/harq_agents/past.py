"""Features that summarise the past of an episode, for `memory-ppo`.

One observation may hide what matters: the mean SNR, the bias of the report, or where a fading
channel is heading. So beside the usual features, the network gets

- the mean of each feature over the episode so far, and 1 / sqrt(the blocks in that mean);
- on a channel with memory, the last few reports, and a forecast in place of the newest one.

The forecast is linear in the past reports. It is fitted by least squares to the report that arrives
`csi_delay` blocks later, since that one tells of the block that is sent now. All of this comes from
observations alone.

The agent runs these features on NumPy arrays. `export` runs the same code on torch tensors, to
record it as a graph. So `xp` stands for whichever library the arguments belong to.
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

from harq_gym.interop import Remembering, task_of
from harq_gym.link import SNR_DB_LIMITS, Array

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


def _library_of(values: Any) -> Any:
    return torch if isinstance(values, torch.Tensor) else np


def _single(values: Any) -> Any:
    """Return the values in single precision."""
    return values.float() if isinstance(values, torch.Tensor) else values.astype(np.float32)


def _db_in(entries: Any) -> Any:
    """Return the dB that entries of an observation show. A graph keeps to single precision."""
    low, high = SNR_DB_LIMITS
    precise = entries if isinstance(entries, torch.Tensor) else entries.astype(np.float64)
    return low + (high - low) * precise


def _entry_for(snr: Any) -> Any:
    """Return the entry of an observation that shows a linear SNR."""
    low, high = SNR_DB_LIMITS
    snr_db = 10 * _library_of(snr).log10(snr)
    return _single(((snr_db - low) / (high - low)).clip(0, 1))


def _terms(reports: Any) -> Any:
    """Return the terms of the forecast, a row for each lane. Stored weights rely on their order.

    All but the constant scale with the reports' amplitude, so one fit serves any mean SNR.
    """
    xp = _library_of(reports)
    level = reports.mean(axis=1, keepdims=True)
    x = _single(reports / level)
    ones = xp.ones_like(level)
    relative = xp.concatenate([ones, x, xp.sqrt(x), xp.log(x + 0.05)], axis=1)
    return xp.concatenate([ones, xp.sqrt(level) * relative], axis=1)


class ReportForecast(nn.Module):
    """Least squares from a window of reports to the amplitude of a later one.

    Its sums are buffers, so a checkpoint keeps them with the network's weights.
    """

    gram: torch.Tensor
    moments: torch.Tensor
    weights: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        size = _terms(np.ones((1, _WINDOW))).shape[1]
        self.register_buffer("gram", torch.zeros(size, size, dtype=torch.float64))
        self.register_buffer("moments", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("weights", torch.zeros(size, dtype=torch.float64))

    def forward(self, reports: Any) -> Any:
        xp = _library_of(reports)
        weights = self.weights.float() if xp is torch else self.weights.numpy()
        amplitude = _terms(reports) @ weights
        is_fitted = xp.abs(weights).sum() > 0
        return xp.where(is_fitted, amplitude.clip(min=0.01) ** 2, reports[:, 0])

    def learn(self, reports: Array, later_report: Array) -> None:
        terms = torch.from_numpy(_terms(reports))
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

    @property
    def widths_of_past(self) -> list[int]:
        """The number of columns in each field of `Past`."""
        return [1, self.present.features_dim, _WINDOW if self.forecast else 0]

    def extend(self, obs: Any, past: Past | None, starts: Any) -> tuple[Any, Past]:
        """Return the extended observations, and what the lanes remember after seeing them."""
        xp = _library_of(obs)
        reports = obs[:, :0]
        informed = obs
        recent = []
        if self.forecast:
            reports = self._reports(obs, past, starts)
            informed = self._with_better_reports(obs, reports)
            # Each as its distance from the forecast, in tens of dB.
            reports_db = 10 * xp.log10(reports[:, :_SHOWN_REPORTS])
            distances = (reports_db - self._report_db(informed)) / 10
            recent = [_single(distances.clip(-2, 2))]
        now = self._present_features(informed)

        blocks = xp.ones_like(obs[:, :1])
        means = now
        if past is not None:
            blocks = blocks + past.blocks * ~starts[:, None]
            means = past.means + (now - past.means) / blocks
        parts = [obs, now, means, blocks**-0.5, *recent]
        return xp.concatenate(parts, axis=1), Past(blocks, means, reports)

    def _present_features(self, obs: Any) -> Any:
        if isinstance(obs, torch.Tensor):
            return self.present(obs)
        with torch.no_grad():
            return self.present(torch.from_numpy(obs)).numpy()

    def _report_db(self, obs: Any) -> Any:
        """Return the report of each observation, as a column."""
        return _db_in(obs[:, self.names.index("report"), None])

    def _reports(self, obs: Any, past: Past | None, starts: Any) -> Any:
        """Return the window with this block's report. An episode starts with that one alone."""
        xp = _library_of(obs)
        newest = 10 ** (self._report_db(obs) / 10)
        if past is None:
            return xp.tile(newest, (1, _WINDOW))
        older = xp.where(starts[:, None], newest, past.reports[:, :-1])
        return xp.concatenate([newest, older], axis=1)

    def _with_better_reports(self, obs: Any, reports: Any) -> Any:
        """Put in the forecast for the coming block, and the hindsight for the process's last."""
        assert self.forecast and self.lag_of_last_turn is not None
        better = {"report": self.forecast(reports)}
        if "report_1" in self.names and 0 <= self.lag_of_last_turn < _WINDOW:
            better["report_1"] = reports[:, self.lag_of_last_turn]
        for name, snr in better.items():
            place = self.names.index(name)
            columns = [obs[:, :place], _entry_for(snr)[:, None], obs[:, place + 1 :]]
            obs = _library_of(obs).concatenate(columns, axis=1)
        return obs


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
        return task_of(self._model.env).interface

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
