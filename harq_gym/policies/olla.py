"""Outer-loop link adaptation (OLLA), as base stations run it.

The inner loop takes the highest rate whose block error rate (BLER) would meet the target at the
reported SNR less an offset, or else the lowest rate. The outer loop moves that offset after each
first transmission:

    NACK:  offset += step            ACK:  offset -= step * target / (1 - target)

It starts at 0 and stays within 20 dB. These are the rule and the defaults of Sionna's
`OuterLoopLinkAdaptation`. All HARQ processes share one offset, which moves when a process comes
round again and shows its ACK.

By default a retransmission takes a whole block. In *sized* OLLA it takes a part, as 5G NR allows
(TS 38.214, 5.1.3.2). With c the capacity at the report less the offset, a head of rate R gets

    p = min(1, retransmission * R / c),

and the inner loop fills the rest with a new packet. If no rate fits there, the head gets it all.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, Record, checks
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import RateAction
from harq_gym.link.modes import TIME_SHARING, mode_of_share
from harq_gym.policies.inner_loop import NO_RATE_FITS, InnerLoop
from harq_gym.policies.predictor import with_predictor
from harq_gym.policies.rate_policy import (
    NEW_HEAD,
    NO_NEW_PACKET,
    Csi,
    RatePolicy,
    role_of_new_packet,
    with_note,
)

_LARGEST_OFFSET_DB = 20.0
_ROLES = 3  # of `role_of_new_packet`
_RETRANSMISSION_LIMITS = 0.001, 1000.0


class OllaPolicy(RatePolicy):
    """Each setting is a number or, for tuning, an array with an entry for each lane.

    The `state` of `predict` holds each lane's offset in dB, and a note for each HARQ process. That
    note packs the format of its newest packet, and the role of its last block's new packet.
    """

    _depends_on = (*RatePolicy._depends_on, "ofdm_symbols", "harq_processes")
    _remembers_past_packets = True

    def __init__(
        self, task: Task, target_bler: Any, step_db: Any, retransmission: Any = None
    ) -> None:
        super().__init__(task)
        self.target_bler = target_bler
        self.step_db = step_db
        self.retransmission = retransmission
        self._inner_loop = InnerLoop(task.link, target_bler)

    def _rebuild(self, record: Record) -> None:
        settings = (record["public"][name] for name in ("target_bler", "step_db", "retransmission"))
        OllaPolicy.__init__(self, record["task"], *settings)

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        offset, notes = state or (0.0, None)
        notes = self._notes(notes, starts)
        newest, last_role = np.divmod(notes[:, 0].astype(np.intp), _ROLES)
        offset = self._moved(np.where(starts, 0.0, offset), last_role, obs)

        k1, k2 = self._feedback.counters(obs).T
        snr = csi.report / 10 ** (offset / 10)
        p = np.ones(len(obs))
        if self.retransmission is not None:
            head = self._format_of_head(obs, newest)
            p = self._as_sent(self._share_of_head(obs, snr, head))
        action = self._filled(k1, k2, snr, p)

        role = role_of_new_packet(k1, k2, action)
        new_format = self._inner_loop.formats(action.rate_index, action.p)
        newest = np.where(role == NO_NEW_PACKET, newest, new_format)
        return action, (offset, with_note(notes, newest * _ROLES + role))

    def _moved(self, offset: Array, role: Array, obs: Array) -> Array:
        """The outer loop: return the offset after the ACK or NACK of this process's last block."""
        acked = self._feedback.new_packet_acked(obs, was_head=role == NEW_HEAD)
        step_down = self.step_db * self.target_bler / (1 - self.target_bler)
        offset = offset + (role != NO_NEW_PACKET) * np.where(acked, -step_down, self.step_db)
        return offset.clip(-_LARGEST_OFFSET_DB, _LARGEST_OFFSET_DB)

    def _filled(self, k1: Array, k2: Array, snr: Array, p: Array) -> RateAction:
        """Return the action that gives a pending head the share p, and a new packet the rest."""
        is_idle = k1 == 0
        # If the head gets the whole block, the rate is not used. It is then that of an idle block.
        taken = np.where(is_idle | (p == 1), 0.0, p)
        rate_index = self._inner_loop.highest_rate(snr, taken)
        fits = rate_index != NO_RATE_FITS
        rate_index = np.where(fits, rate_index, self._inner_loop.lowest_rate)
        # A second packet that is pending has its rate already, and takes whatever is left.
        is_shared = ~is_idle & (fits | (k2 > 0))
        p = np.where(is_shared, p, 1.0)
        return RateAction(mode_of_share(p), p, rate_index)

    def _format_of_head(self, obs: Array, newest: Array) -> Array:
        """The observation shows the head's rate, which several formats can have."""
        rates = np.array(self._feedback.rates)
        shown = self._feedback.rate_indices(obs)[:, 0]
        return np.where(rates[newest] == rates[shown], newest, shown)

    def _share_of_head(self, obs: Array, snr: Array, head: Array) -> Array:
        rate = np.take(self._feedback.rates, head)
        capacity = self._inner_loop.capacity(snr, head[:, None])[:, 0]
        return np.minimum(self.retransmission * rate / capacity, 1.0)

    def _as_sent(self, p: Array) -> Array:
        """The nearest share that the encoding, and on real bits whole symbols, can give."""
        link = self._task.link
        if self._task.actions == "discrete":
            asked = RateAction(mode_of_share(p), p, np.zeros(len(p), np.intp))
            p = self._task.encoding.nearest(asked).p
        if link.allocation:
            p = np.maximum(link.allocation.rounded(p), 1 / link.allocation.blocklength)
        return p

    def __repr__(self) -> str:
        settings = f"target_bler={self.target_bler:.3g}, step_db={self.step_db:.3g}"
        if self.retransmission is not None:
            settings += f", retransmission={self.retransmission:.3g}"
        return f"OllaPolicy({settings})"


def can_be_sized(task: Task) -> bool:
    return task.link.can_share and TIME_SHARING in task.encoding.joint_modes


def require_time_sharing(task: Task, name: str) -> None:
    if TIME_SHARING not in task.encoding.joint_modes:
        raise InputError(
            f"{name} shares blocks in time, so joint must be 'ts' or 'both', "
            f"got {task.link.joint!r}"
        )


def olla_policy(
    env: Any,
    target_bler: float = 0.1,
    step_db: float = 1.0,
    retransmission: float | None = None,
    *,
    predictor: bool = False,
) -> Any:
    """Outer-loop link adaptation, as base stations run it. It has a memory: pass `state` back in.

    Args:
        env: An environment with `rates`.
        target_bler: The share of first transmissions that should fail. If even the lowest rate
            fails more often, the offset climbs to its limit, and the throughput is poor.
        step_db: What a NACK adds to the offset by which the report is lowered.
        retransmission: For sized OLLA: a retransmission gets the share of the block that should
            carry this fraction of its packet's bits, and a new packet gets the rest. By default a
            retransmission takes the whole block.
        predictor: On a channel with memory, act on a linear prediction from past reports, as our
            planner does. The result then wraps the OLLA, which is its attribute `policy`.

    Returns:
        A policy with Stable-Baselines3's `predict`, whose `state` starts with each lane's offset.

    Example:
        >>> env = gym.make("MultiPacketHARQRate-v0")
        >>> run = harq_gym.simulate(harq_gym.olla_policy(env, target_bler=0.2), env, 200_000)
        >>> print(f"{run.bler:.2f}")
        0.20
    """
    task = task_of(env)
    task.require_rates("olla_policy")
    if not 0 < checks.real("target_bler", target_bler, 0, 1) < 1:
        raise InputError(f"target_bler must lie strictly between 0 and 1, got {target_bler}")
    step_db = checks.real("step_db", step_db, 0, _LARGEST_OFFSET_DB)
    if retransmission is not None:
        retransmission = checks.real("retransmission", retransmission, *_RETRANSMISSION_LIMITS)
        require_time_sharing(task, "retransmission")
    olla = OllaPolicy(task, float(target_bler), step_db, retransmission)
    return with_predictor(olla) if checks.flag("predictor", predictor) else olla
