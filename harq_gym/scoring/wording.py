"""Tasks and numbers as people read them."""

from pathlib import PurePath

from harq_gym.envs.task import Task
from harq_gym.link.parameters import LINK_ARGUMENTS, Link
from harq_gym.link.rates import describe_rates

_HEADLINE = ("rate", "max_rounds", "joint", "snr_db", "rates")


def headline(task: Task, with_snr: bool = True, with_rate: bool = True) -> str:
    """Such as "R=4, K=2, TS, 16 dB, multi-bit feedback"."""
    link, usual = task.link, Link()
    joint = {"both": "TS or SC", "none": "no sharing"}.get(link.joint, link.joint.upper())
    unusual = [
        f"{name}={f'{value:g}' if isinstance(value, float) else PurePath(str(value)).name}"
        for name in LINK_ARGUMENTS
        if name not in _HEADLINE and (value := getattr(link, name)) != getattr(usual, name)
    ]
    rate, snr = (
        [describe_rates(link.rates or [link.rate])] * with_rate,
        [f"{link.snr_db:.4g} dB"] * with_snr,
    )
    view = [task.feedback.label, *["SNR shown"] * task.show_snr]
    return ", ".join([*rate, f"K={link.max_rounds}", joint, *snr, *view, *unusual])


def bits(value: float) -> str:
    return f"{value:z.4f}" if not 0 < abs(value) < 0.01 else f"{value:.3g}"


def probability(value: float) -> str:
    return f"{value:.4f}" if not 0 < value < 0.001 else f"{value:.1e}"


def blocks(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.2f}"


def percent(fraction: float | None) -> str:
    return "undefined" if fraction is None else f"{fraction:z.1%}"


def decibels(value: float | None) -> str:
    return "undefined" if value is None else f"{value:z.2f}"
