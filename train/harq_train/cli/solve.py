"""`harq-gym solve`."""

import math
from argparse import Namespace

import harq_gym
from harq_gym.any_task import Definition
from harq_gym.envs import Task
from harq_gym.scoring import (
    ADAPTATION_COLUMNS,
    Table,
    figure_in_words,
    header_of,
    headline,
    reference_for,
)
from harq_train.cli import flags, tasks
from harq_train.cli.scorecard import shown
from harq_train.cli.terminal import Answer, working

_FIGURES = ("throughput", "outage", "reward", "bler", "delay")
_KIND_OF_ERROR = {"corrected": "Solved and corrected by a sample:", "simulated": "Counted:"}


def run(args: Namespace) -> Answer:
    task = tasks.from_flags(flags.env_id(args) or flags.MULTI_BIT, flags.env_kwargs(args))
    return _of_problem(task, args) if isinstance(task, Definition) else _of_link(task, args)


def _of_problem(problem: Definition, args: Namespace) -> Answer:
    with working("Solving the problem"):
        best = harq_gym.solve(problem, args.grid, tolerance=args.tolerance)
        bound = best.upper_bound if best.kind.is_bracket else None
    figures = best.figures.values
    keys = ["reward", *problem.problem.trade_off[::-1]]
    lines = [[best.kind.name, *(figure_in_words(key, figures[key]) for key in keys)]]
    if bound is not None:
        lines.append(["upper bound", figure_in_words("reward", bound), "", ""])
    notes = [f"The reward's error is about {best.error:.1e}; iterations: {best.iterations}."]
    notes += filter(None, [best.kind.note])
    how = {name: getattr(best, name) for name in ("error", "iterations", "method")}
    found = figures | how | {"upper_bound": bound, "kind": best.kind.name}
    table = Table(str(problem), ["policy", *map(header_of, keys)], lines, notes)
    return Answer(tasks.as_json(problem) | {"best": found}, shown(table))


def _of_link(task: Task, args: Namespace) -> Answer:
    plays_half_a_log = task.link != task.link.for_scoring()
    task = task.on(task.link.for_scoring())
    grid = harq_gym.PAPER_GRID if args.grid else None
    with working("Solving the link"):
        best = harq_gym.solve(task, grid, tolerance=args.tolerance)
        conventional = {name: getattr(reference_for(task).conventional, name) for name in _FIGURES}
    with working("Bounding the error"):
        more = ("error", "iterations", "loss_penalty", "method")
        found = {name: getattr(best, name) for name in (*_FIGURES, *more)}
        bound = best.upper_bound if best.kind.is_bracket else None
    capacity = task.link.ergodic_capacity
    penalised = bool(task.link.loss_penalty)

    rows = [("conventional", conventional), (best.kind.name, found)]
    if bound is not None:
        rows.append(("upper bound", {"reward" if penalised else "throughput": bound}))
    rows.append(("ergodic capacity", {"throughput": capacity}))
    what = _KIND_OF_ERROR.get(best.method, "Discretisation")
    notes = [f"{what} error about {best.error:.1e}; iterations: {best.iterations}."]
    is_predicted = best.method == "fitted"
    if is_predicted:
        notes = [
            f"The planner's figures are predictions, its throughput to about {best.error:.1g}."
        ]
    if not (counted := reference_for(task).conventional).exact:
        notes[0] += f" Conventional HARQ was simulated, to +/- {counted.error:.1g}."
    if plays_half_a_log:
        notes.append("Policies are fitted to the first half of the log, and play the second.")
    notes += filter(None, [best.kind.note])
    if args.max_outage is not None:
        notes.append(f"Outage is at most {args.max_outage:g}.")
        if best.loss_penalty:
            notes.append(f"To train towards it, use --loss-penalty {best.loss_penalty:.4g}.")
    title = headline(task) + (", on the paper's grid" if grid else "")
    data = tasks.as_json(task) | {
        "grid": args.grid,
        "max_outage": args.max_outage,
        "tolerance": None if args.tolerance == math.inf else args.tolerance,  # JSON has no infinity
        "conventional": conventional,
        "best": found | {"upper_bound": bound, "kind": best.kind.name},
        "ergodic_capacity": capacity,
    }
    columns = ["throughput", *["reward"] * penalised]
    columns += task.loss_figures
    if "bler" in columns:
        notes.append(ADAPTATION_COLUMNS)
    return Answer(data, shown(Table.of(title, columns, rows, notes)))
