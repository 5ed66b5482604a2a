"""All that lies between the environment's observation and its action, as one torch module.

    observation -> normalisation -> features and memory -> network -> clipping -> action

Each piece is a copy of the policy's own module. Only what Stable-Baselines3 (SB3) does in NumPy
is written anew here. A module that remembers also takes and gives a `state`, with a row a lane.
"""

from copy import copy, deepcopy
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor, nn

from harq_agents.agent import Agent
from harq_agents.fitted_q import QPolicy
from harq_agents.model_based.learner import EstimatePolicy
from harq_agents.past import Past, PastFeatures
from harq_gym import InputError
from harq_gym.exporting import Subject
from harq_gym.interop import PolicyKind, Wrapping

_OF_SB3 = ("stable_baselines3.", "sb3_contrib.")


class Graph(nn.Module):
    """`forward` takes a state only if `state_size` is above 0, and then also gives the next."""

    def __init__(self, subject: Subject) -> None:
        super().__init__()
        network = _network_of(subject)
        normaliser = _normaliser_of(subject)
        _check_spaces(network, subject)
        self.normalise = _Normalise(normaliser) if normaliser else nn.Identity()
        self.network = _acting(_copy_of(network))
        self.clip = _Clip(subject.action_space, getattr(network, "squash_output", False))
        self.state_size: int = self.network.state_size
        self.eval()

    def forward(self, observation: Tensor, state: Tensor | None = None) -> Any:
        action, next_state = self.network(self.normalise(observation), state)
        action = self.clip(action)
        return (action, next_state) if self.state_size else action


def _network_of(subject: Subject) -> nn.Module:
    """Return the torch module that decides, if the policy's `predict` does nothing of its own."""
    policy = subject.actor.policy
    if isinstance(policy, nn.Module) and not hasattr(policy, "predict"):
        if subject.classified().kind is not PolicyKind.MEMORYLESS:
            raise InputError(
                "policy is a torch module that remembers, draws at random or fails when it is "
                "tried, so its graph would not act as it does"
            )
        return policy

    owner = policy.model if type(policy) is Agent else policy
    owner = _owner_of_predict(owner)
    network = _owner_of_predict(owner.policy) if isinstance(owner, BaseAlgorithm) else owner
    if isinstance(network, EstimatePolicy):
        raise InputError(
            "model-based has no network, since it acts on a solved link: write it as a .csv table"
        )
    if not isinstance(network, BasePolicy):
        raise InputError(
            f"policy ({type(policy).__name__}) decides by code of its own, and only a torch "
            "network can be written as ONNX; if it has no memory, write it as a .csv table"
        )
    return network


def _owner_of_predict(policy: Any) -> Any:
    """Return the object whose `predict` the policy has, or None unless SB3 wrote that method."""
    predict = getattr(policy, "predict", None)
    if not getattr(predict, "__module__", "").startswith(_OF_SB3):
        return None
    return getattr(predict, "__self__", None)


def _normaliser_of(subject: Subject) -> Any:
    """Return the `VecNormalize` that feeds the policy, if any. Refuse any other wrapper."""
    actor = subject.actor
    _refuse_wrappers(actor.wrapping, "env has")
    if actor.home:
        _refuse_wrappers(actor.home, "policy was trained with")
    normalisers = [wrapper for wrapper in actor.wrapping.outer if wrapper.norm_obs]
    if not normalisers and actor.observation_maps:  # the model brings that of its training
        normalisers = [actor.policy.get_vec_normalize_env()]
    if len(normalisers) > 1:
        raise InputError("env has several VecNormalize, and only one can go into the graph")
    return normalisers[0] if normalisers else None


def _refuse_wrappers(wrapping: Wrapping, whose: str) -> None:
    others = [wrapper for wrapper in wrapping.outer if type(wrapper) is not VecNormalize]
    for lane in wrapping.lanes:
        others += lane
    if others:
        names = ", ".join(dict.fromkeys(type(wrapper).__name__ for wrapper in others))
        raise InputError(
            f"{whose} {names}, which may change observations or actions and cannot go into the "
            "graph; only VecNormalize can. Put such code into the policy's features extractor, or "
            "if it changes only rewards, into a gymnasium.RewardWrapper"
        )


def _check_spaces(network: nn.Module, subject: Subject) -> None:
    """Other bounds betray a wrapper of the training that a loaded model no longer knows of."""
    if not isinstance(network, BasePolicy):
        return
    if network.action_space != subject.action_space:
        raise InputError(
            f"policy has the action_space {network.action_space}, "
            f"but env has {subject.action_space}"
        )
    own: Any = network.observation_space
    is_extended = type(subject.actor.policy) is Agent
    if not is_extended and not np.array_equal(own.low, subject.observation_space.low):
        raise InputError(
            f"policy has the observation_space {own}, but env has {subject.observation_space}"
        )


def _copy_of(network: nn.Module) -> nn.Module:
    """Return a copy on the CPU, since the exporter leaves its placeholders in what it runs."""
    memo: dict[int, Any] = {}
    for module in network.modules():
        attributes = vars(module)
        if "optimizer" in attributes:
            memo[id(attributes["optimizer"])] = None
        if "action_dist" in attributes:  # it holds tensors of training, which cannot be copied
            memo[id(attributes["action_dist"])] = copy(attributes["action_dist"])
    return deepcopy(network, memo).cpu().requires_grad_(False)


def _acting(network: nn.Module) -> "_Memoryless":
    if isinstance(network, RecurrentActorCriticPolicy):
        return _WithLstm(network)
    if isinstance(getattr(network, "features_extractor", None), PastFeatures):
        return _WithPast(network)
    return _Memoryless(network)


class _Memoryless(nn.Module):
    state_size = 0

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.policy: Any = policy

    def forward(self, obs: Tensor, state: Any) -> tuple[Tensor, Any]:
        if isinstance(self.policy, QPolicy):
            return self.policy.greedy(obs), state
        if isinstance(self.policy, BasePolicy):
            return self.policy._predict(obs, deterministic=True), state
        return self.policy(obs), state


class _WithPast(_Memoryless):
    """The state holds the fields of `Past`, side by side. Its first column counts the blocks."""

    def __init__(self, policy: Any) -> None:
        super().__init__(policy)
        self._widths = policy.features_extractor.widths_of_past
        self.state_size = sum(self._widths)

    def forward(self, obs: Tensor, state: Any) -> tuple[Tensor, Any]:
        past = Past(*state.split(self._widths, dim=1))
        starts = past.blocks[:, 0] == 0
        extended, past = self.policy.features_extractor.extend(obs, past, starts)
        next_state = torch.cat([field for field in past if field.shape[1]], dim=1)
        return super().forward(extended, next_state)


class _WithLstm(_Memoryless):
    """The state holds the hidden state and the cell state of each layer of the actor's LSTM."""

    def __init__(self, policy: Any) -> None:
        super().__init__(policy)
        lstm = policy.lstm_actor
        self.state_size = 2 * lstm.num_layers * lstm.hidden_size

    def forward(self, obs: Tensor, state: Any) -> tuple[Tensor, Any]:
        policy = self.policy
        lstm = policy.lstm_actor
        pieces = state.split(lstm.hidden_size, dim=1)
        latent = policy.pi_features_extractor(obs)
        next_pieces: list[Tensor] = []
        for layer, weights in enumerate(lstm.all_weights):
            latent, cell = torch.lstm_cell(latent, pieces[2 * layer : 2 * layer + 2], *weights)
            next_pieces += [latent, cell]
        latent = policy.mlp_extractor.forward_actor(latent)
        action = policy._get_action_dist_from_latent(latent).mode()
        return action, torch.cat(next_pieces, dim=1)


class _Normalise(nn.Module):
    """`VecNormalize`. It needs double precision, since an entry may have next to no variance."""

    def __init__(self, normaliser: Any) -> None:
        super().__init__()
        self._mean = torch.tensor(normaliser.obs_rms.mean)
        self._spread = torch.tensor(np.sqrt(normaliser.obs_rms.var + normaliser.epsilon))
        self._limit = float(normaliser.clip_obs)

    def forward(self, obs: Tensor) -> Tensor:
        normalised = (obs.double() - self._mean) / self._spread
        return normalised.float().clamp(-self._limit, self._limit)


class _Clip(nn.Module):
    """Gives the action the shape and the type of its space, and keeps it within a Box."""

    def __init__(self, space: Any, is_squashed: bool) -> None:
        super().__init__()
        self._shape = space.shape
        self._is_box = isinstance(space, spaces.Box)
        self._is_squashed = is_squashed
        if self._is_box:
            self._low = torch.tensor(space.low)
            self._high = torch.tensor(space.high)

    def forward(self, action: Tensor) -> Tensor:
        action = action.reshape(-1, *self._shape)
        if not self._is_box:
            return action.long()
        if self._is_squashed:  # a tanh has put it in [-1, 1]
            action = self._low + 0.5 * (action + 1.0) * (self._high - self._low)
        return torch.minimum(torch.maximum(action.float(), self._low), self._high)
