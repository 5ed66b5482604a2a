"""The rules of one block, inverted: from an outcome to the SNRs that lead to it.

Both packets' gains rise with the SNR, so an outcome is an interval of SNRs. The solvers integrate
the fading law over such intervals, and estimators infer the law from them. Tests hold this against
`harq_gym.link.block`.
"""

import math
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.link.action import Action
from harq_gym.link.modes import DROP, ONE_PACKET, SUPERPOSITION
from harq_gym.link.modulation import capacity, snr_for_capacity
from harq_gym.link.records import State

__all__ = ["share_to_gain", "snr_bounds", "snr_to_gain", "still_pending"]


@inlined
def capacity_to_gain(bits: Any, share: Any) -> Any:
    """Return the C(snr) above which a packet gains more than `bits` from its share of the time."""
    return bits / share


@inlined
def snr_to_gain(
    bits: float, mode: int, share: float, interference: float, curve: Array | None
) -> float:
    """The SNR above which a packet that has `share` of the block gains more than `bits`.

    `interference` is the power of a superposed packet that is still in the signal.
    """
    if share == 0.0:
        return math.inf
    if mode != SUPERPOSITION:
        return snr_for_capacity(capacity_to_gain(bits, share), curve)
    sinr = snr_for_capacity(bits, curve)  # share snr / (1 + interference snr) = sinr
    return sinr / (share - interference * sinr) if share > interference * sinr else math.inf


@inlined
def share_to_gain(
    bits: float, mode: int, snr: float, after_sic: bool, curve: Array | None
) -> float:
    """The share with which a packet gains `bits` at this SNR. It is above 1 if none is enough."""
    if mode != SUPERPOSITION:
        return bits / capacity(snr, curve)
    sinr = snr_for_capacity(bits, curve)
    return sinr / snr if after_sic else (1.0 + 1.0 / snr) / (1.0 + 1.0 / sinr)


def still_pending(before: State, after: State) -> tuple[Array, Array]:
    """Whether the head, and next, stayed through the block between two states."""
    head = after.k1 == before.k1 + 1
    return head, np.where(head, after.k2, after.k1) > 0


def snr_bounds(
    before: State,
    action: Action,
    after: State,
    ack_head: Array,
    curve: Array | None,
    thresholds: tuple[Array, Array] | None = None,
    rounding: float = 0.0,
) -> tuple[Array, Array]:
    """The lowest and the highest SNR that explain each block. If none does, they are crossed.

    A packet that stays pending shows its gain, which pins the SNR down. One that decodes gives a
    lower bound, and one that expires an upper bound.

    Args:
        action: As it was sent.
        ack_head: This and the next may have leading axes, which hold alternatives.
        thresholds: Of head and next, by default their rates.
        rounding: How far the gains that the states show may be off.
    """
    (mode, p), (head_stays, next_stays) = action, still_pending(before, after)
    head_sent, next_sent = mode != DROP, mode != ONE_PACKET
    # An SNR that is read off a gain is certain, whatever the other packet's hidden threshold was.
    unread = ~(head_stays | next_sent & next_stays) | (thresholds is None)

    def bounds(
        sent: Array, stays: Array, ack: Any, gain: Array, need: Array, *layer: Array
    ) -> tuple[Array, Array]:
        least = np.where(stays, gain, np.where(ack, need, 0.0)) - rounding
        most = np.where(stays, gain, np.where(ack, np.inf, need)) + rounding
        low, high = (
            _snrs_to_gain(np.maximum(bits, 0.0), mode, *layer, curve) for bits in (least, most)
        )
        tells = sent & (stays | unread)
        return np.where(tells, low, 0.0), np.where(tells, high, np.inf)

    of_head, of_next = thresholds or (before.R1, before.R2)
    gained = after.I1 - before.I1, np.where(head_stays, after.I2, after.I1) - before.I2
    head = bounds(head_sent, head_stays, ack_head, gained[0], of_head - before.I1, p, 1 - p)
    next_ = bounds(
        next_sent, next_stays, True, gained[1], of_next - before.I2, 1 - p, p * ~ack_head
    )
    return np.maximum(head[0], next_[0]), np.minimum(head[1], next_[1])


def _snrs_to_gain(*arguments: Any) -> Array:
    """`snr_to_gain`, broadcasting."""
    *columns, curve = arguments
    bits, mode, share, interference = (each.flatten() for each in np.broadcast_arrays(*columns))
    shape = np.broadcast(*columns).shape
    return _each_snr_to_gain(bits, mode, share, interference, curve).reshape(shape)


@compiled
def _each_snr_to_gain(
    bits: Array, mode: Array, share: Array, interference: Array, curve: Array | None
) -> Array:
    snrs = np.empty(len(bits))
    for at in range(len(bits)):
        snrs[at] = snr_to_gain(bits[at], mode[at], share[at], interference[at], curve)
    return snrs
