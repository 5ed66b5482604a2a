"""`harq-gym export`."""

from argparse import Namespace
from typing import Any

import harq_agents
from harq_gym.envs import Task
from harq_gym.interop import adapter_for, stack_of
from harq_train.cli import tasks
from harq_train.cli.policies import line_up_one, tell_remarks, unguarded
from harq_train.cli.terminal import Answer, working

_FIGURES = ("throughput", "energy_db", "outage", "reward", "error", "method")


def run(args: Namespace) -> Answer:
    with working("Loading"):
        task, contenders = line_up_one(args)
    policy = unguarded(contenders[0].policy)
    if isinstance(task, Task):  # an agent keeps its own actions and history
        task = adapter_for(policy, stack_of(task)).task
    written = harq_agents.export(policy, args.file, task, points=args.points)
    tell_remarks(contenders)

    data = tasks.as_json(task) | {
        "path": str(written.path),
        "checked_steps": written.checked_steps,
        "unlike_steps": written.unlike_steps,
        "rows": written.rows,
        "score": _as_json(written.score),
        "policy_score": _as_json(written.policy_score),
    }
    return Answer(data, written.sentences())


def _as_json(score: Any) -> dict[str, Any] | None:
    return score and {name: getattr(score, name) for name in _FIGURES if hasattr(score, name)}
