"""The optimum's temporal-difference (TD) error, as a control variate for a simulation.

It is what a block brought, less what was to be expected of it. Summed along a lane it equals

    r - Q(s, a) + h(s),

which is the block's reward less the optimal gain, plus its regret. Whatever the policy and however
rough h is, its long-run mean is zero, provided that the solver's probabilities are the link's.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.task import Task
from harq_gym.interop.logs import Log
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.fading import Measured
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.mdp.states import States
from harq_gym.solvers.on_cells import rough_optimum
from harq_gym.solvers.snr_grid import nearest_node, optimum_at

_DECIMALS = 2  # means this close in dB share one integration


def can_measure(task: Task) -> bool:
    """Not where the solver's probabilities are approximate, or jump as the mean SNR moves."""
    parts = task.link.parts
    jumps = parts.mean.moves and isinstance(parts.fading, Measured)
    is_approximate = parts.channel.has_memory or task.link.rates
    return parts.decoder.is_solvable and not is_approximate and not jumps


class TdErrors:
    """Each lane's total over the logs of one rollout, which must come in order."""

    def __init__(self, task: Task, lanes: int) -> None:
        self._task = task.with_full_state()
        self._last_means = np.full(lanes, np.nan)
        self._models: dict[float, CellModel] = {}  # by mean SNR
        self.largest_value = 0.0  # of |h|, which bounds what the two ends of a run leave over

    def of(self, log: Log) -> Array:
        link = self._task.link
        lane = log.lane
        errors = log.counts.reward(link.loss_penalty)
        if not link.parts.mean.moves and np.all(log.hidden.mean_snr_db == link.snr_db):
            best = rough_optimum(self._task)
            errors += self._value(best, log) - _action_value(best.h, best.model, log)
            return np.bincount(lane, errors, len(self._last_means))

        # The last block's Q looked ahead to h at that block's mean, so the same h must answer it.
        for node, rows in _groups(nearest_node(self._means_before(lane, log.hidden.mean_snr_db))):
            errors[rows] += self._value(optimum_at(self._task, node), log.take(rows))
        means = np.clip(log.hidden.mean_snr_db.round(_DECIMALS), *SNR_DB_LIMITS)
        for both, rows in _groups(means + 1j * nearest_node(log.hidden.mean_snr_db)):
            best = optimum_at(self._task, both.imag)
            if both.real not in self._models:
                states = States(link.steady_at(both.real), best.model.states.edges)
                self._models[both.real] = CellModel(states)
            errors[rows] -= _action_value(best.h, self._models[both.real], log.take(rows))
        return np.bincount(lane, errors, len(self._last_means))

    def _means_before(self, lane: Array, means: Array) -> Array:
        before = np.empty_like(means)
        for index, rows in _groups(lane):
            carried = self._last_means[index]
            before[rows] = np.r_[means[rows[0]] if np.isnan(carried) else carried, means[rows[:-1]]]
            self._last_means[index] = means[rows[-1]]
        return before

    def _value(self, best: Optimum[CellModel], log: Log) -> Array:
        self.largest_value = max(self.largest_value, float(np.abs(best.h).max()))
        return best.model.read(best.h, best.model.states.locate(*log.hidden[:2]))


def _action_value(h: Array, model: CellModel, log: Log) -> Array:
    return model.values_of(log.action, model.states.locate(*log.hidden[:2]), h, log.snr)


def _groups(labels: Array) -> list[tuple[Any, Array]]:
    """Each distinct label, with its rows in order."""
    order = np.argsort(labels, kind="stable")
    distinct, firsts = np.unique(labels[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=True))
