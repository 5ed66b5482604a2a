"""A comparison as a command's answer."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from harq_gym import InputError
from harq_gym.envs import Task
from harq_gym.interop import adapter_for, stack_of
from harq_gym.link import LINK_ARGUMENTS
from harq_gym.scoring import Comparison, Sampling, Table, blaming, compared
from harq_train.cli.policies import Contender, by_name
from harq_train.cli.terminal import Answer, Shown, table, working


def scored(
    task: Task, contenders: Sequence[Contender], sampling: Sampling | None = None
) -> Comparison:
    """As `harq_gym.compare` without the solves for dB lost. A baseline may be a contender too."""
    adapters, stack = {}, stack_of(task)
    for name, policy in by_name(contenders).items():
        with blaming(name):
            adapters[name] = adapter_for(policy, stack)
    with working("Scoring"):
        return compared(adapters, stack, sampling or Sampling())


def scorecard(comparison: Comparison) -> Answer:
    conventional, *policies = (
        {"name": row.get("kind", row["policy"]), **row} for row in comparison.rows
    )
    others = [policies.pop(0) for _ in comparison.reference.baselines[1:]]
    best = None if comparison.reference.lacks_best else policies.pop()
    data = task_as_json(comparison.task) | {
        "conventional": conventional,
        **({"baselines": others} if others else {}),
        "policies": policies,
        "best": best,
        "ergodic_capacity": comparison.task.link.ergodic_capacity,
    }
    return Answer(data, shown(comparison.table()))


def csv_files(args: Namespace) -> list[Path]:
    """The file that `--csv` names, if any. Its folder is made now, so that no work is lost."""
    if args.csv in (None, "-"):
        return []
    path = Path(args.csv)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise InputError(f"--csv must name a file, and {path} is a folder")
    return [path]


def shown(layout: Table) -> list[Shown]:
    return [layout.title, table(layout.headers, layout.lines), *layout.notes]


def task_as_json(task: Task) -> dict[str, Any]:
    view = ["actions", "history" if "OneBit" in task.env_id else "feedback_bits", "show_snr"]
    view += ["max_outage"] * (task.max_outage is not None)
    return {"env_id": task.env_id, "env_kwargs": task.describe(*LINK_ARGUMENTS, *view)}
