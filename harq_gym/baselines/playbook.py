"""`Playbook`: the best policy for each mean SNR, each solved when it is first called for."""

from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.bracket import Bracket
from harq_gym.baselines.lattice import SPACING, nearest_node, optimum_at
from harq_gym.baselines.multi_bit import QuantisedBaseline
from harq_gym.baselines.policy import Baseline
from harq_gym.baselines.tabular import TabularPolicy
from harq_gym.envs.task import Task
from harq_gym.exact.grid import Grid

# Under limited feedback a policy takes seconds to find, so there are fewer, from a light search.
_LIMITED_SPACING = 2.0
_LIGHT_SEARCH = Grid(20, 32, graded=True)


class Playbook:
    def __init__(self, task: Task, grid: Grid | None = None) -> None:
        self._task, self._grid = replace(task, show_snr=False), grid
        self._spacing = SPACING if task.feedback.shows_state else _LIMITED_SPACING
        self._policies: dict[float, Baseline] = {}

    def decide(self, obs: Array, snr_db: Array, memory: Any) -> tuple[Array, Array, Any]:
        """Each lane's mode and share for its `snr_db`, and the memory for the next call."""
        obs, nodes = obs[:, : self._task.observation_size], nearest_node(snr_db, self._spacing)
        pending = self._task.feedback.counters(obs)[:, 0] > 0
        mode, p = np.zeros(len(obs), np.int64), np.ones(len(obs))
        if self._task.feedback.shows_amis:
            for node in np.unique(nodes[pending]).tolist():
                at = pending & (nodes == node)
                mode[at], p[at], _ = self._policy(node)._decide(obs[at], None, None)
            return mode, p, None

        # A controller's memory means nothing to another, so it stays until nothing is pending.
        in_use, before = (nodes, np.zeros(len(obs), np.intp)) if memory is None else memory
        nodes, now = np.where(pending, in_use, nodes), np.zeros(len(obs), np.intp)
        for node in np.unique(nodes[pending]).tolist():
            at = pending & (nodes == node)
            mode[at], p[at], (now[at],) = self._policy(node)._decide(obs[at], (before[at],), None)
        return mode, p, (nodes, now)

    def _policy(self, node: float) -> Baseline:
        if node not in self._policies:
            task = self._task.steady_at(node)
            if task.feedback.shows_state:
                best = optimum_at(task, node, self._grid)
                self._policies[node] = TabularPolicy(task, best.states, best.mode, best.p)
            else:
                solver = QuantisedBaseline if task.feedback.shows_amis else Bracket
                self._policies[node] = solver(task, self._grid or _LIGHT_SEARCH).policy
        return self._policies[node]
