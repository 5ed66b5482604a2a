"""`fitted-q`'s network under link adaptation: Q of a share and a rate, which enter late.

Beside those two, the network is handed their products with the reported capacity, less the need
and the rate. It is not told what these mean for a packet.
"""

from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from harq_agents.fitted_q import QPolicy
from harq_agents.rate_features import CAPACITY, HEAD_NEED, HEAD_RATE, RateFeatures
from harq_gym.envs.rate_feedback import REPORT

# So many are tried in every state, before a closer look round the best.
_SHARES = 11
_RATES = 12
_ROWS = 128  # at a time, so that the values of all actions stay in the cache
_PEAK_WIDTH = 0.004  # Q is noisy, so the policy takes the centre of its peak


class RateQPolicy(QPolicy):
    """An action is handled as (p, the rate's coordinate). A drop is p = 0, and 1P is p = 1."""

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Box,
        features: dict[str, Any],
        width: int,
        share_width: int,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.features = RateFeatures(observation_space, **features)
        self.can_share = action_space.shape[0] > 1
        self.trunk = nn.Sequential(
            nn.Linear(self.features.features_dim, width),
            nn.SiLU(),
            nn.Linear(width, 1 + 2 * share_width),
        )
        self.of_action = nn.Linear(6, share_width, bias=False)
        self.of_action.weight.data *= 3
        self.optimizer = torch.optim.Adam(self.parameters(), betas=(0.9, 0.99), fused=True)
        count = min(_RATES if self.can_share else 4 * _RATES, len(features["rates"]))
        shares = torch.linspace(0, 1, _SHARES) if self.can_share else torch.ones(1)
        self._spacing = torch.tensor([self.can_share / (_SHARES - 1), 2 / count])
        self._tried = torch.cartesian_prod(shares, (torch.arange(count) + 0.5) * 2 / count - 1)
        steps = torch.linspace(-1, 1, 7)
        self._near = (self._spacing * torch.cartesian_prod(steps, steps)).unique(dim=0)

    def forward(self, features: Tensor, actions: Tensor) -> Tensor:
        """Q with a row per state and a column per action. `actions` are `_as_sent`."""
        p, coordinate = actions.unbind(-1)
        rates = self.features.rates
        capacity = features[:, CAPACITY, None]
        rate = rates[((coordinate + 1) * len(rates) / 2).long().clamp(0, len(rates) - 1)]
        rate = rate * coordinate.isfinite()
        is_idle = (features[:, HEAD_RATE] == 0)[:, None]
        new_gets = torch.where(is_idle, 1.0, 1 - p) * capacity
        head_gets = torch.where(is_idle, 0.0, p * capacity - features[:, HEAD_NEED, None])
        described = [
            2 * p - 1,
            rate,
            2 * (new_gets - rate),
            3 * head_gets,
            1.0 * (p == 1),
            1.0 * (p == 0),
        ]
        level, shift, weight = self.trunk(features).tensor_split(
            [1, 1 + self.of_action.out_features], 1
        )
        mixed = (shift[:, None] + self.of_action(torch.stack(described, -1))).tanh_()
        return level + 0.3 * torch.bmm(mixed, weight[..., None])[..., 0]

    def _as_sent(self, obs: Tensor, actions: Tensor) -> Tensor:
        """With nothing pending it is 1P, and with no new packet the rate is not a number."""
        p, coordinate = actions.expand(obs.shape[0], -1, -1).unbind(-1)
        is_idle = (obs[:, 0] == 0)[:, None]
        has_next = (obs[:, 1] > 0)[:, None]
        p = torch.where(is_idle, 1.0, p.clamp(0, 1))
        is_new = is_idle | (p < 1) & ~has_next
        return torch.stack([p, torch.where(is_new, coordinate.clamp(-1, 1), torch.nan)], -1)

    def _all_tried(self, obs: Tensor) -> Tensor:
        rows = obs.split(_ROWS)
        return torch.cat(
            [self(self.features(some), self._as_sent(some, self._tried)) for some in rows]
        )

    def values(self, obs: Tensor) -> Tensor:
        return self._all_tried(obs).amax(1)

    def baseline(self, before: Tensor, after: Tensor) -> Tensor:
        """Idle with the same report, which takes the noise of that report out of the target."""
        idle = torch.zeros_like(after)
        kept = [REPORT, *[-1] * self.features.show_snr]
        idle[:, kept] = after[:, kept]
        alone = self._as_sent(idle, self._tried[self._tried[:, 0] == 1])
        return self(self.features(idle), alone).amax(1)

    def decides(self, obs: Any) -> Any:
        return obs[:, 0] >= 0

    def decode(self, obs: Tensor, actions: Tensor) -> Tensor:
        p = torch.ones(len(obs))
        if self.can_share:
            p = torch.where(actions[:, 2] > 0, (actions[:, 3] + 1) / 2, 1.0 * (actions[:, 0] > 0))
        return self._as_sent(obs, torch.stack([p, actions[:, -1]], -1)[:, None])

    def _encode(self, actions: Tensor) -> Tensor:
        p = actions[:, 0].clamp(0, 1)
        coordinate = actions[:, 1].nan_to_num().clamp(-1, 1)
        if not self.can_share:
            return coordinate[:, None]
        scores = 2.0 * torch.stack([p == 1, p == 0, (p > 0) & (p < 1)], 1) - 1
        return torch.cat([scores, 2 * p[:, None] - 1, coordinate[:, None]], 1)

    def explore(self, obs: Tensor, temperature: float, epsilon: float) -> Tensor:
        probabilities = (self._all_tried(obs) / temperature).softmax(1)
        probabilities = probabilities.lerp(torch.tensor(1 / len(self._tried)), epsilon)
        chosen = self._tried[torch.multinomial(probabilities, 1)[:, 0]]
        return self._encode(chosen + self._spacing * (torch.rand(len(obs), 2) - 0.5))

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return torch.cat([self.greedy(rows) for rows in observation.split(_ROWS)])

    def greedy(self, obs: Tensor) -> Tensor:
        features = self.features(obs)
        best = self(features, self._as_sent(obs, self._tried)).argmax(1)
        near = self._tried[best, None] + self._near
        sent = self._as_sent(obs, near)
        Q = self(features, sent)
        # Only among actions of the best one's mode, or the centre could be in none.
        modes = (sent[..., 0] == 1).int() - (sent[..., 0] == 0).int()
        mode = modes.gather(1, Q.argmax(1, keepdim=True))
        weights = (Q / _PEAK_WIDTH).masked_fill(modes != mode, -torch.inf).softmax(1)
        p, coordinate = (weights[..., None] * near).sum(1).T
        return self._encode(
            torch.stack([torch.where(mode[:, 0] == 0, p, mode[:, 0]), coordinate], 1)
        )
