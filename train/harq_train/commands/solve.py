"""`harq-gym solve`."""

from argparse import Namespace

import harq_gym
from harq_gym.envs import Task
from harq_train import flags
from harq_train.terminal import Answer, Shown, table, working
from harq_train.wording import bits, headline, probability, task_as_json
from harq_train.yardstick import Yardstick


def run(args: Namespace) -> Answer:
    task = Task.from_arguments(args.env or flags.MULTI_BIT, **flags.env_kwargs(args))
    grid = harq_gym.PAPER_GRID if args.grid else None
    with working("Solving the link"):
        best = harq_gym.solve(task, grid, max_outage=args.max_outage)
    yardstick = Yardstick(task, best)
    with working("Bounding the error"):
        described, conventional = yardstick.describe_best(), yardstick.conventional
    capacity, penalised = task.link.ergodic_capacity, bool(task.link.loss_penalty)

    def row(name: str, score: harq_gym.Score | harq_gym.Solution) -> list[str]:
        reward = [bits(score.reward)] * penalised
        return [name, bits(score.throughput), *reward, probability(score.outage)]

    rows = [row("conventional", conventional), row(yardstick.best_name, best)]
    if yardstick.is_bracket:
        rows.append(["upper bound", *[""] * penalised, bits(best.upper_bound)])
    rows.append(["ergodic capacity", bits(capacity)])
    shown: list[Shown] = [
        headline(task) + (", on the paper's grid" if grid else ""),
        table(["policy", "throughput", *["reward"] * penalised, "outage"], rows),
        f"Discretisation error about {best.error:.1e}; iterations: {best.iterations}.",
    ]
    if yardstick.is_bracket:
        shown.append("The optimum lies between the best known policy and the upper bound.")
    if args.max_outage is not None:
        shown.append(
            f"Outage is at most {args.max_outage:g}. "
            f"To train towards this policy, use --loss-penalty {best.loss_penalty:.4g}."
        )
    data = task_as_json(task) | {
        "grid": args.grid,
        "max_outage": args.max_outage,
        "conventional": {
            name: getattr(conventional, name) for name in ("throughput", "outage", "reward")
        },
        "best": described | {"iterations": best.iterations, "loss_penalty": best.loss_penalty},
        "ergodic_capacity": capacity,
    }
    return Answer(data, shown)
