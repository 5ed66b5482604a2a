"""`HybridPolicy` under link adaptation: the new packet's rate is one more Gaussian coordinate."""

import math
from typing import Any, Self

import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.distributions import Normal

from harq_agents.hybrid import HybridDistribution, HybridPolicy

# In units of the link's typical rate:
_FIRST_STD = 0.35
_LEAST_STD = 0.045


class RateDistribution(HybridDistribution):
    """`log_prob` and `entropy` are those of mode and share. The rate's are kept apart.

    The rate has one mean for a packet that gets the whole block, and one for a packet that shares
    it. With a single mean, a drop would be tried at a rate too low to show its worth.

    Args:
        centre: The coordinate of a rate that is typical of the link.
        scale: How far the coordinate moves when the rate does by that much.
    """

    is_pending: Tensor

    def __init__(self, *of_share: Any, centre: float, scale: float) -> None:
        super().__init__(*of_share)
        self.centre = centre
        self.scale = scale

    def proba_distribution_net(self, latent_dim: int) -> nn.Linear:
        return nn.Linear(latent_dim, self.modes + 2 * self.joints + 3)

    def proba_distribution(self, outputs: Tensor) -> Self:
        self._alone, self._sharing, log_std = outputs[:, -3:].T
        self._std = _LEAST_STD + (log_std + math.log(_FIRST_STD)).clamp(max=0).exp()
        return super().proba_distribution(outputs[:, :-3])

    def rate(self, actions: Tensor) -> Normal:
        """Given the mode in `actions`."""
        mean = self._alone
        if self.joints:
            shares = (actions[:, 2 : self.modes] > 0).any(1) & self.is_pending
            mean = mean + self._sharing * shares
        return Normal(self.centre + self.scale * mean, self.scale * self._std, validate_args=False)

    def log_prob(self, actions: Tensor) -> Tensor:
        return super().log_prob(actions[:, :-1]) if self.joints else 0 * actions[:, 0]

    def sample(self) -> Tensor:
        share = super().sample()
        return self._with_rate(share, self.rate(share).sample())

    def mode(self) -> Tensor:
        share = super().mode()
        return self._with_rate(share, self.rate(share).mean)

    def _with_rate(self, share: Tensor, rate: Tensor) -> Tensor:
        return torch.cat([share, rate[:, None]], 1) if self.joints else rate[:, None]


class RateHybridPolicy(HybridPolicy):
    """For an environment with `rates` and `actions="scores"`. See `RateDistribution`."""

    action_dist: RateDistribution

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        rate_centre: float,
        rate_scale: float,
        **kwargs: Any,
    ) -> None:
        self.rate_centre = rate_centre
        self.rate_scale = rate_scale
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    _JOINTS_BY_SHAPE = {(1,): 0, (5,): 1, (7,): 2}  # noqa: RUF012

    def _distribution(self, joints: int) -> RateDistribution:
        of_share = joints, self.share_entropy, self.least_std
        return RateDistribution(*of_share, centre=self.rate_centre, scale=self.rate_scale)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"rate_centre": self.rate_centre, "rate_scale": self.rate_scale}
        return super()._get_constructor_parameters() | own

    def get_distribution(self, obs: Any) -> Distribution:
        self.action_dist.is_pending = obs[:, 0] > 0
        return super().get_distribution(obs)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        self.action_dist.is_pending = obs[:, 0] > 0
        actions, values, log_prob = super().forward(obs, deterministic)
        rate = self.action_dist.rate(actions)
        return (
            actions,
            values,
            log_prob + rate.log_prob(actions[:, -1]) * self._is_new(obs, actions),
        )

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        self.action_dist.is_pending = obs[:, 0] > 0
        values, log_prob, entropy = super().evaluate_actions(obs, actions)
        rate = self.action_dist.rate(actions)
        log_prob = log_prob + rate.log_prob(actions[:, -1]) * self._is_new(obs, actions)
        return values, log_prob, entropy + self.share_entropy * rate.entropy()

    def _is_new(self, obs: Tensor, actions: Tensor) -> Tensor:
        """Whether the block sends a new packet. If not, the link ignores the rate."""
        has_room = (actions[:, 0] < 0) & (obs[:, 1] == 0) & (self.action_dist.joints > 0)
        return (obs[:, 0] == 0) | has_room
