"""`fitted-q`: fitted Q iteration over the mode and a continuous share, for when blocks are few.

Each round refits one small network to the targets of relative value iteration,

    Q(s, a) <- r + gamma [ max over a' of Q(s', a') - Q(idle) ],

on the blocks so far. It learns from observations and rewards, and knows none of a block's rules.
The share enters at the last hidden layer, so the maximum over it costs little and needs no actor.
1P and drop are the two ends of the share's axis, and learn from the shares near them.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor, nn

from harq_agents.features import HarqFeatures
from harq_agents.piecewise_linear import PiecewiseLinear
from harq_agents.rounds import LearnsInRounds

_PLAIN_MODES = 2  # 1P and drop, which come before the joint modes
_SHARES = 25  # that are tried for each joint mode
_SPACING = 2 / (_SHARES - 1)  # of their places, which run from -1 to 1
_ROWS = 256  # at a time, so that the values of all shares stay in the cache
_IDLE_KEPT = 0.25  # of the blocks with nothing pending, which hold no decision
_CANDIDATES = 10  # blocks looked at for each that a round fits
_ROUND_SCALE = 20  # a run has sqrt(steps / this) rounds
# Q is noisy, so the policy takes the centre of its peak and shares only for a clear gain. Both are
# in packets. Without the margin, shares next to 1 win half their ties with 1P.
_PEAK_WIDTH = _MARGIN = 0.01


class QPolicy(BasePolicy):
    """What `FittedQ` needs of its network, whose `forward` takes `features` and decoded actions."""

    features: Any

    @abstractmethod
    def values(self, obs: Tensor) -> Tensor:
        """The best Q of each observation."""

    @abstractmethod
    def baseline(self, before: Tensor, after: Tensor) -> Tensor:
        """The value of the idle link, from which the values `after` a block are counted."""

    @abstractmethod
    def decides(self, obs: np.ndarray) -> np.ndarray:
        """Whether the action counts."""

    @abstractmethod
    def decode(self, obs: Tensor, actions: Tensor) -> Tensor:
        """The environment's actions as `forward` takes them, one to a row."""

    @abstractmethod
    def greedy(self, obs: Tensor) -> Tensor:
        """The best action for each observation, with all rows worked on at once."""

    @abstractmethod
    def explore(self, obs: Tensor, temperature: float, epsilon: float) -> Tensor:
        """Actions from a softmax over Q, or with probability `epsilon` any."""


class ShareQPolicy(QPolicy):
    """Q, and its greedy policy in the "scores" encoding. Option 0 is 1P, 1 a drop, then the joints.

    A share is handled as its *place* from -1 to 1, which is half even in p and half in logit p.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Box,
        features: dict[str, Any],
        width: int,
        share_width: int,
        rate: float,
        shows_snr: bool = False,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.shows_snr = shows_snr
        self.joints = (action_space.shape[0] - _PLAIN_MODES) // 2
        self.features = HarqFeatures(observation_space, **features)
        self.trunk = nn.Sequential(
            nn.Linear(self.features.features_dim, width),
            nn.SiLU(),
            nn.Linear(width, 1 + share_width),
        )
        self.of_action = nn.Linear(5, share_width, bias=False)
        self.of_action.weight.data *= 3  # sharp enough from the start for superposition's cliff
        self.head = nn.Linear(share_width, 1, bias=False)
        self.optimizer = torch.optim.Adam(self.parameters(), betas=(0.9, 0.99), fused=True)

        # Under superposition, a head that has nothing yet needs 1 - p below 2^-R.
        self._reach = max(5.0, rate * math.log(2) + 2)
        logits = np.linspace(-self._reach, self._reach, 1001)
        places = np.tanh(logits / 2) + 2 * logits / self._reach
        #: From a place to its logit p.
        self.logit = PiecewiseLinear(places / places[-1], logits)
        joint_options = _PLAIN_MODES + torch.arange(self.joints).repeat_interleave(_SHARES)
        #: The actions that are tried in every state.
        self.options = torch.cat([torch.arange(_PLAIN_MODES), joint_options])
        self.places = torch.cat([torch.zeros(2), torch.linspace(-1, 1, _SHARES).tile(self.joints)])
        self._tried = self.describe(self.options, self.logit(self.places))

    def describe(self, options: Tensor, logits: Tensor) -> Tensor:
        """What the network sees of each action."""
        logits = torch.where(options < _PLAIN_MODES, self._reach * (1 - 2 * options), logits)
        share = torch.stack([2 * (logits / 2).tanh(), logits / 2], -1)
        second = (options > _PLAIN_MODES)[..., None]
        return torch.cat([share, share * second / 2, second], -1)

    def forward(self, features: Tensor, described: Tensor | None = None) -> Tensor:
        """Q with a row per state and a column per action: those `described`, or all tried."""
        hidden = self.trunk(features)[:, None]
        mixed = hidden[..., 1:] + self.of_action(self._tried if described is None else described)
        return hidden[..., 0] + self.head(mixed.tanh_())[..., 0]

    def values(self, obs: Tensor) -> Tensor:
        """With nothing pending there is only 1P."""
        pending = obs[:, 0] > 0
        features = self.features(obs)
        values = self(features, self._tried[:1])[:, 0]
        best = [self(rows).amax(1) for rows in features[pending].split(_ROWS)]
        return values.masked_scatter(pending, torch.cat(best))

    def encode(self, options: Tensor, places: Tensor) -> Tensor:
        scores = 2.0 * nn.functional.one_hot(options, _PLAIN_MODES + self.joints) - 1
        coordinate = (self.logit(places) / 2).tanh()
        return torch.cat([scores, coordinate[:, None].expand(-1, self.joints)], 1)

    def decode(self, obs: Tensor, actions: Tensor) -> Tensor:
        options = actions[:, : -self.joints].argmax(1)
        return self.describe(options, 2 * actions[:, -1].atanh())[:, None]

    def baseline(self, before: Tensor, after: Tensor) -> Tensor:
        idle = torch.zeros_like(before)
        idle[:, -1] = before[:, -1] * self.shows_snr  # each mean SNR has its own level
        return self.values(idle)

    def decides(self, obs: np.ndarray) -> np.ndarray:
        return obs[:, 0] > 0

    def explore(self, obs: Tensor, temperature: float, epsilon: float) -> Tensor:
        logits = self(self.features(obs)) / temperature
        logits[:, :_PLAIN_MODES] += math.log(_SHARES / 4)  # or the many shares would crowd them out
        probabilities = logits.softmax(1).lerp(torch.tensor(1 / logits.shape[1]), epsilon)
        chosen = torch.multinomial(probabilities, 1)[:, 0]
        places = self.places[chosen] + _SPACING * (torch.rand(len(obs)) - 0.5)
        return self.encode(self.options[chosen] * (obs[:, 0] > 0), places)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return torch.cat([self._greedy(rows) for rows in self.features(observation).split(_ROWS)])

    def greedy(self, obs: Tensor) -> Tensor:
        return self._greedy(self.features(obs))

    def _greedy(self, features: Tensor) -> Tensor:
        Q = self(features)
        best = _PLAIN_MODES + Q[:, _PLAIN_MODES:].argmax(1)
        near = (self.places[best, None] + torch.linspace(-0.2, 0.2, 21)).clamp(-1, 1)
        joint = self.options[best]
        peak = self(features, self.describe(joint[:, None].expand_as(near), self.logit(near)))
        plain_value, plain = Q[:, :_PLAIN_MODES].max(1)
        options = torch.where(peak.amax(1) > plain_value + _MARGIN, joint, plain)
        return self.encode(options, ((peak / _PEAK_WIDTH).softmax(1) * near).sum(1))


class FittedQ(LearnsInRounds):
    """Its `recipe` also holds `reward_unit`, a packet's worth."""

    policy: QPolicy

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []

    @property
    def _rounds(self) -> int:
        steps = self.recipe["steps"]
        return min(math.ceil(math.sqrt(steps / _ROUND_SCALE)), math.ceil(steps / self.n_envs))

    def _round(self, steps: int) -> int:
        return steps * self._rounds // self.recipe["steps"]

    @torch.no_grad()
    def _explore(self, obs: np.ndarray) -> np.ndarray:
        recipe = self.recipe
        policy = self.policy
        first = recipe["temperature"]
        last = recipe["final_temperature"]
        temperature = first * (last / first) ** min(self.num_timesteps / recipe["steps"], 1)
        return policy.explore(torch.from_numpy(obs), temperature, recipe["epsilon"]).numpy()

    def _fit(
        self, obs: np.ndarray, actions: np.ndarray, rewards: np.ndarray, next_obs: np.ndarray
    ) -> None:
        recipe = self.recipe
        policy = self.policy
        updates = recipe["gradient_steps"]
        batch = recipe["batch_size"]
        enough = _CANDIDATES * updates * batch
        many = len(obs) > enough  # then a shuffle of them all would cost more than the fit
        rows = (torch.randint(len(obs), (enough,)) if many else torch.randperm(len(obs))).numpy()
        kept = policy.decides(obs[rows]) | (np.arange(len(rows)) < _IDLE_KEPT * len(rows))
        rows = rows[kept][: updates * batch]
        with torch.no_grad():
            before = torch.from_numpy(obs[rows])
            after = torch.from_numpy(next_obs[rows])
            targets = torch.from_numpy(rewards[rows]) / recipe["reward_unit"]
            targets += recipe["gamma"] * (policy.values(after) - policy.baseline(before, after))
            targets -= targets.mean()
            features = policy.features(before)
            described = policy.decode(before, torch.from_numpy(actions[rows]))

        for update in range(updates):
            remaining = max(1 - (self._n_updates + update / updates) / self._rounds, 0)
            policy.optimizer.param_groups[0]["lr"] = recipe["learning_rate"] * remaining
            first = update * batch % max(len(rows) - batch + 1, 1)
            some = slice(first, first + batch)
            Q = policy(features[some], described[some])[:, 0]
            policy.optimizer.zero_grad()
            nn.functional.mse_loss(Q, targets[some]).backward()
            policy.optimizer.step()
