"""Tell from their shape whether values without a unit are linear SNRs.

Fading and shadowing multiply an SNR. So linear SNRs lean to the right, and a root of them is close
to normal (Box and Cox's transform). SNRs in dB are close to normal as they stand, or lean left.
"""

import numpy as np

from harq_gym._runtime import Array

_POWERS = (0.01, 1 / 3, 1 / 2)  # These suit shadowing, Rayleigh or Nakagami, and Rice fading.
_LEAST_ODDS = 8
_MOST_SCATTER_DB = 9  # Rayleigh fading and 7 dB of shadowing together
_MOST_VALUES = 5000


def look_linear(values: Array) -> bool:
    """Return whether the values are far likelier as linear SNRs than as SNRs in dB."""
    values = values[values > 0]
    values = values[:: values.size // _MOST_VALUES + 1]
    if np.unique(values).size < 4:
        return False
    if (np.diff(values) >= 0).all():  # Sorted values have lost their order in time.
        values = np.random.default_rng(0).permutation(values)
    level = np.exp(np.log(values).mean())
    # With this scale, a smaller scatter means a greater likelihood.
    root = min((level * (values / level) ** power / power for power in _POWERS), key=_scatter)
    log_odds = values.size * np.log(_scatter(values) / _scatter(root))
    log_odds += values.size * max(_scatter(values) / _MOST_SCATTER_DB - 1, 0) ** 2
    log_odds += max(-np.log(level), 0)  # Few logs in dB stay between 0 and 1.
    is_likely = log_odds > np.log(_LEAST_ODDS + values.size / 4)  # A long log can show more.
    return bool(is_likely and _could_fade(values, root))


def _could_fade(values: Array, root: Array) -> bool:
    """Rule out the logs in dB that lean to the right too."""
    from scipy.stats import shapiro, skew  # here, since it is slow to load

    # With two levels, no root is normal. Shapiro and Wilk's statistic is 1 for normal values.
    fits = 1 - shapiro(root).statistic < (1 - shapiro(values).statistic) / 4 + 0.6 / values.size
    # Users all over a cell have a floor, so that even their logarithms lean to the right.
    has_floor = skew(np.log(values)) > 0.1 + 3 / np.sqrt(values.size)
    # Fading goes to and fro, and a user who drives away does not.
    low, high = np.quantile(values, [0.25, 0.75])
    is_high = values[(values <= low) | (values >= high)] >= high
    return bool(fits and not has_floor and np.diff(is_high).sum() > 1)


def _scatter(values: Array) -> float:
    """Return the standard deviation of what the value before does not foretell."""
    centred = values - values.mean()
    memory = max(centred[1:] @ centred[:-1] / (centred @ centred), 0)
    first = centred[0] * np.sqrt(1 - memory**2)
    return float(np.append(first, centred[1:] - memory * centred[:-1]).std())
