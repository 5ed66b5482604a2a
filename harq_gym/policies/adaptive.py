"""The estimator behind `adaptive_policy`: Bayes' filter over the mean SNR.

Each lane keeps a posterior over a grid of means. Before each block it lets the mean drift, and
after it takes in what that block told of its SNR. Whether a block is used depends on what was known
before it was sent, never on its outcome, so that evidence is unbiased.
"""

import math

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.feedback import Amis
from harq_gym.envs.rate_feedback import RateFeedback
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.inverse import snr_bounds, still_pending
from harq_gym.link.modes import DROP, ONE_PACKET
from harq_gym.link.modulation import snr_for_capacity
from harq_gym.link.parameters import Link
from harq_gym.link.records import State

_NOTHING, _EXACTLY, _ABOVE, _BELOW = range(4)  # what a block tells of its SNR
# On a steady link: how far below the SNR that K rounds need, and above that which one needs.
_BELOW_DB = 8.0
_ABOVE_DB = 20.0
_LEAST_JUMP = 1e-4  # its probability per block, so that no estimate is ever past changing
_WILD_JUMPS = 0.1  # the share of a trace's steps that may go anywhere
_LEAST_LIKELIHOOD = 1e-6  # for evidence that rounding or a soft threshold has bent
_OFFSETS_DB = np.arange(-150, 150, 0.05)  # of an SNR from the mean


def possible_means(link: Link) -> tuple[float, float]:
    """The range of a mean that moves. Otherwise that in which the policy matters, by R and K."""
    if link.parts.mean.moves:
        means, _ = link.parts.mean.distribution
        return means[0], means[-1]
    least = min(link.offered_rates) / link.max_rounds
    low, high = (10 * math.log10(2**bits - 1) for bits in (least, link.max_rate))
    return max(low - _BELOW_DB, SNR_DB_LIMITS[0]), min(high + _ABOVE_DB, SNR_DB_LIMITS[1])


class MeanSnrFilter:
    def __init__(self, task: Task, means: Array, spacing: float) -> None:
        self._task = task
        self.means = means
        self._drift = _drift(task.link, means, spacing)
        self._likelihoods = _likelihoods(task.link, spacing)

    def updated(self, posterior: Array, obs: Array, sent: Action, next_obs: Array) -> Array:
        link = self._task.link
        feedback = self._task.feedback
        if isinstance(feedback, RateFeedback):  # a report has the law of an SNR
            known = np.full(len(obs), _EXACTLY)
            snr = feedback.reports(next_obs)
        elif isinstance(feedback, Amis) and feedback.shows_state:
            known, snr = _from_amis(link, feedback.read(obs)[0], sent, feedback.read(next_obs)[0])
        else:  # ACKs are plain to read only for a new packet that was sent by itself
            was_idle, is_idle = (feedback.counters(each)[:, 0] == 0 for each in (obs, next_obs))
            known = np.where(was_idle, np.where(is_idle, _ABOVE, _BELOW), _NOTHING)
            snr = np.full(len(obs), min(snr_for_capacity(link.rate, link.parts.input.curve), 1e30))
        offsets = 10 * np.log10(snr)[:, None] - self.means
        step = _OFFSETS_DB[1] - _OFFSETS_DB[0]
        index = np.rint((offsets - _OFFSETS_DB[0]) / step).clip(0, len(_OFFSETS_DB) - 1)
        posterior = posterior * self._likelihoods[known[:, None], index.astype(np.intp)]
        return (posterior / posterior.sum(axis=1, keepdims=True)) @ self._drift


def _from_amis(link: Link, before: State, sent: Action, after: State) -> tuple[Array, Array]:
    """For each lane, what is known of the SNR, and the SNR that this refers to."""
    head_stays, next_stays = still_pending(before, after)
    # A head that had to leave may have decoded or not, and the observation does not say.
    may_have_failed = head_stays | (before.k1 + 1 == link.max_rounds) | (sent.mode == DROP)
    acks = np.array([[True], [False]]) & ~head_stays
    curve = link.parts.input.curve
    (if_decoded, if_failed), (_, failing_below) = snr_bounds(before, sent, after, acks, curve)
    failed = may_have_failed & (head_stays | (if_failed <= failing_below))
    snr = np.where(failed, if_failed, if_decoded)
    known = np.where(head_stays | next_stays & (sent.mode != ONE_PACKET), _EXACTLY, _ABOVE)
    # Not so if no AMI was left to read, the input saturated, or the share was too small.
    tells = (snr > 0) & (snr < np.inf)
    return np.where(tells, known, _NOTHING), np.where(tells, snr, 1.0)


def _likelihoods(link: Link, spacing: float) -> Array:
    """The probability of each kind of evidence, by how far its SNR lies above the mean."""

    def below(offsets_db: Array) -> Array:
        return link.parts.channel.cdf(10 ** ((link.snr_db + offsets_db) / 10))

    table = np.ones((4, len(_OFFSETS_DB)))
    table[_EXACTLY] = below(_OFFSETS_DB + spacing / 2) - below(_OFFSETS_DB - spacing / 2)
    table[_BELOW] = below(_OFFSETS_DB)
    table[_ABOVE] = 1 - below(_OFFSETS_DB)
    return table + _LEAST_LIKELIHOOD


def _drift(link: Link, means: Array, spacing: float) -> Array:
    """P(next mean | this one). Of a trace it knows how often it steps, and how far on average."""
    anywhere = np.full((len(means),) * 2, 1 / len(means))
    jumps = _LEAST_JUMP
    jump = anywhere
    if link.parts.mean.moves_each_block:
        typical = max(link.parts.mean.typical_step_db, spacing / 4)
        near = np.exp(-math.sqrt(2) * np.abs(means - means[:, None]) / typical)
        near /= near.sum(axis=1, keepdims=True)
        jumps = max(1 / link.trace_hold, jumps)
        jump = (1 - _WILD_JUMPS) * near + _WILD_JUMPS * anywhere
    return (1 - jumps) * np.eye(len(means)) + jumps * jump
