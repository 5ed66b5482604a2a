"""A comparison as a command's answer."""

from argparse import Namespace
from pathlib import Path

from harq_gym import InputError
from harq_gym.any_task import AnyTask, Definition
from harq_gym.interop import adapter_for, stack_of, wrapping_of
from harq_gym.scoring import (
    Comparison,
    ProblemComparison,
    Sampling,
    Table,
    Unsolvable,
    blaming,
    compared,
    problem_score,
)
from harq_train.cli import tasks
from harq_train.cli.policies import Contender
from harq_train.cli.terminal import Answer, Shown, table, working


def scored(task: AnyTask, contender: Contender, sampling: Sampling) -> Answer:
    """As `harq_gym.compare` without the solves for dB lost. The contender may be a baseline."""
    with working("Scoring"):
        if isinstance(task, Definition):
            return _scored_on_a_problem(task, contender, sampling)
        stack = stack_of(task)
        with blaming(contender.name):
            adapter = adapter_for(contender.policy, stack)
        return scorecard(compared({contender.name: adapter}, stack, sampling))


def _scored_on_a_problem(task: Definition, contender: Contender, sampling: Sampling) -> Answer:
    """If the problem cannot be solved, there is no table, and the policy's score stands alone."""
    # Its name must differ from those of the table's own rows.
    own = {"conventional": "conventional policy", "optimal": "optimal policy"}
    name = own.get(contender.name, contender.name)
    try:
        policies = {name: contender.policy}
        return scorecard(ProblemComparison(policies, wrapping_of(task), True, sampling, []))
    except Unsolvable as reason:
        score = problem_score(contender.policy, task, True, sampling)
        row = {"name": name, **score.figures.values, "error": score.error, "steps": score.steps}
        data = tasks.as_json(task) | {"policies": [row], "best": None}
        return Answer(data, [str(task), f"{name}: {score}", f"There is no table, as {reason}."])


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
