"""The environment ids, and the feedback that each one stands for."""

from typing import Any

from harq_gym._runtime import InputError, checks
from harq_gym.envs.feedback import Acks, Amis, Feedback, QuantisedAmis
from harq_gym.envs.rate_feedback import RateAcks, RateAloneAcks, RateAmis
from harq_gym.link.parameters import Link
from harq_gym.registry import MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT

FIXED_RATE_IDS = (MULTI_BIT, ONE_BIT)
RATE_IDS = (RATE, RATE_ONE_BIT)


def ids_for(link: Link) -> tuple[str, str]:
    """With multi-bit feedback, and with one-bit."""
    return RATE_IDS if link.rates else FIXED_RATE_IDS


def choose_feedback(link: Link, env_id: Any, history: int, feedback_bits: int | None) -> Feedback:
    multi_bit, one_bit = ids_for(link)
    if checks.choice("env_id", env_id, FIXED_RATE_IDS + RATE_IDS) not in (multi_bit, one_bit):
        raise InputError(
            f"rates and mcs_table belong to {RATE} and {RATE_ONE_BIT}, and only to those"
        )
    if feedback_bits is not None and env_id != MULTI_BIT:
        raise InputError(f"feedback_bits belongs to {MULTI_BIT}, which shows the AMI of one rate")
    if history and env_id != one_bit:
        raise InputError(f"history belongs to {one_bit}, which hides the state")
    if link.rates:
        # With K = 1 there is no AMI to show, and without the ACK an outer loop would be blind.
        if env_id == RATE and link.max_rounds > 1:
            return RateAmis(link)
        return RateAcks(link, history) if link.can_share else RateAloneAcks(link, history)
    if env_id == ONE_BIT:
        return Acks(link, history)
    return Amis(link) if feedback_bits is None else QuantisedAmis(link, feedback_bits)
