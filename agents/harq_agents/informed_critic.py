"""A critic that sees earlier reports, for an actor that sees one observation.

On a channel such as Jakes fading, one report does not tell where the fading is heading, but a
pending packet hints at it. If that packet has gained little and the report is now good, the channel
is probably rising. So a critic of the observation alone learns that a starved packet is a good
omen. It then praises the actor for starving packets, although no action moves the channel, and the
actor ends by losing half of them.

Earlier reports tell the critic where the channel is heading, and no action changes them. The packet
is then valued only for what it can deliver. Only training needs the critic, so the trained policy
takes bare observations and has no memory.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

from harq_agents.rate_features import CAPACITY, RateFeatures
from harq_agents.rate_hybrid import RateHybridPolicy
from harq_agents.turns import TurnBuffer
from harq_gym import InputError
from harq_gym.envs.rate_feedback import REPORT

#: How many blocks ago the critic's reports came. They span both fast and slow fading.
LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


class FeaturesWithReports(RateFeatures):
    """`RateFeatures`, and then how far each earlier report lay above the newest.

    Those reports follow the observation's own entries. A bare observation gives zeros for them.
    """

    def forward(self, observations: Tensor) -> Tensor:
        assert self._observation_space.shape is not None
        (size,) = self._observation_space.shape
        features = super().forward(observations[:, :size])
        earlier = observations[:, size:]
        if earlier.shape[1] == 0:
            return nn.functional.pad(features, (0, len(LAGS)))
        differences = self._capacity(earlier) - features[:, [CAPACITY]]
        return torch.cat([features, 2 * differences], dim=1)


class _WithoutReports(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return features[:, : -len(LAGS)]


class InformedCriticPolicy(RateHybridPolicy):
    """For `FeaturesWithReports`. Its actor is not given the earlier reports."""

    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        assert isinstance(self.net_arch, list)
        inputs = self.features_dim - len(LAGS)
        layers = create_mlp(inputs, 0, self.net_arch, self.activation_fn)
        self.mlp_extractor.policy_net = nn.Sequential(_WithoutReports(), *layers)


class ReportBuffer(TurnBuffer):
    """Appends the earlier reports to a rollout's observations, and has the critic value them anew.

    Attributes:
        critic: The policy's `predict_values`, which must be set once the model is built.
    """

    critic: Callable[[Tensor], Tensor] | None = None
    _reports: Any = None  # the last blocks' reports, by block and lane

    def compute_returns_and_advantage(self, last_values: Tensor, dones: np.ndarray) -> None:
        if self.critic is None:
            raise InputError("this model can only learn on if harq_agents.load opens its run")
        self.observations = np.concatenate([self.observations, self._earlier_reports()], axis=2)
        with torch.no_grad():
            values = self.critic(torch.from_numpy(self.observations).flatten(0, 1))
        self.values = values.numpy().reshape(self.values.shape)
        super().compute_returns_and_advantage(last_values, dones)

    def _earlier_reports(self) -> np.ndarray:
        """Return them by block, lane and lag. An episode's first stands for those before it."""
        longest = max(LAGS)
        newest = self.observations[:, :, REPORT]
        if self.episode_starts[0].any():
            self._reports = np.tile(newest[0], (longest, 1))
        reports = np.concatenate([self._reports, newest])
        self._reports = reports[-longest:]
        return np.stack([reports[longest - lag : -lag] for lag in LAGS], axis=2)
