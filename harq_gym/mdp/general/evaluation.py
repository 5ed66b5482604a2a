"""The long-run means of a policy without memory: solved, and then checked against a count."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.general.chain import COST, REWARD
from harq_gym.mdp.general.lookup import Rule
from harq_gym.mdp.general.model import GridModel
from harq_gym.mdp.general.quadrature import NO_INPUT, TABLE_ERROR
from harq_gym.mdp.general.refining import OnOneGrid, refined
from harq_gym.mdp.means import mean_of
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.lanes import ProblemLanes

TOLERANCE = 5e-4  # of the mean size of the reward
_COST_TOLERANCE = 1e-2  # of the cost, and of any other outcome
_MOST_STEPS = 2e8
_LANES = 512
_START_UP = 100
_COUNTED = 400
_STANDARD_ERRORS = 5  # by which a count may miss
_SEED = 71_903


class Means(NamedTuple):
    """A policy's long-run mean of each outcome.

    Attributes:
        scale: The mean size of its reward.
        squares: The mean square of each outcome.
        sample: Rows of states, drawn from its long-run distribution.
        is_confirmed: If not, a count contradicts the solved figures, and these are the count's.
    """

    values: Array
    errors: Array
    scale: float
    squares: Array
    sample: Array
    is_confirmed: bool = True

    @property
    def reward(self) -> float:
        return float(self.values[REWARD])

    @property
    def cost(self) -> float:
        return float(self.values[COST])


def solved_means(definition: Definition, rule: Rule) -> Means:
    def on_grid(model: GridModel, _: None = None) -> OnOneGrid[None]:
        chain = model.transitions(rule)
        sizes = chain.distribution @ np.abs(chain.counts.means)
        tolerances = _COST_TOLERANCE * sizes
        tolerances[REWARD] = TOLERANCE * sizes[REWARD]
        values = [chain.relative_values(chain.counts.means[:, each])[1] for each in (REWARD, COST)]
        return OnOneGrid(model, chain, chain.long_run().means, tolerances, values, None)

    finest, errors = refined(on_grid(GridModel.coarsest(definition)), on_grid, _MOST_STEPS)
    if finest.model.quadrature.scanned != NO_INPUT:
        errors = errors + TABLE_ERROR * np.abs(finest.figures)
    chain = finest.chain
    nodes = np.random.default_rng(_SEED).choice(chain.nodes, _LANES, p=chain.distribution)
    sample = finest.model.grid.states(nodes)
    return Means(finest.figures, errors, chain.scale(), chain.long_run().squares, sample)


def checked_by_a_count(definition: Definition, rule: Rule, means: Means) -> Means:
    """Return `means` if a count of the policy agrees with them, and else the count.

    The lanes start from the solved long-run distribution. If that is right they stay in it, however
    slowly the chain forgets its start.
    """
    rng = np.random.default_rng(_SEED + 1)
    lanes = ProblemLanes(definition, [rng], _LANES)
    lanes.states = means.sample.copy()
    _totals(lanes, rule, rng, _START_UP)
    sizes = np.full(_LANES, _COUNTED)
    counted = [mean_of(each, sizes) for each in _totals(lanes, rule, rng, _COUNTED)]

    found = np.array([each.mean for each in counted])
    # A count that meets none of a rare loss knows nothing of its variance. The model does.
    variances = np.maximum(means.squares - means.values**2, 0)
    by_model = np.sqrt(variances / sizes.sum())
    standard_errors = np.maximum([each.standard_error for each in counted], by_model)
    misses = np.abs(found - means.values)
    rounding = 1e-5 * np.sqrt(means.squares) + 1e-12
    if np.all(misses <= _STANDARD_ERRORS * standard_errors + 2 * means.errors + rounding):
        return means
    errors = np.array([each.half_width for each in counted])
    return means._replace(values=found, errors=errors, is_confirmed=False)


def _totals(lanes: ProblemLanes, rule: Rule, rng: np.random.Generator, steps: int) -> Array:
    """Return the sum of each outcome on each lane, over so many steps."""
    count = len(lanes.states)
    totals = np.zeros((len(lanes.definition.outcomes), count))
    for _ in range(steps):
        chances, actions = zip(*rule(lanes.states), strict=True)
        chosen = np.array(actions)[rng.choice(len(chances), count, p=chances), np.arange(count)]
        members = lanes.encoding.as_rows(lanes.encoding.encode(chosen), (count,))
        totals += lanes.step_rows(members)[1]
    return totals
