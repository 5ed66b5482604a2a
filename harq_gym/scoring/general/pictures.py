"""The pictures of a comparison on a problem. Importing this imports matplotlib."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

from harq_gym._runtime import checks
from harq_gym.interop.problems import adapted, wrapping_of
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.plots.behaviour import draw_behaviours
from harq_gym.plots.figures import draw_distributions, draw_trade_off
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.variables import split_by_name
from harq_gym.scoring.general.behaviour import behaviours_of, played
from harq_gym.scoring.general.reference import reference_for
from harq_gym.scoring.tables import Row
from harq_gym.scoring.wording import header_of

_RUNS_FOR_A_MEAN = 1000
_BEYOND_THE_ROWS = 10  # times their cost, on a logarithmic axis
_LEAST_COST = 1e-9


def frontier(definition: Definition, rows: Sequence[Row], title: str) -> Figure:
    reference = reference_for(definition)
    keys = definition.problem.trade_off
    costs = [max(row["cost"], _LEAST_COST) for row in rows if row["cost"] > 0] or [_LEAST_COST]
    optima = reference.frontier.between(
        min(costs) / _BEYOND_THE_ROWS, max(costs) * _BEYOND_THE_ROWS
    )
    curve = [[reference.on_the_frontier(means).values[key] for key in keys] for means in optima]
    points = {row.get("kind") or row["policy"]: [row[key] for key in keys] for row in rows}
    name = "the optimum" + ("" if definition.shows_state else " with the whole state shown")
    return draw_trade_off(name, curve, points, [header_of(key) for key in keys], title)


def of_policies(
    kind: str,
    definition: Definition,
    actors: Mapping[str, Adapted],
    rows: Sequence[Row],
    title: str,
) -> Figure:
    """Draw the best policy beside the user's: their actions, or one of the distributions."""
    best = reference_for(definition).best
    ours = adapted(best.policy, wrapping_of(definition), deterministic=True)
    actors = {best.kind.name: ours, **actors}
    if kind == "policy":
        return draw_behaviours(behaviours_of(actors), title)

    by_name = {row.get("kind", row["policy"]): SimpleNamespace(**row) for row in rows}
    distributions = {}
    for name, actor in actors.items():
        seen, _ = played(actor, _RUNS_FOR_A_MEAN)
        mean_state = split_by_name(definition.observed_fields, np.mean(seen, axis=0))
        offered = definition.problem.distributions(mean_state, by_name[name])
        distributions[name] = offered[checks.choice("kind", kind, ["policy", "frontier", *offered])]
    return draw_distributions(distributions, kind, title)
