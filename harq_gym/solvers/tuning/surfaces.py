"""Response surfaces: a lane's reward and its outage, as smooth functions of its settings.

A lane meets the same channel at every stage of a search, and so has the same luck:

    reward = (the lane's own constant) + f(settings)
    outage = (the lane's own factor) x exp(g(settings))

f and g are polynomials. They are fitted only to how each lane's figures differ from stage to stage,
so that luck drops out. Statisticians call this a regression with *fixed effects*.

Figures and `weights` have the shape (stages, lanes), and `points` has one more axis for the
settings. `wanted` has a row for each point at which the surface is to be read.
"""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from harq_gym._runtime import Array

_DEGREE_OF_MEANS = 3
_DEGREE_OF_RATES = 2  # a lane has too few losses for a cubic
_NEWTON_STEPS = 8
_LEAST_RATE = 1e-9  # so that a lane with no loss has a logarithm
_LARGEST_EXPONENT = 30.0


def predicted_mean(points: Array, values: Array, weights: Array, wanted: Array) -> Array:
    """Return the mean over all lanes at the `wanted` points, by least squares."""
    terms = _terms(points, _DEGREE_OF_MEANS)
    slopes = _slopes(terms, values, weights)
    level = np.average(values - terms @ slopes, weights=weights)
    return level + _terms(wanted, _DEGREE_OF_MEANS) @ slopes


def predicted_rate(points: Array, rates: Array, weights: Array, wanted: Array) -> Array:
    """Return the mean of a rate of rare events at the `wanted` points, by Poisson regression.

    A fit to the rates' logarithms or roots would be simpler. But it would favour settings whose
    losses gather on a few lanes, as those of a slow outer loop do.
    """
    terms = _terms(points, _DEGREE_OF_RATES)
    rates = rates + _LEAST_RATE
    expected = (rates + rates.mean(axis=0)) / 2
    for _ in range(_NEWTON_STEPS):
        slopes = _slopes(terms, np.log(expected) + rates / expected - 1, weights * expected)
        shape = _bounded_exp(terms @ slopes)
        expected = shape * _by_lane(rates, weights) / _by_lane(shape, weights)
    level = np.vdot(weights, rates) / np.vdot(weights, shape)
    return level * _bounded_exp(_terms(wanted, _DEGREE_OF_RATES) @ slopes)


def _slopes(terms: Array, values: Array, weights: Array) -> Array:
    """Return the weighted least-squares coefficients, with a constant of its own for each lane."""
    columns = np.dstack([terms, values])
    weights = weights[..., None]
    rows = np.concatenate(np.sqrt(weights) * (columns - _by_lane(columns, weights)))
    return np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]


def _by_lane(values: Array, weights: Array) -> Array:
    """Return each lane's weighted mean over the stages."""
    return np.sum(weights * values, axis=0) / weights.sum(axis=0)


def _bounded_exp(exponent: Array) -> Array:
    return np.exp(exponent.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _terms(points: Array, degree: int) -> Array:
    """Return the products of up to so many of each point's coordinates, along the last axis."""
    coordinates = list(np.moveaxis(points, -1, 0))
    terms: list[Any] = []
    for count in range(1, degree + 1):
        terms += map(math.prod, combinations_with_replacement(coordinates, count))
    return np.stack(terms, axis=-1)
