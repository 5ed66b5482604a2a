"""A block's luck: what it brought, less what was to be expected of it,

    luck = r - Q(s, a) + h(s).

That is its reward less the optimal gain, plus its regret. Whatever the policy and however rough h
is, its long-run mean is zero, provided that the solver's probabilities are the environment's.
"""

from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.lattice import nearest_node, optimum_at
from harq_gym.baselines.multi_bit import full_view, rough_optimum
from harq_gym.envs.task import Task
from harq_gym.exact.grid import default_grid, scaled
from harq_gym.exact.policy_iteration import Optimum
from harq_gym.exact.rounding import rounding
from harq_gym.exact.states import States
from harq_gym.exact.transitions import action_values_at
from harq_gym.link.fading import Measured
from harq_gym.link.parameters import SNR_DB_LIMITS
from harq_gym.scoring.rollouts import Log

_DECIMALS = 2  # means this close in dB share one integration


def can_measure(task: Task) -> bool:
    """Not where the solver's probabilities are approximate, or jump as the mean SNR moves."""
    parts = task.link.parts
    jumps = parts.mean.moves and isinstance(parts.fading, Measured)
    return parts.decoder.is_solvable and not parts.channel.has_memory and not jumps


class Luck:
    """Each lane's total over the logs of one rollout, which must come in order."""

    def __init__(self, task: Task, lanes: int) -> None:
        self._task, self._last_means = full_view(task), np.full(lanes, np.nan)
        self._states: dict[float, States] = {}  # by mean SNR
        self.largest_value = 0.0  # of |h|, which bounds what the two ends of a run leave over

    def of(self, log: Log) -> Array:
        link, lane = self._task.link, log.lane.astype(np.intp)
        luck = link.rate * log.delivered - link.loss_penalty * log.lost
        if not link.parts.mean.moves and np.all(log.mean_snr_db == link.snr_db):
            best = rough_optimum(self._task)
            luck += self._value(best, log) - self._action_value(best, best.states, log)
            return np.bincount(lane, luck, len(self._last_means))

        # The last block's Q looked ahead to h at that block's mean, so the same h must answer it.
        for node, rows in _groups(nearest_node(self._means_before(lane, log.mean_snr_db))):
            luck[rows] += self._value(optimum_at(self._task, node), log.take(rows))
        means = np.clip(log.mean_snr_db.round(_DECIMALS), *SNR_DB_LIMITS)
        nodes, grid = nearest_node(log.mean_snr_db), scaled(default_grid(link), 0.5)
        for both, rows in _groups(means + 1j * nodes):
            if both.real not in self._states:
                self._states[both.real] = States(link.steady_at(both.real), grid)
            states = self._states[both.real]
            best = optimum_at(self._task, both.imag)
            luck[rows] -= self._action_value(best, states, log.take(rows))
        return np.bincount(lane, luck, len(self._last_means))

    def _means_before(self, lane: Array, means: Array) -> Array:
        before = np.empty_like(means)
        for index, rows in _groups(lane):
            carried = self._last_means[index]
            before[rows] = np.r_[means[rows[0]] if np.isnan(carried) else carried, means[rows[:-1]]]
            self._last_means[index] = means[rows[-1]]
        return before

    def _value(self, best: Optimum, log: Log) -> Array:
        self.largest_value = max(self.largest_value, float(np.abs(best.h).max()))
        return best.h[best.states.index(best.states.locate(log.state, log.last_snr))]

    def _action_value(self, best: Optimum, states: States, log: Log) -> Array:
        points, penalty = states.locate(log.state, log.last_snr), self._task.link.loss_penalty
        Q = action_values_at(states, points, log.mode, log.p, best.h, penalty)
        return Q - rounding(states, points, log.mode, log.p, log.snr, best.h, penalty)


def _groups(labels: Array) -> list[tuple[Any, Array]]:
    """Each distinct label, with its rows in order."""
    order = np.argsort(labels, kind="stable")
    distinct, firsts = np.unique(labels[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=True))
