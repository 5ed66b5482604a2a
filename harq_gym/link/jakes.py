"""Clarke and Jakes' fading: that of a receiver which moves among scatterers all around it.

The gain g is a complex Gaussian process whose autocorrelation at a lag of n blocks is

    E[g(t) g*(t + n)] = J0(2 pi f n),

where J0 is the Bessel function and f the largest Doppler shift, in cycles a block. The SNR is
mean |g|^2.

The gain is drawn at *knots*, which are a fifth of a Doppler cycle apart, or a block if that is
more. Each knot is its best linear prediction from the knots before it, plus fresh noise. That is
the autoregressive model of Baddour and Beaulieu (IEEE Trans. Wireless Commun. 4, 2005). A block's
gain is then the best linear estimate from the knots around it. Unlike a sum of a few sinusoids,
this is ergodic: one long lane has the Rayleigh law and the autocorrelation.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.channel import Independent
from harq_gym.link.fading import Rayleigh

DOPPLER_LIMITS = (1e-5, 0.5)
ORDER = 128  # knots that each one is predicted from. The autocorrelation is exact that far.
_CYCLES_PER_KNOT = 0.2
_TAPS = 12  # knots that each block is interpolated from
_BLOCKS_AT_ONCE = 256  # the matrix that interpolates them grows with the square of this
_NOISE_FLOOR = 1e-7  # of the power. Without it the equations for the weights would be singular.


class _Filters(NamedTuple):
    first_knots: Array  # (ORDER, ORDER): turns white noise into so many knots in a row
    prediction: Array  # (ORDER,): the weights of the last knots, oldest first
    innovation: float  # the standard deviation of what they do not predict
    inverse_covariance: Array  # (_TAPS, _TAPS): of the knots around a block


class Jakes(Independent):
    """Rayleigh fading with Jakes' Doppler spectrum.

    Its memory holds the latest knots, the number of the first of them, and the number of the coming
    block. Knots have the shape (knots, 2 x lanes): each lane has a real and an imaginary part.
    """

    has_memory = True

    def __init__(self, doppler: float, mean: float) -> None:
        super().__init__(Rayleigh(), mean)
        self.doppler = doppler
        self._blocks_per_knot = max(_CYCLES_PER_KNOT / doppler, 1.0)

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Any]:
        knots = self._filters.first_knots @ rng.standard_normal((ORDER, 2 * lanes))
        first_knot = _TAPS - ORDER  # so that the last of them are those around block 0
        snr, memory = self.draw(rng, 1, (knots, first_knot, 0))
        return snr[0], memory

    def draw(self, rng: np.random.Generator, blocks: int, memory: Any) -> tuple[Array, Any]:
        pieces = []
        for done in range(0, blocks, _BLOCKS_AT_ONCE):
            snr, memory = self._draw_piece(rng, min(blocks - done, _BLOCKS_AT_ONCE), memory)
            pieces.append(snr)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces), memory

    def _draw_piece(self, rng: np.random.Generator, blocks: int, memory: Any) -> tuple[Array, Any]:
        knots, first_knot, first_block = memory
        # Each block lies in the middle of its taps. Places and taps count knots from `first_knot`.
        places = (first_block + np.arange(blocks)) / self._blocks_per_knot
        taps = np.floor(places).astype(np.int64)[:, None] + np.arange(_TAPS)
        lags = places[:, None] + (_TAPS // 2 - 1) - taps
        weights = self._autocorrelation(lags) @ self._filters.inverse_covariance
        taps -= first_knot

        knots = self._extended(knots, taps[-1, -1] + 1, rng)
        used = knots[taps[0, 0] : taps[-1, -1] + 1]
        interpolation = np.zeros((blocks, len(used)))
        interpolation[np.arange(blocks)[:, None], taps - taps[0, 0]] = weights
        squares = np.square(np.sqrt(self.scale / 2) * interpolation @ used)
        snr = squares[:, 0::2] + squares[:, 1::2]

        dropped = len(knots) - ORDER
        return snr, (knots[dropped:], first_knot + dropped, first_block + blocks)

    def _extended(self, knots: Array, count: int, rng: np.random.Generator) -> Array:
        """Return `knots`, followed by as many new ones as make `count` in all."""
        if count <= len(knots):
            return knots
        noise = rng.standard_normal((count - len(knots), knots.shape[1]))
        extended = np.concatenate([knots, self._filters.innovation * noise])
        prediction = self._filters.prediction
        for new in range(len(knots), count):
            extended[new] += prediction @ extended[new - ORDER : new]
        return extended

    def _autocorrelation(self, lags_in_knots: Array) -> Array:
        from scipy.special import j0

        return j0(2 * np.pi * self.doppler * self._blocks_per_knot * lags_in_knots)

    @cached_property
    def _filters(self) -> _Filters:
        index = np.arange(ORDER + 1)
        covariance = self._autocorrelation(index[:, None] - index)
        covariance += _NOISE_FLOOR * np.eye(ORDER + 1)
        of_past = covariance[:-1, :-1]
        with_newest = covariance[:-1, -1]
        prediction = np.linalg.solve(of_past, with_newest)  # the Yule-Walker equations
        return _Filters(
            first_knots=np.linalg.cholesky(of_past),
            prediction=prediction,
            innovation=float(np.sqrt(covariance[-1, -1] - prediction @ with_newest)),
            inverse_covariance=np.linalg.inv(covariance[:_TAPS, :_TAPS]),
        )
