"""Tasks and numbers as people read them."""

from collections.abc import Sequence
from pathlib import PurePath

from harq_gym.envs.task import Task
from harq_gym.link.parameters import LINK_ARGUMENTS, Link
from harq_gym.link.rates import describe_rates

_HEADLINE = ("rate", "max_rounds", "joint", "snr_db", "rates")
_OF_REPORT = ("csi_correlation", "csi_delay", "csi_period")  # which a user's own report replaces


def headline(task: Task, with_snr: bool = True, with_rate: bool = True) -> str:
    """Such as "R=4, K=2, TS, 16 dB, multi-bit feedback"."""
    link = task.link
    usual = Link()
    joint = {"both": "TS or SC", "none": "no sharing"}.get(link.joint, link.joint.upper())
    left_out = _HEADLINE + (_OF_REPORT if "report" in link.own_parts else ())
    unusual = [
        f"{name}={_shown(value)}"
        for name in LINK_ARGUMENTS
        if name not in left_out and (value := getattr(link, name)) != getattr(usual, name)
    ]
    unusual += [f"{name}={type(part).__name__}" for name, part in link.own_parts.items()]
    rate = [describe_rates(link.offered_rates)] if with_rate else []
    snr = [f"{link.snr_db:.4g} dB"] if with_snr else []
    view = [task.feedback.label, *["SNR shown"] * task.show_snr]
    return ", ".join([*rate, f"K={link.max_rounds}", joint, *snr, *view, *unusual])


def _shown(value: object) -> str:
    if isinstance(value, tuple):  # SNRs that were given as an array
        return f"<{len(value):,} values>"
    return f"{value:g}" if isinstance(value, float) else PurePath(str(value)).name


def bits(value: float) -> str:
    return f"{value:z.4f}" if not 0 < abs(value) < 0.01 else f"{value:.3g}"


def probability(value: float) -> str:
    return f"{value:.4f}" if not 0 < value < 0.001 else f"{value:.1e}"


def probability_within(value: float, interval: Sequence[float] | None) -> str:
    """An outage for a cell or a sentence: "0.0123 (0.0119 to 0.0127)", or "0 (up to 3.7e-05)".

    One that was solved has no interval, and stands alone.
    """
    if interval is None:
        return probability(value)
    low, high = interval
    if not value:
        return f"0 (up to {probability(high)})"
    return f"{probability(value)} ({probability(low)} to {probability(high)})"


def blocks(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.2f}"


def percent(fraction: float | None) -> str:
    return "undefined" if fraction is None else f"{fraction:z.1%}"


def decibels(value: float | None) -> str:
    return "undefined" if value is None else f"{value:z.2f}"


def header_of(key: str) -> str:
    """Return the header of a problem's figure: "energy (dB)" for "energy_db"."""
    if key == "db_from_optimum":
        return "dB from optimum"
    return key.replace("snr", "SNR").replace("_db", " (dB)").replace("_", " ")


def figure_in_words(key: str, value: float | None) -> str:
    if value is None or "db" in key.split("_"):
        return decibels(value)
    return f"{value:z.2e}" if 0 < abs(value) < 1e-3 else f"{value:z#.5g}"
