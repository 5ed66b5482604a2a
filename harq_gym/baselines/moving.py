"""Solving a link whose mean SNR moves: the optimum for each mean, averaged."""

from functools import cached_property
from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.adaptive import AdaptivePolicy
from harq_gym.baselines.lattice import mean_on_lattice, nearest_node, optimum_at
from harq_gym.baselines.multi_bit import DefaultGridOptimum, continuous_optimum, full_view
from harq_gym.baselines.playbook import Playbook
from harq_gym.baselines.policy import Baseline
from harq_gym.baselines.solution import OPTIMUM, Ceiling, Kind, Solution
from harq_gym.envs.task import Task
from harq_gym.exact.grid import Grid
from harq_gym.exact.long_run import LongRun

UPPER_BOUND = Kind(
    "upper bound",
    "the upper bound",
    "The upper bound is the optimum of a transmitter that knows the mean SNR and the AMIs.",
)
REFERENCE = Kind(
    "reference",
    "the reference",
    "The reference is the optimum at each of the trace's SNRs, averaged: a policy can pass it.",
)


class InformedPolicy(Baseline):
    """Reads the mean SNR off the observation, and acts as the best policy for it."""

    _depends_on = ("env_id", "actions", "joint", "max_rounds", "observation_size", "show_snr")

    def __init__(self, task: Task, grid: Grid | None) -> None:
        super().__init__(task)
        self._playbook = Playbook(task, grid)

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Array, Array, Any]:
        self._check_observations(obs)
        return self._playbook.decide(obs, self._task.read_mean(obs), state)


class Averaged(Solution):
    def __init__(self, task: Task, grid: Grid | None, tolerance: float | None = None) -> None:
        def figures(snr_db: float) -> Array:
            if tolerance is None:
                run, error = optimum_at(task, snr_db, grid).long_run, 0.0
            else:  # half is left for the lattice
                best = continuous_optimum(full_view(task).steady_at(snr_db), tolerance / 2)
                run, error = best._long_run, best.error
            return np.array([run.throughput, run.losses, error])

        self._grid, link = grid, task.link
        (throughput, losses, error), self._lattice_error = mean_on_lattice(link, figures)
        if tolerance is not None:
            self.error = self._lattice_error + float(error)
        policy = InformedPolicy(task, grid) if task.show_snr else AdaptivePolicy(task)
        rounds = optimum_at(task, float(nearest_node(link.snr_db)), grid).iterations
        super().__init__(task, policy, LongRun.of_rates(link.rate, throughput, losses), rounds)
        self.kind = OPTIMUM if task.show_snr and task.feedback.shows_state else UPPER_BOUND
        if link.parts.mean.moves_each_block:
            self.kind = REFERENCE

    @cached_property
    def error(self) -> float:
        """The lattice's error, and the grids' in the middle of each third of the blocks."""
        means, weights = self._task.link.parts.mean.distribution
        errors = []
        for node in nearest_node(means[np.searchsorted(np.cumsum(weights), [1 / 6, 1 / 2, 5 / 6])]):
            fine = DefaultGridOptimum(full_view(self._task).steady_at(node))
            used = optimum_at(self._task, node, self._grid).long_run.reward(self.loss_penalty)
            errors.append(abs(used - fine.reward) + fine.error)
        return self._lattice_error + float(np.mean(errors))

    def _ceiling(self) -> Ceiling:
        if self.kind is REFERENCE:  # a packet can wait for a better stretch of the trace
            return Ceiling(min(self._task.link.ergodic_capacity, self._task.link.rate), 0.0)
        return Ceiling(self.reward, self.error)
