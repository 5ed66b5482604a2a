"""The SNR's law from readings that are intervals, by maximum likelihood and with no family assumed.

The likelihood of a block is the law's mass on its interval (Turnbull, 1976). Where readings repeat,
as on a log of whole decibels, the law is left free on the values seen. Otherwise the logarithm of
its density in dB is a spline, as smooth as the readings allow by Akaike's criterion.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.special import softmax

from harq_agents.model_based.readings import Readings
from harq_gym.link import Array, Law, Measured

_LOWEST_DB, _HIGHEST_DB = -60.0, 70.0
_EXACT_DB = 1e-3  # an interval this narrow is a value
_MARGIN_DB = 6.0  # of the law's range, beyond the readings
_BINS, _SPLINES = 2048, 40
_STIFFNESS = (1e4, 1e3, 1e2, 1e1, 1.0, 0.1)
_RIDGE = 1e-3  # holds the weights where no reading does
_EM_STEPS = 200


class Histogram(NamedTuple):
    """Ascending bins and their masses. Either all bins are single values, or they touch."""

    low_db: Array
    high_db: Array
    masses: Array

    def law(self) -> Law:
        if np.array_equal(self.low_db, self.high_db):
            # Whole counts, since the solver needs a CDF that ends at exactly 1.
            return Measured(self.low_db, np.rint(self.masses * 2**40).astype(np.int64))
        below = np.concatenate([[0], np.cumsum(self.masses)])
        return _Binned(10 ** (np.append(self.low_db, self.high_db[-1]) / 10), below / below[-1])


@dataclass(frozen=True, eq=False)
class _Binned:
    """A fading law whose CDF runs straight from each of `snrs` and `below` to the next."""

    snrs: Array
    below: Array

    def cdf(self, x: Array) -> Array:
        return np.interp(x, self.snrs, self.below)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return np.interp(random_state.random(size), self.below, self.snrs)

    def mean(self) -> float:
        return float(np.diff(self.below) @ (self.snrs[1:] + self.snrs[:-1]) / 2)


class _Spans(NamedTuple):
    """Readings as ranges `first:last` of some points, with alike blocks counted together."""

    first: Array
    last: Array
    counts: Array

    @classmethod
    def of(cls, first: Array, last: Array) -> "_Spans":
        rows, counts = np.unique(np.hstack([first, last]), axis=0, return_counts=True)
        first, last = np.hsplit(rows, 2)
        return cls(first, last, counts)

    def explain(self, masses: Array) -> tuple[float, Array]:
        """The log-likelihood of a law with these masses, and the blocks it puts on each point."""
        below = np.concatenate([[0], np.cumsum(masses)])
        likelihood = (below[self.last] - below[self.first]).sum(axis=1) + 1e-14
        weights = np.repeat(self.counts / likelihood, self.first.shape[1])
        starts, ends = (np.bincount(at.ravel(), weights, len(below)) for at in self[:2])
        return self.counts @ np.log(likelihood), masses * np.cumsum(starts - ends)[:-1].clip(0)


def estimate_snrs(readings: Readings) -> Histogram:
    with np.errstate(divide="ignore"):
        low, high = np.clip(10 * np.log10(readings), _LOWEST_DB, _HIGHEST_DB)
    possible = readings.high > readings.low
    low, high = np.minimum(low, _HIGHEST_DB - 1), np.maximum(high, _LOWEST_DB + 1)
    exact = possible[:, 0] & (high - low < _EXACT_DB).all(axis=1)
    # Among many readings some coincide by chance, so only a few are asked.
    sample = low[exact, 0][:500], high[exact, 0][:500]
    if len(_distinct(*sample)) < 0.7 * len(sample[0]):
        return _on_values(_distinct(low[exact, 0], high[exact, 0]), low, high, possible)
    return _smooth(low, high, possible)


def _distinct(low: Array, high: Array) -> Array:
    """A value inside each group of intervals that overlap."""
    values: list[float] = []
    for top, bottom in sorted(zip(high.tolist(), low.tolist(), strict=True)):
        if not values or bottom > values[-1]:
            values.append(top)
    return np.array(values)


def _on_values(values: Array, low: Array, high: Array, possible: Array) -> Histogram:
    def spans() -> tuple[Array, Array]:
        first = np.searchsorted(values, low)
        return first, np.where(possible, np.searchsorted(values, high, "right"), first)

    unexplained = possible & np.equal(*spans()).all(axis=1, keepdims=True)
    reach = np.where(low > _LOWEST_DB, np.minimum(high, low + 1), high)
    values = np.union1d(values, _distinct(low[unexplained], reach[unexplained]))
    blocks, masses = _Spans.of(*spans()), np.full(len(values), 1 / len(values))
    for _ in range(_EM_STEPS):
        masses = blocks.explain(masses)[1]
        masses /= masses.sum()
    # A share that is just enough for a value must not miss it by a rounding.
    return Histogram(values - _EXACT_DB, values - _EXACT_DB, masses)


def _smooth(low: Array, high: Array, possible: Array) -> Histogram:
    ends = np.concatenate([low[possible], high[possible]])
    known = ends[(ends > _LOWEST_DB + 1) & (ends < _HIGHEST_DB - 1)]
    bottom, top = (known.min(), known.max()) if len(known) else (_LOWEST_DB, _HIGHEST_DB)
    bottom, top = max(bottom - _MARGIN_DB, _LOWEST_DB), min(top + _MARGIN_DB, _HIGHEST_DB)
    edges = np.linspace(bottom, top, _BINS + 1)
    first = np.clip(np.searchsorted(edges, low, "right") - 1, 0, _BINS - 1)
    last = np.clip(np.searchsorted(edges, high), first + 1, _BINS)
    blocks = _Spans.of(first, np.where(possible, last, first))

    knots = np.arange(-3.0, _SPLINES + 1)
    centres = (np.arange(_BINS) + 0.5) / _BINS * (_SPLINES - 3)
    basis = BSpline.design_matrix(centres, knots, 3).toarray()
    bends = np.diff(np.eye(_SPLINES), 3, axis=0)
    fits, weights = [], np.zeros(_SPLINES)
    for stiffness in _STIFFNESS:
        penalty = stiffness * bends.T @ bends + _RIDGE * np.eye(_SPLINES)
        weights, criterion = _fit_spline(blocks, basis, penalty, weights)
        fits.append((criterion, weights))
    masses = softmax(basis @ min(fits, key=lambda fit: fit[0])[1])
    return Histogram(edges[:-1:4], edges[4::4], masses.reshape(-1, 4).sum(axis=1))


def _fit_spline(blocks: _Spans, basis: Array, penalty: Array, start: Array) -> tuple[Array, float]:
    """The spline's weights of the highest penalised likelihood, and Akaike's criterion, halved."""
    count = blocks.counts.sum()

    def information(weights: Array) -> Array:
        masses = softmax(basis @ weights)
        centred = basis - masses @ basis
        return count * (centred.T * masses) @ centred

    # In these coordinates the problem is nearly round, whatever the penalty.
    whiten = np.linalg.inv(np.linalg.cholesky(information(start) + penalty)).T

    def loss(move: Array) -> tuple[float, Array]:
        weights = start + whiten @ move
        masses = softmax(basis @ weights)
        likelihood, expected = blocks.explain(masses)
        slope = (expected.sum() * masses - expected) @ basis + penalty @ weights
        return float(weights @ penalty @ weights) / 2 - likelihood, slope @ whiten

    found = minimize(
        loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options={"gtol": 1e-2}
    )
    weights = start + whiten @ found.x
    known = information(weights)
    freedom = np.trace(np.linalg.solve(known + penalty, known))
    return weights, freedom - blocks.explain(softmax(basis @ weights))[0]
