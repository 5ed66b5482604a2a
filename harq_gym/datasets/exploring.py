"""The behaviour policy: the user's policy pi, or with the probability epsilon a uniform draw.

Its probability of an action is

    mu(a | s) = (1 - epsilon) pi(a | s) + epsilon / size,

where `size` counts the actions. In a `Box` both mu and pi are densities, and `size` is the volume.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import Array, InputError
from harq_gym.interop.censoring import bad_action
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.interop.steps.classify import PolicyKind
from harq_gym.solvers.general.policy import LookupPolicy

NEVER_SAMPLING = PolicyKind.MEMORYLESS, PolicyKind.RECURRENT
#: From rows of observations, of the policy's own actions and of those taken, to pi of the last.
Likelihood = Callable[[Array, Array, Array], Array]


class Explorer:
    """Draws the random actions of one space, which is a `Box`, `Discrete` or `MultiDiscrete`."""

    def __init__(self, space: Any, epsilon: float, rng: np.random.Generator) -> None:
        self._space = space
        self._epsilon = epsilon
        self._rng = rng
        self._is_box = isinstance(space, spaces.Box)
        if self._is_box:
            self._low = space.low
            self._high = space.high
            self._size = np.prod(space.high - space.low, dtype=float)
        else:
            choices = space.n if isinstance(space, spaces.Discrete) else space.nvec
            self._low = 0
            self._high = choices - 1
            self._size = np.prod(choices, dtype=float)
        self.key = "action_density" if self._is_box else "action_probability"

    def members(self, actions: Any, lanes: int) -> Array:
        """Return a batch of actions inside the space. An environment would clip them just so."""
        shape = (lanes, *self._space.shape)
        array = np.asarray(actions)
        if array.dtype.kind not in "fiu" or array.shape != shape:
            raise bad_action(InputError(f"action must be numbers of shape {self._space.shape}"))
        if array.dtype.kind == "f":
            is_valid = array == (array if self._is_box else np.floor(array))
            if not is_valid.all():
                wanted = "not hold" if self._is_box else "be a whole number, not a fraction or"
                raise bad_action(InputError(f"action must {wanted} NaN"))
        return np.minimum(np.maximum(array, self._low), self._high).astype(self._space.dtype)

    def explore(self, members: Array) -> tuple[Array, Array]:
        """Return the actions to take, and which of them were drawn at random."""
        explored = self._rng.random(len(members)) < self._epsilon
        count = np.count_nonzero(explored)
        if not count:
            return members, explored
        taken = members.copy()
        shape = (count, *self._space.shape)
        if self._is_box:
            taken[explored] = self._low + (self._high - self._low) * self._rng.random(shape)
        else:
            taken[explored] = self._rng.integers(self._high + 1, size=shape)
        return taken, explored

    def mixed(self, likelihoods: Array) -> Array:
        """Return mu, given pi."""
        of_policy = (1 - self._epsilon) * likelihoods if self._epsilon < 1 else 0.0
        return of_policy + np.full(len(likelihoods), self._epsilon / self._size)


def with_likelihood(
    actor: Adapted, kind: PolicyKind, rng: np.random.Generator
) -> tuple[Callable[..., Any], Likelihood | None]:
    """Return how to ask a policy that has its wrappers folded in, and its pi if that is known."""
    if kind in NEVER_SAMPLING and actor.deterministic:
        return actor, lambda obs, own, taken: _of_choices([(1.0, own)], taken)
    if isinstance(actor.policy, LookupPolicy):
        return _mixture(actor.policy, rng)
    return actor, _of_sb3_model(actor)


def _of_choices(choices: list[tuple[float, Array]], taken: Array) -> Array:
    """Return pi for a policy that takes each of a few actions with its own probability."""
    chances = np.zeros(len(taken))
    for chance, members in choices:
        chances += chance * (members == taken).reshape(len(taken), -1).all(axis=1)
    is_box = taken.dtype.kind == "f"
    return np.where(chances > 0, np.inf, 0.0) if is_box else chances


def _mixture(policy: LookupPolicy, rng: np.random.Generator) -> tuple[Any, Likelihood]:
    """The tables are drawn here, since the policy's own generator does not follow the seed."""

    def ask(obs: Array, memory: None, starts: Array) -> tuple[Array, None]:
        members = np.array([members for _, members in policy.choices(obs)])
        drawn = rng.choice(len(members), len(obs), p=policy.probabilities)
        return members[drawn, np.arange(len(obs))], None

    return ask, lambda obs, own, taken: _of_choices(policy.choices(obs), taken)


def _of_sb3_model(actor: Adapted) -> Likelihood | None:
    """Return pi for a model that samples by Stable-Baselines3's own code, and else None."""
    if "stable_baselines3" not in sys.modules or actor.deterministic or actor.action_maps:
        return None
    import torch
    from stable_baselines3 import DQN
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
    from stable_baselines3.sac.policies import SACPolicy

    is_our_agent = hasattr(actor.policy, "_made_for") and not hasattr(actor.policy, "_wrapped_env")
    model: Any = getattr(actor.policy, "model", None) if is_our_agent else actor.policy
    if not isinstance(model, BaseAlgorithm) or model.use_sde:
        return None
    network: Any = model.policy
    space: Any = actor.action_space
    # An agent with memory shows its model more than the observation.
    sees_more = is_our_agent and model.observation_space != actor.policy.observation_space
    if sees_more or model.action_space != space or type(network).predict is not BasePolicy.predict:
        return None

    if isinstance(network, ActorCriticPolicy):
        with torch.no_grad():
            anywhere = network.obs_to_tensor(np.zeros(model.observation_space.shape or ()))[0]
            law = type(network.get_distribution(anywhere))
        # Another class may count a choice and a density together, as our `HybridPolicy` does.
        if not law.__module__.startswith("stable_baselines3."):
            return None

    def of_dqn(seen: Any, taken: Array) -> Array:
        greedy, _ = network.predict(seen, deterministic=True)
        rate = model.exploration_rate  # type: ignore[attr-defined]
        return (1 - rate) * (taken == greedy) + rate / space.n

    def of_actor_critic(seen: Any, taken: Array) -> Array:
        distribution = network.get_distribution(network.obs_to_tensor(seen)[0])
        likelihoods = chance_of(distribution, taken)
        if isinstance(space, spaces.Box):  # all that is clipped lands on the bounds
            likelihoods[np.any((taken == space.low) | (taken == space.high), axis=1)] = np.inf
        return likelihoods

    def of_sac(seen: Any, taken: Array) -> Array:
        mean, log_std, _ = network.actor.get_action_dist_params(network.obs_to_tensor(seen)[0])
        return chance_of(network.actor.action_dist.proba_distribution(mean, log_std), taken)

    def chance_of(distribution: Any, taken: Array) -> Array:
        log_chances = distribution.log_prob(torch.as_tensor(taken, device=network.device))
        return np.exp(log_chances.cpu().numpy().astype(float))

    known: dict[Any, Any] = {
        (BaseAlgorithm.predict, ActorCriticPolicy._predict): of_actor_critic,
        (BaseAlgorithm.predict, SACPolicy._predict): of_sac,
        (DQN.predict, DQN.policy_aliases["MlpPolicy"]._predict): of_dqn,
    }
    if (of_model := known.get((type(model).predict, type(network)._predict))) is None:
        return None

    def likelihood(obs: Array, own: Array, taken: Array) -> Array:
        seen = obs.copy()
        for transform in actor.observation_maps:
            seen = transform(seen)
        with torch.no_grad():
            return of_model(seen, taken)

    return likelihood
