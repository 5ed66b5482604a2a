"""A policy over HARQ's real action: a mode, and a share p that matters only in a joint mode.

    pi(mode, p | s) = Categorical(mode | s) * Normal(logit p | s, mode) ** [mode is joint]

The best policy jumps from a drop straight to p near 1, which one Gaussian over p cannot follow.
Working in logit p gives superposition the fine shares that it needs near 1.
"""

import math
from typing import Any, ClassVar, Self

import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from harq_agents.features import HarqFeatures
from harq_gym import InputError

_PLAIN_MODES = 2  # 1P and drop, which come before the joint modes
_LARGEST_LOG_STD = 0.5
_LARGEST_COORDINATE = 1 - 1e-6  # of 2p - 1, whose logit must stay finite in float32
_LOG_SQRT_2PI = math.log(2 * math.pi) / 2


class HybridDistribution(Distribution):
    """Over actions in the "scores" encoding: +1 for the chosen mode, then 2p - 1 per joint mode.

    Likelihood and entropy are those of logit p. The change of variable cancels in PPO's ratio.
    Tensors here hold one row per mode and one column per lane, the faster way round for softmax.
    """

    def __init__(self, joints: int, share_entropy: float, least_std: float) -> None:
        super().__init__()
        self.joints, self.modes = joints, _PLAIN_MODES + joints
        self.share_entropy, self.least_std = share_entropy, least_std

    def proba_distribution_net(self, latent_dim: int) -> nn.Linear:
        return nn.Linear(latent_dim, self.modes + 2 * self.joints)

    def proba_distribution(self, outputs: Tensor) -> Self:
        logits, self.mean, log_std = outputs.T.contiguous().split(
            [self.modes, self.joints, self.joints]
        )
        self.log_modes = logits.log_softmax(0)
        self.log_std = (self.least_std + log_std.clamp(max=_LARGEST_LOG_STD).exp()).log()
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        scores, coordinates = actions.T.contiguous().split([self.modes, self.joints])
        chosen = (scores > 0).float()
        deviation = (2 * coordinates.atanh() - self.mean) * (-self.log_std).exp()
        log_shares = -0.5 * deviation.square() - self.log_std - _LOG_SQRT_2PI
        return (chosen * self.log_modes).sum(0) + (chosen[_PLAIN_MODES:] * log_shares).sum(0)

    def entropy(self) -> Tensor:
        # A share's entropy is not weighted by its mode's probability: a narrow share would then
        # count against its mode, and a share out of use would stop exploring.
        of_shares = (self.log_std + _LOG_SQRT_2PI + 0.5).sum(0)
        return self.share_entropy * of_shares - (self.log_modes.exp() * self.log_modes).sum(0)

    def sample(self) -> Tensor:
        below = self.log_modes[:-1].exp().cumsum(0)
        mode = (torch.rand_like(below[0]) >= below).sum(0)
        return self._encode(mode, self.mean + self.log_std.exp() * torch.randn_like(self.mean))

    def mode(self) -> Tensor:
        return self._encode(self.log_modes.max(0).indices, self.mean)

    def _encode(self, mode: Tensor, logit_p: Tensor) -> Tensor:
        scores = 2.0 * (torch.arange(self.modes, device=mode.device)[:, None] == mode) - 1
        coordinates = (logit_p / 2).tanh().clamp(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        return torch.cat([scores, coordinates]).T.contiguous()

    def actions_from_params(self, outputs: Tensor, deterministic: bool = False) -> Tensor:
        return self.proba_distribution(outputs).get_actions(deterministic)

    def log_prob_from_params(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        actions = self.actions_from_params(outputs)
        return actions, self.log_prob(actions)


class HybridPolicy(ActorCriticPolicy):
    """For `PPO(HybridPolicy, env)`, where `env` has `actions="scores"`.

    Args:
        observation_space: Stable-Baselines3 passes it.
        action_space: The same.
        lr_schedule: The same.
        joint_bias: The joint modes' head start, in logits. Sharing a block with an untrained p is
            worse than 1P, so without it the mode can collapse before p is learned.
        share_entropy: The weight of the shares' entropy in the bonus, beside the mode's 1.
        least_std: Added to the learned spread of logit p. The gradient of the mean drowns in the
            channel's noise once the spread is much smaller.
        **kwargs: Those of `ActorCriticPolicy`. The features default to `HarqFeatures`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO(harq_agents.HybridPolicy, gym.make("MultiPacketHARQ-v0", actions="scores"))
    """

    action_dist: HybridDistribution
    _JOINTS_BY_SHAPE: ClassVar[dict[Any, int]] = {(4,): 1, (6,): 2}

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        joint_bias: float = 1.5,
        share_entropy: float = 0.1,
        least_std: float = 0.15,
        **kwargs: Any,
    ) -> None:
        if action_space.shape not in self._JOINTS_BY_SHAPE:
            raise InputError(
                f"HybridPolicy needs a fixed rate and actions='scores', got {action_space}"
            )
        if kwargs.get("use_sde"):
            raise InputError("use_sde must be False: HybridPolicy learns its own spread of p")
        self.joint_bias, self.share_entropy, self.least_std = joint_bias, share_entropy, least_std
        kwargs.setdefault("features_extractor_class", HarqFeatures)
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        del self.log_std  # the Gaussian head gives way to the hybrid one
        joints = self._JOINTS_BY_SHAPE[self.action_space.shape]
        self.action_dist = self._distribution(joints)
        self.action_net = head = self.action_dist.proba_distribution_net(
            self.mlp_extractor.latent_dim_pi
        )
        self.init_weights(head, gain=0.01)
        head.bias.data[_PLAIN_MODES : _PLAIN_MODES + joints] = self.joint_bias
        head.bias.data[_PLAIN_MODES + 2 * joints :][:joints] = self.log_std_init
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _distribution(self, joints: int) -> HybridDistribution:
        return HybridDistribution(joints, self.share_entropy, self.least_std)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("joint_bias", "share_entropy", "least_std")}
        return super()._get_constructor_parameters() | own

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> HybridDistribution:
        return self.action_dist.proba_distribution(self.action_net(latent_pi))

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        actions, values, log_prob = super().forward(obs, deterministic)
        return actions, values, log_prob * _pending(obs)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, log_prob, entropy = super().evaluate_actions(obs, actions)
        assert entropy is not None
        pending = _pending(obs)
        return values, log_prob * pending, entropy * pending


def _pending(obs: Tensor) -> Tensor:
    """With nothing pending the link ignores the action, so its gradient would be pure noise."""
    return (obs[:, 0] > 0).float()
