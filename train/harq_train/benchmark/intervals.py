"""The interquartile mean over training seeds, with a bootstrap interval.

The interval covers two kinds of noise.

- Training. Seeds are resampled within each task: the tasks are fixed, not a sample.
- Measuring. Each score has an error of its own, from scoring and from the ends of its gap. All runs
  are scored on the same sample of the channel and against the same references, so more seeds do not
  average that error away. Each resample therefore draws one normal number, and moves every score by
  that many of its standard errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import bootstrap, norm, trim_mean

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


def estimate(*tasks: ArrayLike, errors: Sequence[ArrayLike] | None = None) -> Estimate:
    """Each argument holds one task's scores, one per seed. `errors` is as for `resampled`."""
    iqm = float(interquartile_mean(np.concatenate(tasks)))
    if (means := resampled(*tasks, errors=errors)) is None:
        return Estimate(iqm, None, None)
    return Estimate(iqm, *np.quantile(means, LEVELS).tolist())


def resampled(*tasks: ArrayLike, errors: Sequence[ArrayLike] | None = None) -> Array | None:
    """The interquartile mean of each resample. A seed's score may be a row, which stays whole.

    Args:
        errors: For each task, half the width of the 95% interval of each score. None stands for
            exact scores.
    """
    tables = [np.asarray(scores, float) for scores in tasks]
    if min(map(len, tables)) < 2:
        return None
    if errors is None:
        errors = [np.zeros_like(scores) for scores in tables]
    # SciPy resamples the last axis, so the seeds go there, and each score keeps its error.
    samples = [
        np.stack([scores.T, np.transpose(errors[task])]) for task, scores in enumerate(tables)
    ]
    result = bootstrap(
        samples, _with_luck, n_resamples=_RESAMPLES, axis=-1, method="percentile", rng=0
    )
    return result.bootstrap_distribution.T


def _with_luck(*resamples: Array, axis: int) -> Array:
    """Return the interquartile means, with each resample moved by its own share of the errors."""
    scores, errors = np.concatenate(resamples, axis)
    # Even quantiles of the normal law stand for its draws, and add no noise of their own.
    luck = norm.ppf((np.arange(_RESAMPLES) + 0.5) / _RESAMPLES) / norm.ppf(LEVELS[1])
    return interquartile_mean(scores + luck[:, None] * errors, axis)
