"""The engineer's baseline for an unknown mean SNR: estimate it, and act as if that were true.

Each lane keeps a posterior over a lattice of means. Before each block it lets the mean drift, and
after it Bayes' rule takes in the evidence of that block.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines import evidence
from harq_gym.baselines.lattice import SPACING, nodes_between
from harq_gym.baselines.playbook import Playbook
from harq_gym.baselines.policy import Baseline
from harq_gym.checks import InputError
from harq_gym.envs.feedback import Amis
from harq_gym.envs.task import Task
from harq_gym.envs.unwrapping import task_of
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.modulation import snr_for_capacity
from harq_gym.link.parameters import Link

_STEADY_DOUBT_DB = 12.0  # the range that is searched on a link whose mean does not move
_LEAST_JUMP_CHANCE = 1e-4  # per block, so that no estimate is ever past changing
_WILD_JUMPS = 0.1  # the share of a trace's steps that may go anywhere
_FLOOR = 1e-6  # under every likelihood, for evidence that rounding or a soft threshold has bent
_OFFSETS_DB = np.arange(-150, 150, 0.05)  # of an SNR from the mean
_PATIENCE = 6  # in lifetimes of a packet


class _Memory(NamedTuple):
    posterior: Array
    obs: Array
    mode: Array
    p: Array
    blocks_in_the_dark: Array
    playbook: Any


class AdaptivePolicy(Baseline):
    """Its memory is the `state` of `predict`. Pass it back in, with `episode_start`."""

    _depends_on = ("env_id", "actions", "joint", "max_rounds", "observation_size")

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        link = task.link
        if not link.parts.decoder.is_solvable:
            raise InputError("adaptive_policy needs an optimum for each SNR, so leave out code")
        means, _ = link.parts.mean.distribution
        doubt = 0.0 if link.parts.mean.moves else _STEADY_DOUBT_DB
        self._means = nodes_between(means[0] - doubt, means[-1] + doubt)
        self._drift, self._likelihoods = _drift(link, self._means), _likelihoods(link)
        self._playbook = Playbook(task)

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, Any]:
        self._check_observations(obs)
        idle, feedback = self._is_idle(obs), self._task.feedback
        posterior = np.full((len(obs), len(self._means)), 1 / len(self._means))
        in_the_dark = np.zeros(len(obs), int)
        if state is not None:
            state = _Memory(*state)
            carry_on = ~np.broadcast_to(np.asarray(episode_start, bool), len(obs))
            posterior[carry_on] = self._updated(state, obs)[carry_on]
            in_the_dark = np.where(idle, 0, state.blocks_in_the_dark + 1)

        mode, p, inner = self._playbook.decide(
            obs, posterior @ self._means, state and state.playbook
        )
        alone = idle
        if not feedback.shows_state:  # only an empty link brings news, so now and then empty it
            alone = idle | (in_the_dark > _PATIENCE * self._task.link.max_rounds)
        mode, p = np.where(alone, ONE_PACKET, mode), np.where(alone, 1.0, p)
        sent = self._task.encoding.decode(self._task.encoding.encode(mode, p), len(obs))
        return mode, p, _Memory(posterior, obs.copy(), *sent, in_the_dark, inner)

    def _is_idle(self, obs: Array) -> Array:
        return self._task.feedback.counters(obs)[:, 0] == 0

    def _updated(self, last: _Memory, obs: Array) -> Array:
        link, feedback = self._task.link, self._task.feedback
        curve = link.parts.input.curve
        if isinstance(feedback, Amis) and feedback.shows_state:
            before, after = feedback.read(last.obs)[0], feedback.read(obs)[0]
            known, snr = evidence.from_amis(
                before, last.mode, last.p, after, link.rate, link.max_rounds, curve
            )
        else:
            needed = min(snr_for_capacity(link.rate, curve), 1e30)
            known, snr = evidence.from_first_rounds(
                self._is_idle(last.obs), self._is_idle(obs), needed
            )
        offsets = 10 * np.log10(snr)[:, None] - self._means
        step = _OFFSETS_DB[1] - _OFFSETS_DB[0]
        index = np.rint((offsets - _OFFSETS_DB[0]) / step).clip(0, len(_OFFSETS_DB) - 1)
        posterior = last.posterior * self._likelihoods[known[:, None], index.astype(np.intp)]
        return (posterior / posterior.sum(axis=1, keepdims=True)) @ self._drift


def _likelihoods(link: Link) -> Array:
    """The chance of each kind of evidence, by how far its SNR lies above the mean."""

    def below(offsets_db: Array) -> Array:
        return link.parts.channel.cdf(10 ** ((link.snr_db + offsets_db) / 10))

    table = np.ones((4, len(_OFFSETS_DB)))
    table[evidence.EXACTLY] = below(_OFFSETS_DB + SPACING / 2) - below(_OFFSETS_DB - SPACING / 2)
    table[evidence.BELOW], table[evidence.ABOVE] = below(_OFFSETS_DB), 1 - below(_OFFSETS_DB)
    return table + _FLOOR


def _drift(link: Link, means: Array) -> Array:
    """P(next mean | this one). Of a trace it knows how often it steps, and how far on average."""
    anywhere = np.full((len(means),) * 2, 1 / len(means))
    chance, jump = _LEAST_JUMP_CHANCE, anywhere
    if link.parts.mean.moves_each_block:
        typical = max(link.parts.mean.typical_step_db, SPACING / 4)
        near = np.exp(-math.sqrt(2) * np.abs(means - means[:, None]) / typical)
        near /= near.sum(axis=1, keepdims=True)
        chance = max(1 / link.trace_hold, chance)
        jump = (1 - _WILD_JUMPS) * near + _WILD_JUMPS * anywhere
    return (1 - chance) * np.eye(len(means)) + chance * jump


def adaptive_policy(env: Any) -> AdaptivePolicy:
    """Estimate the mean SNR from the observations, and act as the best policy for that estimate.

    It knows the link's fading law and the range of its mean, but never the present mean.
    """
    return AdaptivePolicy(task_of(env))
