"""The interquartile mean over training seeds, with a bootstrap interval.

Over several tasks, seeds are resampled within each task: the tasks are fixed, not a sample.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import trim_mean

_RESAMPLES = 10_000


class Estimate(NamedTuple):
    """`low` and `high` are the 95% interval, or None where one seed cannot give one."""

    iqm: float
    low: float | None
    high: float | None


def estimate(*tasks: Sequence[float]) -> Estimate:
    """Each argument holds one task's scores, one per seed."""
    iqm = float(trim_mean(np.concatenate(tasks), 0.25))
    if min(map(len, tasks)) < 2:
        return Estimate(iqm, None, None)
    rng = np.random.default_rng(0)
    resampled = np.hstack([rng.choice(scores, (_RESAMPLES, len(scores))) for scores in tasks])
    low, high = np.quantile(trim_mean(resampled, 0.25, axis=1), [0.025, 0.975])
    return Estimate(iqm, float(low), float(high))
