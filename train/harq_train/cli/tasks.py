"""The task that a command works on: made from flags, changed by flags, and told as JSON."""

from dataclasses import replace
from typing import Any

from harq_gym import InputError
from harq_gym.any_task import AnyTask, Definition, task_for
from harq_gym.envs import ARGUMENTS
from harq_gym.link import LINK_ARGUMENTS
from harq_gym.registry import PROBLEM_IDS
from harq_train.cli.flags import DEADLINE, flag

_INTERFACE: dict[str, Any] = {"actions": None, "history": 0}  # a trained agent keeps its own


def from_flags(env_id: str, given: dict[str, Any]) -> AnyTask:
    check_flags(env_id, given)
    return task_for(env_id, **given)


def check_flags(env_id: str, given: dict[str, Any]) -> None:
    """The deadline link words its own refusal of the other links' arguments."""
    if env_id not in PROBLEM_IDS:
        for name in given.keys() - set(ARGUMENTS):
            raise InputError(f"{flag(name)} is for --env {DEADLINE}, and not for {env_id}")


def as_changed(home: AnyTask, given: dict[str, Any]) -> AnyTask:
    """Return a stored task as the flags change it, without the arguments that they outdate."""
    check_flags(home.env_id, given)
    if isinstance(home, Definition):
        stored = home.env_kwargs
        if given.keys() & {"max_outage", "loss_penalty"}:  # each takes the other's place
            stored |= {"max_outage": None, "loss_penalty": None}
        if "fading" in given:
            stored["fading_shape"] = None
        return task_for(home.env_id, **stored | given)
    link = {name: given[name] for name in given.keys() & LINK_ARGUMENTS}
    view = {name: given[name] for name in given.keys() - link.keys() - _INTERFACE.keys()}
    return replace(home, link=home.link.replace(**link), **view)


def with_usual_interface(task: AnyTask, given: dict[str, Any]) -> AnyTask:
    """On a link, p is continuous and there is no history, unless the flags say otherwise."""
    if isinstance(task, Definition):
        return task
    return replace(task, **{name: given.get(name, usual) for name, usual in _INTERFACE.items()})


def identity(task: AnyTask) -> dict[str, Any]:
    """What must agree for scores to be comparable. A measured law counts by its values."""
    if isinstance(task, Definition):
        return {"env": task.env_id} | task.env_kwargs
    return {"env": task.env_id} | task.link.identity | task.describe("feedback_bits", "show_snr")


def as_json(task: AnyTask) -> dict[str, Any]:
    if isinstance(task, Definition):
        return {"env_id": task.env_id, "env_kwargs": task.env_kwargs}
    view = ["actions", "history" if "OneBit" in task.env_id else "feedback_bits", "show_snr"]
    view += ["max_outage"] * (task.max_outage is not None)
    return {"env_id": task.env_id, "env_kwargs": task.describe(*LINK_ARGUMENTS, *view)}
