"""A counted mean with its standard error, from the spread between independent parts of a count."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from harq_gym._runtime import Array


class Mean(NamedTuple):
    mean: float
    standard_error: float
    freedom: int  # the degrees of freedom of Student's t

    @property
    def half_width(self) -> float:
        """Half the width of the 95% confidence interval."""
        return float(stdtrit(self.freedom, 0.975) * self.standard_error)


def mean_of(sums: Array, sizes: Array, paired: bool = False) -> Mean:
    """Return `sums.sum() / sizes.sum()`. Both arrays have an entry for each part.

    If the parts are `paired`, each two neighbours were drawn from one slice of a range. Only the
    differences within those pairs are then noise.
    """
    count = len(sums)
    mean = sums.sum() / sizes.sum()
    deviations = (sums - mean * sizes) / sizes.mean()
    if paired:
        differences = deviations[::2] - deviations[1::2]
        return Mean(mean, float(np.sqrt(np.sum(differences**2)) / count), count // 2)
    return Mean(mean, float(deviations.std(ddof=1) / np.sqrt(count)), count - 1)
