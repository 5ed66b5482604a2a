"""The interquartile mean over training seeds, with a bootstrap interval.

Over several tasks, seeds are resampled within each task: the tasks are fixed, not a sample.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import trim_mean

from harq_gym.link import Array

LEVELS = (0.025, 0.975)
_RESAMPLES = 10_000


class Estimate(NamedTuple):
    """`low` and `high` are the 95% interval, or None where one seed cannot give one."""

    iqm: float
    low: float | None
    high: float | None


def interquartile_mean(scores: ArrayLike, axis: int = 0) -> Array:
    return trim_mean(scores, 0.25, axis)


def estimate(*tasks: ArrayLike) -> Estimate:
    """Each argument holds one task's scores, one per seed."""
    iqm = float(interquartile_mean(np.concatenate(tasks)))
    if (means := resampled(*map(np.asarray, tasks))) is None:
        return Estimate(iqm, None, None)
    return Estimate(iqm, *np.quantile(means, LEVELS).tolist())


def resampled(*tasks: Array) -> Array | None:
    """The interquartile mean of each resample. A seed's score may be a row, which stays whole."""
    if min(map(len, tasks)) < 2:
        return None
    rng = np.random.default_rng(0)
    drawn = [rng.choice(scores, (_RESAMPLES, len(scores))) for scores in tasks]
    return interquartile_mean(np.hstack(drawn), axis=1)
