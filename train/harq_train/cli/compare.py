"""`harq-gym compare`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import harq_gym
from harq_gym.interop import adapter_for, stack_of
from harq_gym.scoring import Comparison, compiling_ahead, headline
from harq_train.cli import flags
from harq_train.cli.policies import (
    Contender,
    by_name,
    line_up,
    line_up_beside_baselines,
    shipped_folder,
    tell_remarks,
)
from harq_train.cli.scorecard import scorecard
from harq_train.cli.terminal import Answer, working


@compiling_ahead()
def run(args: Namespace) -> Answer:
    if args.out and args.best_rate:
        raise harq_gym.InputError("--out draws one link, so it cannot go with --best-rate")
    with working("Loading"):
        task, contenders = line_up_beside_baselines(args, given := flags.env_kwargs(args))
        if not args.policies and shipped_folder(task):
            task, contenders = line_up(["shipped"], flags.env_id(args), given)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)  # fail now, not after the solves
    with working("Comparing"):
        comparison = harq_gym.compare(by_name(contenders), task, best_rate=args.best_rate)
    tell_remarks(contenders)
    card, notes, paths = scorecard(comparison), [], []
    if not args.policies and not contenders:
        notes.append("No agent is shipped for this link; `harq-gym train` makes one.")
    if args.out:
        if "conventional" in args.policies:
            contenders.append(Contender("conventional", harq_gym.conventional_policy(task), task))
        with working("Drawing"):
            paths = [str(path) for path in _draw(comparison, contenders, args.out)]
        notes += [f"Drew {path}" for path in paths] or ["Nothing to draw: K=1 leaves no choice."]
    return Answer(card.data | {"figures": paths}, [*card.shown, *notes])


def _draw(comparison: Comparison, contenders: Sequence[Contender], out: Path) -> list[Path]:
    from harq_gym import plots

    # A run goes by its learner, which says more than its folder, unless two share one.
    agents, stack = [each.agent for each in contenders], stack_of(comparison.task)
    captioned = {
        f"learned ({each.agent})"
        if each.agent and agents.count(each.agent) == 1
        else each.name: each
        for each in contenders
    }
    adapters = {name: adapter_for(each.policy, stack) for name, each in captioned.items()}
    figures = comparison.figures(adapters)
    curves = {name: each.curve for name, each in list(captioned.items())[: plots.MOST_POLICIES]}
    if any(curves.values()):
        title, is_penalised = headline(comparison.task), bool(comparison.task.link.loss_penalty)
        figures["learning"] = plots.learning_curves(comparison.rows, curves, title, is_penalised)
    for name, figure in figures.items():
        plots.style.save(figure, out / f"{name}.png")
    return [out / f"{name}.png" for name in figures]
