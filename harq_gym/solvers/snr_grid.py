"""Optima on a grid of mean SNRs, and means over the SNRs that a link meets."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.solvers.methods import full_state_of

#: In dB. The policy of a neighbour half this far away loses about 1e-4.
SPACING = 0.5
_FEWEST_NODES = 5
_WIDEST_PANEL = 4.0  # dB
_MOST_HALVINGS = 5
_TOLERANCE = 5e-5  # of R, for the mean over a spread


def nearest_node(snr_db: Any, spacing: float = SPACING) -> Array:
    return np.clip(np.rint(np.asarray(snr_db) / spacing) * spacing, *SNR_DB_LIMITS)


def nodes_between(low: float, high: float, spacing: float = SPACING) -> Array:
    """The fewest nodes that reach from `low` to `high`."""
    steps = np.arange(np.floor(low / spacing), np.ceil(high / spacing) + 1)
    return np.unique(nearest_node(steps * spacing, spacing))


def optimum_at(task: Task, snr_db: float, grid: Grid | None = None) -> Optimum[Any]:
    """The optimum if the mean stayed at `snr_db`, on `grid` or on half the default grid."""
    return full_state_of(task).rough(task.steady_at(snr_db).with_full_state(), grid)


def mean_on_snr_grid(link: Link, figures: Callable[[float], Array]) -> tuple[Array, float]:
    """The mean of smooth `figures` over the link's mean SNRs, and the first one's error."""
    from scipy.interpolate import Akima1DInterpolator

    means, weights = link.parts.mean.distribution
    means = np.clip(means, *SNR_DB_LIMITS)
    nodes = nodes_between(means[0], means[-1])
    if len(nodes) < _FEWEST_NODES:
        nodes = np.linspace(means[0], means[-1], _FEWEST_NODES)
    if len(means) <= len(nodes):
        nodes = means
    with Progress("solving each mean SNR", len(nodes)) as progress:
        values = np.array([figures(node) for node in progress.each(nodes.tolist())])
    if nodes is means:
        return weights @ values, 0.0
    every_other = np.unique(np.r_[: len(nodes) : 2, len(nodes) - 1])
    fine, rough = (
        weights @ Akima1DInterpolator(nodes[kept], values[kept])(means)
        for kept in (slice(None), every_other)
    )
    return np.maximum(fine, 0), float(abs(fine[0] - rough[0]))


def mean_over_spread(link: Link, figures: Callable[[float], Array]) -> tuple[Array, float]:
    """The same over a spread, for figures that may jump, by adaptive Simpson's rule.

    SciPy's `quad_vec` starts with 63 points, and each is a linear solve here.
    """
    figures = cache(figures)
    width = 2 * link.snr_spread_db

    def simpson(low: float, high: float) -> Array:
        return (figures(low) + 4 * figures((low + high) / 2) + figures(high)) * (high - low) / 6

    def panel(low: float, high: float, halvings: int) -> Array:
        middle = (low + high) / 2
        halves = simpson(low, middle) + simpson(middle, high)
        error = abs(halves[0] - simpson(low, high)[0])
        if error <= _TOLERANCE * link.max_rate * width or halvings == _MOST_HALVINGS:
            return np.append(halves, error)
        return panel(low, middle, halvings + 1) + panel(middle, high, halvings + 1)

    low = link.snr_db - width / 2
    count = int(np.ceil(width / _WIDEST_PANEL))
    edges = np.linspace(low, low + width, count + 1).clip(*SNR_DB_LIMITS).tolist()
    *mean, error = np.sum([panel(a, b, 0) for a, b in pairwise(edges)], axis=0) / width
    return np.array(mean), float(error)
