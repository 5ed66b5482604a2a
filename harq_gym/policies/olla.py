"""Outer-loop link adaptation (OLLA), with conventional HARQ.

The inner loop takes the highest rate whose block error rate (BLER) would meet the target at the
reported SNR less an offset, or else the lowest rate. The outer loop moves that offset after each
first transmission:

    NACK:  offset += step            ACK:  offset -= step * target / (1 - target)

It starts at 0 and stays within 20 dB. These are the rule and the defaults of Sionna's
`OuterLoopLinkAdaptation`.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from harq_gym._runtime import Array, InputError, Record, checks
from harq_gym.envs.feedback import OF_HEAD
from harq_gym.envs.rate_feedback import RateFeedback
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import HEAD_ALONE, RateAction
from harq_gym.link.modulation import snr_for_capacity
from harq_gym.link.parameters import Link
from harq_gym.phy import Coded
from harq_gym.phy.bler_curves import bler_curves
from harq_gym.policies.base import Baseline

_LARGEST_OFFSET_DB = 20.0


class OllaPolicy(Baseline):
    """The `state` of `predict` holds each lane's offset in dB, and if it awaits a first ACK."""

    _depends_on = (*Baseline._depends_on, "rates")
    _remembers_past_packets = True

    def __init__(self, task: Task, target_bler: float, step_db: float) -> None:
        super().__init__(task)
        task.require_rates("olla_policy")
        self.target_bler = checks.real("target_bler", target_bler, 0, 1)
        if not 0 < self.target_bler < 1:
            raise InputError(f"target_bler must lie strictly between 0 and 1, got {target_bler}")
        self.step_db = checks.real("step_db", step_db, 0, _LARGEST_OFFSET_DB)
        self._ascending = np.argsort(np.array(task.link.rates), kind="stable")
        needed = snrs_for_bler(task.link, self.target_bler)[self._ascending]
        # The least SNR at which some rate from this one up will do.
        self._needed = np.minimum.accumulate(needed[::-1])[::-1]

    def _rebuild(self, record: Record) -> None:
        public = record["public"]
        OllaPolicy.__init__(self, record["task"], public["target_bler"], public["step_db"])

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[RateAction, Any]:
        self._check_observations(obs)
        feedback, offset = self._task.feedback, np.zeros(len(obs))
        assert isinstance(feedback, RateFeedback)
        is_idle = obs[:, 0] == 0
        if state is not None:
            acked = is_idle if self._task.link.max_rounds > 1 else obs[:, OF_HEAD] > 0.5
            down = self.step_db * self.target_bler / (1 - self.target_bler)
            offset = state[0] + state[1] * np.where(acked, -down, self.step_db)
            offset = offset.clip(-_LARGEST_OFFSET_DB, _LARGEST_OFFSET_DB)
            offset = np.where(np.asarray(episode_start, bool), 0.0, offset)
        met = np.searchsorted(self._needed, feedback.reports(obs) / 10 ** (offset / 10), "right")
        action = RateAction(*HEAD_ALONE.repeated(len(obs)), self._ascending[np.maximum(met - 1, 0)])
        return action, (offset, is_idle)

    def __repr__(self) -> str:
        return f"OllaPolicy(target_bler={self.target_bler:g}, step_db={self.step_db:g})"


def snrs_for_bler(link: Link, bler: float) -> Array:
    """For each rate, the SNR from which a first transmission in 1P fails no more often."""
    if isinstance(coded := link.parts.decoder, Coded):
        return bler_curves(coded).snrs_for(bler)
    needed = np.maximum(np.array(link.rates) - link.decoding_spread * ndtri(bler), 0)
    return np.array([snr_for_capacity(bits, link.parts.input.curve) for bits in needed])


def olla_policy(env: Any, target_bler: float = 0.1, step_db: float = 1.0) -> OllaPolicy:
    """Outer-loop link adaptation, as base stations run it. It has a memory: pass `state` back in.

    Args:
        env: An environment with `rates`.
        target_bler: The share of first transmissions that should fail.
        step_db: What a NACK adds to the offset by which the report is lowered.

    Returns:
        A policy with Stable-Baselines3's `predict`, whose `state` holds each lane's offset.

    Example:
        >>> env = gym.make("MultiPacketHARQRate-v0")
        >>> run = harq_gym.simulate(harq_gym.olla_policy(env, target_bler=0.2), env, 200_000)
        >>> print(f"{run.bler:.2f}")
        0.20
    """
    return OllaPolicy(task_of(env), target_bler, step_db)
