"""`harq-gym compare`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import harq_gym
from harq_gym.interop import adapter_for, stack_of
from harq_gym.scoring import Comparison, ProblemComparison, headline
from harq_train.cli import flags
from harq_train.cli.policies import (
    Contender,
    by_name,
    line_up,
    line_up_beside_baselines,
    shipped_folder,
    tell_remarks,
)
from harq_train.cli.scorecard import csv_files, scorecard
from harq_train.cli.terminal import Answer, working


def run(args: Namespace) -> Answer:
    if args.out and args.best_rate:
        raise harq_gym.InputError("--out draws one link, so it cannot go with --best-rate")
    if args.frontier and not args.out:
        raise harq_gym.InputError("--frontier draws a picture, so it needs --out")
    with working("Loading"):
        task, contenders = line_up_beside_baselines(args, given := flags.env_kwargs(args))
        if not args.policies and shipped_folder(task):
            task, contenders = line_up(["shipped"], flags.env_id(args), given)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)  # fail now, not after the solves
    tables = csv_files(args)
    with working("Comparing"):
        comparison = harq_gym.compare(by_name(contenders), task, **flags.table_options(args))
    tell_remarks(contenders)
    card = scorecard(comparison)
    notes = []
    paths = []
    if not args.policies and not contenders:
        notes.append("No agent is shipped for this link; `harq-gym train` makes one.")
    for path in tables:
        comparison.to_csv(path)
        notes.append(f"Wrote {path}")
    if args.out:
        with working("Drawing"):
            paths = [str(path) for path in _draw(comparison, contenders, args)]
        notes += [f"Drew {path}" for path in paths] or ["Nothing to draw: K=1 leaves no choice."]
    raw = comparison.to_csv() if args.csv == "-" else None
    return Answer(card.data | {"figures": paths}, [*card.shown, *notes], raw=raw)


def _draw(
    comparison: Comparison | ProblemComparison, contenders: Sequence[Contender], args: Namespace
) -> list[Path]:
    from harq_gym import plots

    if isinstance(comparison, ProblemComparison):
        figures = {kind: comparison.plot(kind) for kind in ("policy", "delay")}
    else:
        figures = _figures_of_link(comparison, contenders, "conventional" in args.policies)
    if args.frontier:
        figures["frontier"] = comparison.plot("frontier")
    paths = [args.out / f"{name}.{args.format}" for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        plots.style.save(figure, path)
    return paths


def _figures_of_link(
    comparison: Comparison, contenders: Sequence[Contender], with_conventional: bool
) -> dict[str, Any]:
    from harq_gym import plots

    if with_conventional:
        task = comparison.task
        conventional = Contender("conventional", harq_gym.conventional_policy(task), task)
        contenders = [*contenders, conventional]
    # A run goes by its learner, which says more than its folder, unless two share one.
    agents = [each.agent for each in contenders]
    captioned = {
        f"learned ({each.agent})"
        if each.agent and agents.count(each.agent) == 1
        else each.name: each
        for each in contenders
    }
    stack = stack_of(comparison.task)
    adapters = {name: adapter_for(each.policy, stack) for name, each in captioned.items()}
    figures = comparison.figures(adapters)
    curves = {name: each.curve for name, each in list(captioned.items())[: plots.MOST_POLICIES]}
    if any(curves.values()):
        title = headline(comparison.task)
        is_penalised = bool(comparison.task.link.loss_penalty)
        rewards = {row["policy"]: row["reward"] for row in comparison.rows}
        final_rewards = {name: rewards[captioned[name].name] for name in curves}
        figures["learning"] = plots.learning_curves(
            comparison.rows, curves, title, is_penalised, final_rewards
        )
    return figures
