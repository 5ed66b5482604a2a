"""Getting TD3's actor out of the local optimum at 1P.

The actor only climbs the critic's slope. In most states that leads to 1P, and they drag the rest
along, to where tanh is flat and a valley lies between 1P and the share that the critic prefers. So
each update also tries a few random actions, and pulls the actor towards any that is rated higher.
"""

import torch
from stable_baselines3 import TD3

_STATES = 128
_TRIES = 8
_REACH = 0.98  # inside the bands of 1P and drop, and short of where tanh is flat


def add_actor_search(model: TD3, weight: float) -> None:
    """The pull is `weight` times the gain in Q times the squared distance before the tanh."""
    actor = model.actor
    critic = model.critic

    def add_gradient(*_: object) -> None:
        assert model.replay_buffer is not None
        obs = model.replay_buffer.sample(_STATES).observations
        raw = actor.mu[:-1](actor.features_extractor(obs))
        with torch.no_grad():
            tried = _REACH * (2 * torch.rand(_TRIES + 1, *raw.shape) - 1)
            tried[0] = raw.tanh().clamp(-_REACH, _REACH)
            Q = critic.q1_forward(obs.tile(_TRIES + 1, 1), tried.flatten(0, 1)).view(-1, _STATES)
            top, best = Q.max(0)
            gain = (top - Q[0]) * (obs[:, 0] > 0)
            aim = tried[best, torch.arange(_STATES)].atanh()
        (weight * gain @ (raw - aim).square().sum(1) / _STATES).backward()

    actor.optimizer.register_step_pre_hook(add_gradient)
