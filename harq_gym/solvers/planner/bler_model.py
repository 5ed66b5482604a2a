"""The block error rate (BLER) of one more transmission, fitted to what real ones did.

A threshold on the AMI will not do. The same AMI is worth less from a long, weak transmission than
from a short, strong one, and less in a later round. So the log odds are a first guess, linear in
the AMI, plus smooth tables over pairs of these, with AMIs over R:

    the rounds used, the AMI before, the AMI after, the gain, and the share of the block.

The tables are interpolated linearly between knots, and fitted by penalised maximum likelihood.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.link.parameters import Link
from harq_gym.mdp.failure import BlerTable

ROUNDS, BEFORE, AFTER, GAIN, SHARE = range(5)
LAST_ROUND = 4  # later ones are taken to be like it
_KNOTS = (
    np.arange(1.0, LAST_ROUND + 1),
    np.array([0, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1.05, 1.15, 1.3, 1.5]),
    np.array([0, 0.6, 0.85, 0.95, 1, 1.05, 1.1, 1.15, 1.2, 1.3, 1.45, 1.7, 2.2]),
    np.array([0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.1, 2.2]),
    np.array([0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1]),
)
_LATER_TABLES = (
    (BEFORE, AFTER), (SHARE, AFTER), (BEFORE, SHARE), (SHARE, GAIN), (BEFORE, GAIN),
    (ROUNDS, AFTER), (ROUNDS, BEFORE), (ROUNDS, SHARE),
)  # fmt: skip
_TABLES = ((SHARE, AFTER), *_LATER_TABLES)  # the first serves first transmissions, alone
_AXES = np.array(_TABLES)
_STARTS = np.cumsum([0, *(len(_KNOTS[a]) * len(_KNOTS[b]) for a, b in _TABLES)])
_CORNERS = 4 * len(_LATER_TABLES)
# How far, in log odds, a table is expected to stray from 0, to twist in one cell, and to bend.
_STRAY, _TWIST, _BEND = 10.0, 0.5, 1.0
_MOST_NEWTON_STEPS = 30


class Trials(NamedTuple):
    """Transmissions of at least one symbol: a row of `features` for each, and its outcome."""

    features: Array
    decoded: Array


def features_of(rounds: Array, before: Array, gain: Array, share: Array) -> Array:
    """One row for each transmission, broadcasting. AMIs are over R."""
    return np.stack(np.broadcast_arrays(rounds, before, before + gain, gain, share), axis=-1)


class BlerModel(NamedTuple):
    steepness: float  # of the first guess
    weights: Array

    @classmethod
    def first_guess(cls, payload_bits: int) -> "BlerModel":
        return cls(payload_bits**0.5, np.zeros(_STARTS[-1]))

    def log_odds(self, features: Array) -> Array:
        """Of decoding."""
        return self._log_odds(features.reshape(-1, features.shape[-1])).reshape(features.shape[:-1])

    def table(self, link: Link) -> BlerTable:
        """As the solver reads it."""

        def log_odds(rounds: Array, before: Array, gain: Array, share: Array) -> Array:
            return self.log_odds(features_of(rounds, before / link.rate, gain / link.rate, share))

        rounds = min(link.max_rounds, LAST_ROUND + 1)
        return BlerTable.of(log_odds, rounds, _KNOTS[AFTER][-1] * link.rate)

    def fitted(self, trials: Trials, prior: Array | float = 0.0) -> "BlerModel":
        """By Newton's method from these weights. Where trials are few, they stay near `prior`."""
        best, penalty = self, _penalty()
        loss, log_odds = best._loss(trials, prior)
        for _ in range(_MOST_NEWTON_STEPS):
            slope, bend = _derivatives(trials.features, trials.decoded, expit(log_odds), _KNOTS)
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
        past_threshold = np.minimum(features[:, AFTER], _KNOTS[AFTER][-1]) - 1.08
        # A packet that has just failed does not decode from next to nothing.
        too_little = np.log(np.clip(features[:, GAIN] / 0.05, 1e-30, 1))
        guess = np.minimum(self.steepness * past_threshold, 6 + past_threshold) + too_little
        return guess + _sum_tables(features, self.weights, _KNOTS)

    def _loss(self, trials: Trials, prior: Array | float) -> tuple[float, Array]:
        log_odds, strayed = self._log_odds(trials.features), self.weights - prior
        misfit = np.logaddexp(0, np.where(trials.decoded, -log_odds, log_odds)).sum()
        return misfit + strayed @ _penalty() @ strayed / 2, log_odds


@cache
def _penalty() -> Array:
    def bending(knots: Array) -> Array:
        widths = np.diff(knots)
        slopes = np.diff(np.eye(len(knots)), axis=0) / widths[:, None]
        return np.diff(slopes, axis=0) * np.sqrt(widths[1:] * widths[:-1])[:, None]

    blocks = []
    for a, b in _TABLES:
        rows, columns = np.eye(len(_KNOTS[a])), np.eye(len(_KNOTS[b]))
        faults = np.concatenate([
            np.kron(rows, columns) / _STRAY,
            np.kron(np.diff(rows, axis=0), np.diff(columns, axis=0)) / _TWIST,
            np.kron(bending(_KNOTS[a]), columns) / _BEND,
            np.kron(rows, bending(_KNOTS[b])) / _BEND,
        ])  # fmt: skip
        blocks.append(faults.T @ faults)
    return linalg.block_diag(*blocks)


@inlined
def _corners(row: Array, knots: tuple[Array, ...], where: Array, index: Array, part: Array) -> int:
    """Fill in which weights a transmission reads, and how much of each. Returns how many."""
    for axis in range(len(knots)):
        along, below = knots[axis], 0
        for knot in range(1, len(along) - 1):
            below += row[axis] > along[knot]
        fraction = (row[axis] - along[below]) / (along[below + 1] - along[below])
        where[0, axis], where[1, axis] = below, min(max(fraction, 0.0), 1.0)
    count = 0
    for table in range(1, len(_AXES)) if row[ROUNDS] else range(1):
        a, b = _AXES[table, 0], _AXES[table, 1]
        width, u, v = len(knots[b]), where[1, a], where[1, b]
        first = _STARTS[table] + int(where[0, a]) * width + int(where[0, b])
        for corner in range(4):
            down, right = corner >> 1, corner & 1
            index[count] = first + down * width + right
            part[count] = (u if down else 1 - u) * (v if right else 1 - v)
            count += 1
    return count


@compiled
def _sum_tables(features: Array, weights: Array, knots: tuple[Array, ...]) -> Array:
    sums = np.zeros(len(features))
    where, index, part = np.zeros((2, len(knots))), np.zeros(_CORNERS, np.uintp), np.zeros(_CORNERS)
    for trial in range(len(features)):
        for corner in range(_corners(features[trial], knots, where, index, part)):
            sums[trial] += part[corner] * weights[index[corner]]
    return sums


@compiled
def _derivatives(
    features: Array, decoded: Array, probabilities: Array, knots: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The gradient of the negative log likelihood, and the upper triangle of its Hessian."""
    slope, bend = np.zeros(_STARTS[-1]), np.zeros((_STARTS[-1], _STARTS[-1]))
    where, index, part = np.zeros((2, len(knots))), np.zeros(_CORNERS, np.uintp), np.zeros(_CORNERS)
    for trial in range(len(features)):
        miss, variance = (
            probabilities[trial] - decoded[trial],
            probabilities[trial] * (1 - probabilities[trial]),
        )
        if abs(miss) < 1e-7:
            continue
        count = _corners(features[trial], knots, where, index, part)
        for one in range(count):
            slope[index[one]] += miss * part[one]
            for other in range(one, count):
                bend[index[one], index[other]] += variance * part[one] * part[other]
    return slope, bend
