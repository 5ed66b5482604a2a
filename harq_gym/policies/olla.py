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

    sized by "rate":   p = retransmission * R / c
    sized by "need":   p = retransmission * (the mutual information that it still lacks) / c
    sized by "share":  p = retransmission

or the whole block if that is less. The inner loop fills the rest with a new packet. If no rate fits
there, the head gets it all. With ACK/NACK alone, what a packet lacks is estimated: from the
tracker's hindsight if there is one, and otherwise from the reports of the packet's own blocks.

Behind the tracker OLLA also knows how far off each forecast may be. It then takes `back_off` times
that standard deviation off the forecast's amplitude, before it applies its offset.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, Record, checks
from harq_gym.envs.rate_feedback import RateAmis
from harq_gym.envs.task import Task
from harq_gym.interop.unwrapping import task_of
from harq_gym.link.action import RateAction
from harq_gym.link.modes import TIME_SHARING, mode_of_share, sends_new_packet
from harq_gym.policies.ami_tracker import LastTurn
from harq_gym.policies.inner_loop import NO_RATE_FITS, InnerLoop
from harq_gym.policies.rate_policy import Csi, RatePolicy, with_note
from harq_gym.policies.tracker.fitting import with_tracker

_LARGEST_OFFSET_DB = 20.0
_RETRANSMISSION_LIMITS = 0.001, 1000.0
_LEAST_AFTER_BACK_OFF = 0.1  # of the forecast's amplitude
SIZING_RULES = ("rate", "need", "share")
# A failed packet is taken to lack at least this part of all that it needs: a little if its AMI is
# fed back or known from hindsight, and more if only the report that misled the transmitter tells.
_LEAST_MISSING = 0.05
_LEAST_MISSING_UNSEEN = 0.3


class OllaPolicy(RatePolicy):
    """Each setting is a number or, for tuning, an array with an entry for each lane.

    The `state` of `predict` holds each lane's offset in dB, and a note for each HARQ process. That
    note packs the format of its newest packet, and whether its last block had a new one. If
    OLLA must estimate what a packet lacks, the notes of a `LastTurn` and its report follow.
    """

    _depends_on = (*RatePolicy._depends_on, "ofdm_symbols", "harq_processes")
    _remembers_past_packets = True

    def __init__(
        self, task: Task, target_bler: Any, step_db: Any, retransmission: Any = None,
        sized_by: str = "rate", back_off: Any = 0.0,
    ) -> None:  # fmt: skip
        super().__init__(task)
        self.target_bler = target_bler
        self.step_db = step_db
        self.retransmission = retransmission
        self.sized_by = sized_by
        self.back_off = back_off
        self._inner_loop = InnerLoop(task.link, target_bler)

    def _rebuild(self, record: Record) -> None:
        names = "target_bler", "step_db", "retransmission", "sized_by", "back_off"
        OllaPolicy.__init__(self, record["task"], *(record["public"][name] for name in names))

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        offset, notes, *blocks = state or (0.0, None)
        notes = self._notes(notes, starts)
        newest, had_new = np.divmod(notes[:, 0].astype(np.intp), 2)
        offset = self._moved(np.where(starts, 0.0, offset), had_new, obs)

        k1, k2 = self._feedback.counters(obs).T
        snr = csi.report / 10 ** (offset / 10)
        if csi.spread is not None:
            snr = snr * np.maximum(1 - self.back_off * csi.spread, _LEAST_AFTER_BACK_OFF) ** 2
        head = self._format_of_head(obs, newest)
        I1 = I2 = np.zeros(len(obs))
        if self.sized_by == "need" and isinstance(self._feedback, RateAmis):
            I1 = self._feedback.read(obs)[0].I1
        elif self.sized_by == "need":
            blocks = [self._notes(each, starts) for each in blocks or [None] * 5]
            *last_turn, last_report = (each[:, 0] for each in blocks)
            last_snr = last_report.astype(float) if csi.hindsight is None else csi.hindsight
            carried = self._inner_loop.capacity(last_snr, np.column_stack([head, newest]))
            I1, I2 = LastTurn(*last_turn).amis_now(self._task.link, k1, k2, carried)
        p = np.ones(len(obs))
        if self.retransmission is not None:
            is_seen = isinstance(self._feedback, RateAmis) or csi.hindsight is not None
            least_missing = _LEAST_MISSING if is_seen else _LEAST_MISSING_UNSEEN
            p = self._as_sent(self._share_of_head(snr, head, I1, least_missing))
        action = self._filled(k1, k2, snr, p)

        has_new = sends_new_packet(k1, k2, action.mode)
        new_format = self._inner_loop.formats(action.rate_index, action.p)
        newest = np.where(has_new, new_format, newest)
        this_block = (*LastTurn(k1, I1, I2, action.p), csi.report)
        notes = with_note(notes, 2 * newest + has_new)
        return action, (offset, notes, *map(with_note, blocks, this_block))

    def _moved(self, offset: Array, had_new: Array, obs: Array) -> Array:
        """The outer loop: return the offset after the ACK or NACK of this process's last block."""
        acked = self._feedback.new_packet_acked(obs)
        step_down = self.step_db * self.target_bler / (1 - self.target_bler)
        offset = offset + had_new * np.where(acked, -step_down, self.step_db)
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

    def _share_of_head(
        self, snr: Array, head: Array, gathered: Array, least_missing: float
    ) -> Array:
        capacity = self._inner_loop.capacity(snr, head[:, None])[:, 0]
        if self.sized_by == "share":
            to_carry = capacity
        elif self.sized_by == "rate":
            to_carry = np.take(self._feedback.rates, head)
        else:
            needed = self._inner_loop.needs(head[:, None])[:, 0]
            to_carry = np.maximum(needed - gathered, least_missing * needed)
        return np.minimum(self.retransmission * to_carry / capacity, 1.0)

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
        if self.sized_by != "rate":
            settings += f", sized_by={self.sized_by!r}"
        if self.back_off:
            settings += f", back_off={self.back_off:.3g}"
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
    sized_by: str = "rate",
    predictor: bool = False,
    back_off: float = 0.0,
) -> Any:
    """Outer-loop link adaptation, as base stations run it.

    Args:
        env: An environment with `rates`.
        target_bler: The share of first transmissions that should fail. If even the lowest rate
            fails more often, the offset climbs to its limit, and the throughput is poor.
        step_db: What a NACK adds to the offset by which the report is lowered.
        retransmission: For sized OLLA: a retransmission gets the share of the block that should
            carry this fraction of its packet's bits, and a new packet gets the rest. By default a
            retransmission takes the whole block.
        sized_by: What `retransmission` is a multiple of. "rate": the packet's bits. "need": the
            mutual information that the packet still lacks. "share": the block.
        predictor: On a channel with memory, act on our planner's forecast of the channel, from
            past reports and ACKs. The result then wraps the OLLA, which is its attribute `policy`.
        back_off: With the predictor, lower each forecast by so many of its standard deviations.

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
    check_options(task, retransmission is not None, sized_by, predictor)
    if checks.real("back_off", back_off, 0, 10) and not predictor:
        raise InputError("back_off needs predictor=True, which tells how far off a forecast may be")
    olla = OllaPolicy(task, float(target_bler), step_db, retransmission, sized_by, float(back_off))
    return with_tracker(olla) if predictor else olla


def check_options(task: Task, is_sized: bool, sized_by: Any, predictor: Any) -> None:
    if checks.choice("sized_by", sized_by, SIZING_RULES) != "rate" and not is_sized:
        raise InputError(f"sized_by={sized_by!r} is for sized OLLA, and this one is not sized")
    if checks.flag("predictor", predictor) and not task.link.parts.channel.has_memory:
        raise InputError(
            "predictor needs a channel with memory: add correlation, doppler, or snr_trace with "
            "fading='none'"
        )
