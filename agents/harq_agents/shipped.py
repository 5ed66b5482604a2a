"""The trained agents that come with the package. "shipped:TASK" names one of them."""

from pathlib import Path

from harq_gym import InputError

PREFIX = "shipped:"
FOLDER = Path(__file__).parent / "pretrained"


def tasks() -> list[str]:
    """Return the names of the benchmark tasks that have an agent."""
    return sorted(record.parent.name for record in FOLDER.glob("*/run.json"))


def folder_of(task: str) -> Path:
    """Return the run folder of this task's agent."""
    if task not in tasks():
        raise missing_for(repr(task))
    return FOLDER / task


def missing_for(what: str) -> InputError:
    """Return the refusal for a task or a link that has no agent."""
    names = ", ".join(tasks())
    others = f"the tasks that have one are {names}" if names else "none is installed"
    return InputError(f"no agent is shipped for {what}; {others}")
