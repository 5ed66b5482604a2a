"""Fading laws: the distribution of a block's SNR, up to a scale that `snr_db` sets."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from harq_gym._runtime import Array, InputError, checks

_MAX_SHAPE = 100.0


class Law(Protocol):
    """The part of a frozen `scipy.stats` distribution that a link needs."""

    def cdf(self, x: Array) -> Array: ...
    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array: ...
    def mean(self) -> float: ...


class Rayleigh:
    """Exponential power. Written out because the default must not wait for scipy.stats."""

    def cdf(self, x: Array) -> Array:
        from harq_gym.link.fast_math import one_minus_exp  # here, so that `Link` needs no numba

        return one_minus_exp(x.ravel()).reshape(x.shape)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return random_state.standard_exponential(size)

    def mean(self) -> float:
        return 1.0


class Tabulated:
    """A law whose CDF is read from a table: a solve asks for it tens of millions of times."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self._mean = float(law.mean())
        if not 0 < self._mean < np.inf:
            raise InputError(f"a fading law needs a positive, finite mean, got {self._mean}")
        if law.cdf(np.array([-1e-300]))[0] > 0:
            raise InputError("a fading law describes a power, so it cannot take negative values")
        self._table: tuple[Array, Array] | None = None

    @property
    def law(self) -> Law:
        return self._law

    def cdf(self, x: Array) -> Array:
        if self._table is None:
            points = self._mean * np.concatenate([[0], np.geomspace(1e-13, 1e6, 2**16)])
            self._table = points, np.maximum.accumulate(self._law.cdf(points))
        return np.interp(x, *self._table, right=1.0)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return np.asarray(self._law.rvs(size=size, random_state=random_state), dtype=np.float64)

    def mean(self) -> float:
        return self._mean


class Measured:
    """The empirical law of measured SNRs: `counts[i]` blocks had `values_db[i]`, ascending."""

    def __init__(self, values_db: Array, counts: Array) -> None:
        self.values_db = values_db
        self.counts = counts
        self._values = 10 ** (values_db / 10)
        self._below = np.concatenate([[0], np.cumsum(counts)]) / counts.sum()

    def cdf(self, x: Array) -> Array:
        return self._below[np.searchsorted(self._values, x, side="right")]

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self._values[np.searchsorted(self._below[1:], random_state.random(size), "right")]

    def mean(self) -> float:
        return float(np.average(self._values, weights=self.counts))


def _shapeless(name: str, law: Law) -> Callable[[float | None], Law]:
    def checked(shape: float | None) -> Law:
        if shape is not None:
            raise InputError(f"fading_shape has no meaning with fading={name!r}: leave it out")
        return law

    return checked


def _nakagami(shape: float | None) -> Law:
    m = checks.real("fading_shape (Nakagami's m)", shape, 0.5, _MAX_SHAPE)
    from scipy import stats

    return Tabulated(stats.gamma(m))


def _rician(shape: float | None) -> Law:
    k_factor = checks.real("fading_shape (the linear K-factor)", shape, 0.0, _MAX_SHAPE)
    from scipy import stats

    return Tabulated(stats.ncx2(2, 2 * k_factor))


LAWS: dict[str, Callable[[float | None], Law]] = {
    "rayleigh": _shapeless("rayleigh", Rayleigh()),
    "nakagami": _nakagami,
    "rician": _rician,
    "none": _shapeless("none", Measured(np.zeros(1), np.ones(1, np.int64))),
}
BUILT_IN_LAWS = tuple(LAWS)


def power_gain(fading: str, shape: float | None) -> Any:
    """Return a law as a `scipy.stats` distribution, as a `Problem` needs it. Its mean is any."""
    from scipy import stats

    law = LAWS[checks.choice("fading", fading, LAWS)](shape)
    if isinstance(law, Tabulated):
        return law.law
    return stats.expon() if isinstance(law, Rayleigh) else stats.rv_discrete(values=([1], [1.0]))


def register_fading(name: str, law: Callable[[Any], Law]) -> None:
    """Make `fading=name` available in this process.

    Args:
        name: One that no law has yet.
        law: A function from `fading_shape` to the distribution of the channel's power gain: a
            frozen `scipy.stats` distribution, or anything with its `cdf`, `rvs` and `mean`. Its
            scale does not matter, since the link rescales it to the mean of `snr_db`.

    Example:
        >>> from scipy import stats
        >>> harq_gym.register_fading("weibull", stats.weibull_min)
        >>> link = harq_gym.Link(fading="weibull", fading_shape=1)  # which is Rayleigh
        >>> print(f"{link.ergodic_capacity:.2f}")
        4.63
    """
    if not isinstance(name, str) or name in LAWS:
        raise InputError(f"name must be a string other than {', '.join(map(repr, LAWS))}")
    if not callable(law):
        raise InputError(f"law must be a function from fading_shape to a distribution, got {law!r}")
    LAWS[name] = lambda shape: Tabulated(law(shape))
