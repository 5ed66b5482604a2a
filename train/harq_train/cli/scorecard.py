"""A comparison as a command's answer."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from harq_gym import InputError
from harq_gym.any_task import AnyTask, Definition
from harq_gym.interop import adapter_for, stack_of, wrapping_of
from harq_gym.scoring import Comparison, ProblemComparison, Sampling, Table, blaming, compared
from harq_train.cli import tasks
from harq_train.cli.policies import Contender, by_name
from harq_train.cli.terminal import Answer, Shown, table, working


def scored(
    task: AnyTask, contenders: Sequence[Contender], sampling: Sampling | None = None
) -> Comparison | ProblemComparison:
    """As `harq_gym.compare` without the solves for dB lost. A baseline may be a contender too."""
    if isinstance(task, Definition):
        # Their names must differ from those of the table's own rows.
        own = {"conventional": "conventional policy", "optimal": "optimal policy"}
        policies = {own.get(each.name, each.name): each.policy for each in contenders}
        with working("Scoring"):
            return ProblemComparison(
                policies, wrapping_of(task), True, sampling or Sampling(), baselines=[]
            )
    adapters = {}
    stack = stack_of(task)
    for name, policy in by_name(contenders).items():
        with blaming(name):
            adapters[name] = adapter_for(policy, stack)
    with working("Scoring"):
        return compared(adapters, stack, sampling or Sampling())


def scorecard(comparison: Comparison | ProblemComparison) -> Answer:
    if isinstance(comparison, ProblemComparison):
        return _of_problem(comparison)
    conventional, *policies = (
        {"name": row.get("kind", row["policy"]), **row} for row in comparison.rows
    )
    others = [policies.pop(0) for _ in comparison.reference.baselines[1:]]
    best = None if comparison.reference.lacks_best else policies.pop()
    data = tasks.as_json(comparison.task) | {
        "conventional": conventional,
        **({"baselines": others} if others else {}),
        "policies": policies,
        "best": best,
        "ergodic_capacity": comparison.task.link.ergodic_capacity,
    }
    return Answer(data, shown(comparison.table()))


def _of_problem(comparison: ProblemComparison) -> Answer:
    *rows, best = ({"name": row.get("kind", row["policy"]), **row} for row in comparison.rows)
    baselines = {row["name"]: row for row in rows if row["name"] in comparison.baselines}
    data = tasks.as_json(comparison.task) | {
        "conventional": baselines.pop("conventional", None),
        "baselines": list(baselines.values()),
        "policies": [row for row in rows if row["name"] not in comparison.baselines],
        "best": best,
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
