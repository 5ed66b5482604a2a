"""The block error rate (BLER) of one more transmission, fitted to what real ones did.

The log odds are a first guess, linear in the AMI, plus smooth tables over pairs of its `features`.
The tables are interpolated linearly between knots, and fitted by penalised maximum likelihood.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.link.parameters import Link
from harq_gym.mdp.failure import BlerTable
from harq_gym.solvers.planner.features import (
    AFTER,
    GAIN,
    LAST_ROUND,
    ROUNDS,
    THRESHOLD,
    Features,
    Layout,
    features_of,
)

# How far, in log odds, a table is expected to stray from 0, to twist in one cell, and to bend.
_STRAY, _TWIST, _BEND = 10.0, 0.5, 1.0
_MOST_NEWTON_STEPS = 30


class Trials(NamedTuple):
    """Transmissions of at least one symbol: a row of `features` for each, and its outcome."""

    features: Array
    decoded: Array


class _Tables(NamedTuple):
    """A `Layout`, as compiled code reads it."""

    knots: Array  # a row for each feature, padded with infinities
    sizes: Array
    axes: Array  # of each table
    starts: Array  # of its weights
    first_later: int  # the tables before this one serve first transmissions


@cache
def _tables(layout: Layout) -> _Tables:
    sizes, axes = (
        np.array(list(map(len, layout.knots))),
        np.array(layout.for_first + layout.for_later),
    )
    knots = np.array([[*row, *[np.inf] * (sizes.max() - len(row))] for row in layout.knots])
    return _Tables(
        knots, sizes, axes, np.r_[0, sizes[axes].prod(1).cumsum()], len(layout.for_first)
    )


class BlerModel(NamedTuple):
    layout: Layout
    steepness: Callable[[Array], Array | float]  # of the first guess, from the features
    weights: Array

    @classmethod
    def first_guess(cls, features: Features) -> "BlerModel":
        return cls(
            features.layout, features.steepness, np.zeros(_tables(features.layout).starts[-1])
        )

    def log_odds(self, features: Array) -> Array:
        """Of decoding."""
        return self._log_odds(features.reshape(-1, features.shape[-1])).reshape(features.shape[:-1])

    def table(self, link: Link) -> BlerTable:
        """As the solver reads it."""

        def log_odds(rounds: Array, before: Array, gain: Array, share: Array) -> Array:
            return self.log_odds(features_of(rounds, before / link.rate, gain / link.rate, share))

        rounds = min(link.max_rounds, LAST_ROUND + 1)
        return BlerTable.of(log_odds, rounds, self.layout.knots[AFTER][-1] * link.rate)

    def fitted(self, trials: Trials, prior: Array | float = 0.0) -> "BlerModel":
        """By Newton's method from these weights. Where trials are few, they stay near `prior`."""
        best, penalty = self, _penalty(self.layout)
        loss, log_odds = best._loss(trials, prior)
        for _ in range(_MOST_NEWTON_STEPS):
            slope, bend = _derivatives(*trials, expit(log_odds), _tables(self.layout))
            slope += penalty @ (best.weights - prior)
            step = linalg.cho_solve(linalg.cho_factor(bend + penalty), slope)
            if slope @ step < 1:  # nats: far less than the noise in the weights
                break
            for length in 0.5 ** np.arange(20):
                tried = best._replace(weights=best.weights - length * step)
                if (result := tried._loss(trials, prior))[0] < loss:
                    best, (loss, log_odds) = tried, result
                    break
        return best

    def _log_odds(self, features: Array) -> Array:
        past_threshold = np.minimum(features[:, AFTER], self.layout.knots[AFTER][-1]) - THRESHOLD
        # A packet that has just failed does not decode from next to nothing.
        too_little = np.log(np.clip(features[:, GAIN] / 0.05, 1e-30, 1))
        guess = np.minimum(self.steepness(features) * past_threshold, 6 + past_threshold)
        return guess + too_little + _sum_tables(features, self.weights, _tables(self.layout))

    def _loss(self, trials: Trials, prior: Array | float) -> tuple[float, Array]:
        log_odds, strayed = self._log_odds(trials.features), self.weights - prior
        misfit = np.logaddexp(0, np.where(trials.decoded, -log_odds, log_odds)).sum()
        return misfit + strayed @ _penalty(self.layout) @ strayed / 2, log_odds


@cache
def _penalty(layout: Layout) -> Array:
    def bending(knots: tuple[float, ...]) -> Array:
        widths = np.diff(knots)
        slopes = np.diff(np.eye(len(knots)), axis=0) / widths[:, None]
        return np.diff(slopes, axis=0) * np.sqrt(widths[1:] * widths[:-1])[:, None]

    blocks, knots = [], layout.knots
    for a, b in layout.for_first + layout.for_later:
        rows, columns = np.eye(len(knots[a])), np.eye(len(knots[b]))
        faults = np.concatenate([
            np.kron(rows, columns) / _STRAY,
            np.kron(np.diff(rows, axis=0), np.diff(columns, axis=0)) / _TWIST,
            np.kron(bending(knots[a]), columns) / _BEND,
            np.kron(rows, bending(knots[b])) / _BEND,
        ])  # fmt: skip
        blocks.append(faults.T @ faults)
    return linalg.block_diag(*blocks)


@inlined
def _corners(row: Array, tables: _Tables, where: Array, index: Array, part: Array) -> int:
    """Fill in which weights a transmission reads, and how much of each. Returns how many."""
    knots, sizes, axes, starts, first_later = tables
    for axis in range(len(knots)):
        below = 0
        for knot in range(1, sizes[axis] - 1):
            below += row[axis] > knots[axis, knot]
        fraction = (row[axis] - knots[axis, below]) / (knots[axis, below + 1] - knots[axis, below])
        where[0, axis], where[1, axis] = below, min(max(fraction, 0.0), 1.0)
    count = 0
    for table in range(first_later, len(axes)) if row[ROUNDS] else range(first_later):
        a, b = axes[table, 0], axes[table, 1]
        width, u, v = sizes[b], where[1, a], where[1, b]
        first = starts[table] + int(where[0, a]) * width + int(where[0, b])
        for corner in range(4):
            down, right = corner >> 1, corner & 1
            index[count] = first + down * width + right
            part[count] = (u if down else 1 - u) * (v if right else 1 - v)
            count += 1
    return count


@inlined
def _scratch(tables: _Tables) -> tuple[Array, Array, Array]:
    corners = 4 * len(tables.axes)
    return np.zeros((2, len(tables.knots))), np.zeros(corners, np.uintp), np.zeros(corners)


@compiled
def _sum_tables(features: Array, weights: Array, tables: _Tables) -> Array:
    sums, (where, index, part) = np.zeros(len(features)), _scratch(tables)
    for trial in range(len(features)):
        for corner in range(_corners(features[trial], tables, where, index, part)):
            sums[trial] += part[corner] * weights[index[corner]]
    return sums


@compiled
def _derivatives(
    features: Array, decoded: Array, probabilities: Array, tables: _Tables
) -> tuple[Array, Array]:
    """The gradient of the negative log likelihood, and the upper triangle of its Hessian."""
    size, (where, index, part) = tables.starts[-1], _scratch(tables)
    slope, bend = np.zeros(size), np.zeros((size, size))
    for trial in range(len(features)):
        miss, variance = (
            probabilities[trial] - decoded[trial],
            probabilities[trial] * (1 - probabilities[trial]),
        )
        if abs(miss) < 1e-7:
            continue
        count = _corners(features[trial], tables, where, index, part)
        for one in range(count):
            slope[index[one]] += miss * part[one]
            for other in range(one, count):
                bend[index[one], index[other]] += variance * part[one] * part[other]
    return slope, bend
