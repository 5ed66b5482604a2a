"""Tasks and numbers as people read them, and a task as JSON."""

from pathlib import PurePath
from typing import Any

from harq_gym.envs import Task
from harq_gym.link import LINK_ARGUMENTS, Link

_HEADLINE = ("rate", "max_rounds", "joint", "snr_db")


def headline(task: Task) -> str:
    """Such as "R=4, K=2, TS, 16 dB, multi-bit feedback"."""
    link, usual = task.link, Link()
    joint = "TS or SC" if link.joint == "both" else link.joint.upper()
    feedback = task.feedback.label
    unusual = [
        f"{name}={f'{value:g}' if isinstance(value, float) else PurePath(value).name}"
        for name in LINK_ARGUMENTS
        if name not in _HEADLINE and (value := getattr(link, name)) != getattr(usual, name)
    ]
    basics = [f"R={link.rate:g}", f"K={link.max_rounds}", joint, f"{link.snr_db:.4g} dB", feedback]
    return ", ".join(basics + unusual)


def task_as_json(task: Task) -> dict[str, Any]:
    view = ("actions", "feedback_bits" if task.feedback.shows_amis else "history")
    return {"env_id": task.env_id, "env_kwargs": task.describe(*LINK_ARGUMENTS, *view)}


def bits(value: float) -> str:
    return f"{value:z.4f}" if not 0 < abs(value) < 0.01 else f"{value:.3g}"


def probability(value: float) -> str:
    return f"{value:.4f}" if not 0 < value < 0.001 else f"{value:.1e}"


def percent(fraction: float | None) -> str:
    return "undefined" if fraction is None else f"{fraction:z.1%}"


def decibels(value: float | None) -> str:
    return "undefined" if value is None else f"{value:z.2f}"
