"""How the mean SNR moves: not at all, from episode to episode, or along a measured trace.

The fading law acts on top of it. All values here are in dB.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from harq_gym._runtime import Array

_SPREAD_VALUES = 2000  # midpoints that stand for the uniform distribution
_TRACE_DECIMALS = 2
_FEWEST_ROWS_TO_TELL_FADING = 100
_ROWS_OF_A_LOCAL_MEAN = 500


class Steady:
    """One mean for ever. It is also the interface of the others.

    A lane's *place* is one number that fixes its mean: here, the mean itself.
    """

    moves = False
    moves_each_block = False
    typical_step_db = 0.0  # the root mean square of its steps within an episode

    def __init__(self, snr_db: float) -> None:
        self.snr_db = snr_db

    def first_places(self, lanes: int, rngs: Sequence[np.random.Generator]) -> Array:
        """Simulator: where lanes start after a seed. `rngs` hold one for all, or one each."""
        return np.full(lanes, self.snr_db)

    def restart(self, places: Array, mask: Array, rngs: Sequence[np.random.Generator]) -> None:
        """Simulator: begin an episode on the lanes in `mask`."""
        places[mask] = self.snr_db

    def at(self, places: Array) -> Array:
        """Simulator: the mean in each place."""
        return places

    def places_at(self, quantiles: Array) -> Array:
        """Simulator: places that are met in their long-run proportions if these are uniform."""
        return np.full(len(quantiles), self.snr_db)

    @cached_property
    def distribution(self) -> tuple[Array, Array]:
        """Solver: the means, ascending, and the long-run share of blocks that has each."""
        return np.array([self.snr_db]), np.ones(1)


class Spread(Steady):
    """Each episode's mean is uniform on `snr_db` plus or minus `spread_db`."""

    moves = True

    def __init__(self, snr_db: float, spread_db: float) -> None:
        super().__init__(snr_db)
        self._spread_db = spread_db

    def restart(self, places: Array, mask: Array, rngs: Sequence[np.random.Generator]) -> None:
        lanes = np.flatnonzero(mask).tolist()
        drawn = rngs[0].random(len(lanes)) if len(rngs) == 1 else [rngs[i].random() for i in lanes]
        places[lanes] = self.places_at(np.asarray(drawn))

    def places_at(self, quantiles: Array) -> Array:
        return self.snr_db + self._spread_db * (2 * quantiles - 1)

    @cached_property
    def distribution(self) -> tuple[Array, Array]:
        count = _SPREAD_VALUES
        return self.places_at((np.arange(count) + 0.5) / count), np.full(count, 1 / count)


class Trace(Steady):
    """The mean is each of `values_db`, shifted by `shift_db`, for `hold` blocks, round and round.

    A place counts blocks from the start of the trace, and goes up by one with each block.
    """

    moves = moves_each_block = True

    def __init__(
        self, snr_db: float, values_db: Array, shift_db: float, hold: int, random_start: bool
    ) -> None:
        super().__init__(snr_db)
        self._random_start = random_start
        self._values_db = values_db
        self._shift_db = shift_db
        self.hold = hold
        self.rows = len(values_db)
        self.blocks = self.rows * hold  # in one pass
        self.typical_step_db = float(np.sqrt(np.mean(np.diff(values_db, append=values_db[0]) ** 2)))

    def first_places(self, lanes: int, rngs: Sequence[np.random.Generator]) -> Array:
        """Lanes that share a generator are evenly spaced round the trace."""
        sharing = lanes // len(rngs)
        starts = np.zeros(len(rngs), np.int64)
        if self._random_start:
            starts = self.places_at(np.array([rngs[index].random() for index in range(len(rngs))]))
        apart = np.arange(sharing) * self.rows // sharing * self.hold
        return np.add.outer(starts, apart).ravel()

    def restart(self, places: Array, mask: Array, rngs: Sequence[np.random.Generator]) -> None:
        """The trace runs on, as the channel does."""

    def at(self, places: Array) -> Array:
        return self._values_db[self.row_at(places)] + self._shift_db

    def row_at(self, places: Array) -> Array:
        return places // self.hold % self.rows

    def places_at(self, quantiles: Array) -> Array:
        return (quantiles * self.rows * self.hold).astype(np.int64)

    @cached_property
    def distribution(self) -> tuple[Array, Array]:
        values, counts = np.unique(self._values_db.round(_TRACE_DECIMALS), return_counts=True)
        return values + self._shift_db, counts / counts.sum()


def fades_like_rayleigh(values_db: Array) -> bool:
    """Return whether a log seems to hold fast fading already, and not only a slowly moving mean.

    Rayleigh fading is 13 dB below its local mean 5% of the time, and never that far above it, so
    its decibels have a skewness of -1.1. Shadowing is about symmetric in decibels. A log counts as
    fading if it shows half of both marks.
    """
    if len(values_db) < _FEWEST_ROWS_TO_TELL_FADING:
        return False
    windows = max(len(values_db) // _ROWS_OF_A_LOCAL_MEAN, 1)
    by_window = values_db[: len(values_db) // windows * windows].reshape(windows, -1)
    local_mean_db = 10 * np.log10(np.mean(10 ** (by_window / 10), axis=1, keepdims=True))
    fades_db = (by_window - local_mean_db).ravel()
    has_deep_fades = np.mean(fades_db < -13) > 0.025
    deviations = fades_db - fades_db.mean()
    is_skewed = np.mean(deviations**3) < -0.55 * np.std(deviations) ** 3
    return bool(has_deep_fades and is_skewed)
