"""The values of the noise at which a step is tried, and their probabilities.

Discrete inputs take every value. One continuous input is *scanned*: `successors` follows it from
tail to tail, and finds each point at which the outcome jumps, as when a packet starts to decode.
Any further continuous input takes the few values of a fixed rule, which is accurate only if the
outcome is smooth in it.

A scan runs along the log-odds log(u / (1 - u)) of the input's CDF u. So it resolves a fade of
probability 1e-9 as well as it does the median.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from harq_gym._runtime import Array, InputError
from harq_gym.protocol.noise import Noise

NO_INPUT = -1
LARGEST_LOG_ODDS = 28.0  # a probability of 7e-13
TABLE_CELLS = 8192
TABLE_ERROR = 6e-6  # of a mean, from reading between the table's rows. No finer grid shows it.
_FINEST_SCAN = 257  # a resolution, beyond which a scan starts from no more probes
_MOST_COMBINATIONS = 100_000


class Unsolvable(InputError):
    """The problem is beyond a limit of the solver. It can still be simulated."""


class Quadrature(NamedTuple):
    """A rule for averaging over the noise.

    Attributes:
        values: A row of the noise for each combination of the inputs that are not scanned.
        weights: The probability of each row.
        scanned: The place of the scanned input in a row, or `NO_INPUT`.
        table: Its CDF and its value, at evenly spaced log-odds.
        probes: Where a scan first tries the step, in rows of that table.
        finest: How closely it locates a jump, in the same unit.
        resolution: Into how many parts it cuts the range of a reward or a cost.
    """

    values: Array
    weights: Array
    scanned: int
    table: Array
    probes: Array
    finest: float
    resolution: int

    @classmethod
    def of(cls, noise: Noise, scanned: int, resolution: int) -> "Quadrature":
        rules = [_rule_for(noise, place, scanned, resolution) for place in range(len(noise))]
        combinations = math.prod(len(values) for values, _ in rules)
        if combinations > _MOST_COMBINATIONS:
            raise Unsolvable(
                f"the noise {', '.join(field.name for field in noise.fields)} has "
                f"{combinations:,} combinations of values, and the limit is {_MOST_COMBINATIONS:,}"
            )
        values = combinations_of([values for values, _ in rules])
        weights = combinations_of([weights for _, weights in rules]).prod(axis=1)

        table = np.zeros((2, 2)) if scanned == NO_INPUT else _table_of(noise.laws[scanned])
        rows_per_unit = TABLE_CELLS / (2 * LARGEST_LOG_ODDS)
        reach = np.arcsinh(LARGEST_LOG_ODDS)  # the probes lie closest in the bulk
        log_odds = np.sinh(np.linspace(-reach, reach, min(resolution, _FINEST_SCAN) // 2 + 7))
        probes = np.clip((log_odds + LARGEST_LOG_ODDS) * rows_per_unit, 0, TABLE_CELLS)
        finest = rows_per_unit / (4 * resolution**2)
        return cls(values, weights, scanned, table, probes, finest, resolution)


def combinations_of(columns: list[Array]) -> Array:
    """Return a row for each way to take one value from every column. The last runs fastest."""
    if not columns:
        return np.empty((1, 0))
    meshes = np.meshgrid(*columns, indexing="ij")
    return np.stack([mesh.ravel() for mesh in meshes], axis=1).astype(float)


def quantiles(law: Any, log_odds: Array) -> Array:
    """Return the distribution's values at these log-odds of its CDF."""
    tail = special.expit(-np.abs(log_odds))
    is_low = log_odds < 0
    values = np.empty(len(tail))
    values[is_low] = law.ppf(tail[is_low])
    values[~is_low] = law.isf(tail[~is_low])
    is_finite = np.isfinite(values)  # some distributions give up far out in a tail
    return np.interp(log_odds, log_odds[is_finite], values[is_finite])


def _rule_for(noise: Noise, place: int, scanned: int, resolution: int) -> tuple[Array, Array]:
    if place == scanned:
        return np.zeros(1), np.ones(1)
    return noise.values[place] or _tanh_sinh_rule(noise.laws[place], resolution // 2 + 2)


def _tanh_sinh_rule(law: Any, count: int) -> tuple[Array, Array]:
    """The trapezoid rule in t, for the log-odds sinh(t). It suits any smooth function.

    More values also reach further into the tails. So what a rule leaves out there changes from grid
    to grid, and counts in the error.
    """
    reach = np.arcsinh(min(4 + count, LARGEST_LOG_ODDS))
    t = np.linspace(-reach, reach, count)
    log_odds = np.sinh(t)
    weights = special.expit(log_odds) * special.expit(-log_odds) * np.cosh(t)
    return quantiles(law, log_odds), weights / weights.sum()


@lru_cache(maxsize=16)
def _table_of(law: Any) -> Array:
    log_odds = np.linspace(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS, TABLE_CELLS + 1)
    return np.column_stack([special.expit(log_odds), quantiles(law, log_odds)])
