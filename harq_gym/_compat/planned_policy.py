"""The planner's policy as commit d297ef4 pickled it, which interpolates preferences for actions."""

from itertools import product
from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.feedback import Acks, Amis
from harq_gym.link.action import Action
from harq_gym.policies.base import Baseline


class PlannedPolicy(Baseline):
    def _record(self) -> Record:
        return super()._record() | {"tables": self._tables}

    def _rebuild(self, record: Record) -> None:
        super()._rebuild(record)
        self._tables: dict[str, Array] = record["tables"]

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[Action, None]:
        self._check_observations(obs)
        tables = self._tables
        feedback = self._task.feedback
        k1, k2 = feedback.counters(obs).T
        I1 = I2 = last_snr = np.zeros(len(obs))
        heard = feedback.acks(obs) @ [1, 2] if isinstance(feedback, Acks) else 0 * k1
        if isinstance(feedback, Amis):
            seen, last_snr = feedback.read(obs)
            I1 = seen.I1
            I2 = seen.I2

        channel = np.searchsorted(tables["edges"], last_snr)
        layer = tables["layer_of"][k1, k2, heard]
        rows, columns = tables["across"][layer].T
        preference = 0.0
        for (i, of_head), (j, of_next) in product(self._around(I1), self._around(I2)):
            index = tables["first"][layer] + i % rows * columns + j % columns
            preference += (of_head * of_next)[:, None] * tables["preference"][channel, index]
        return Action.of(tables).take(np.where(k1 > 0, np.argmax(preference, axis=1), -1)), None

    def _around(self, ami: Array) -> tuple[tuple[Array, Array], ...]:
        nodes = self._tables["nodes"]
        position = np.interp(ami, nodes, range(len(nodes)))
        below = np.minimum(position.astype(int), len(nodes) - 2)
        return (below, below + 1 - position), (below + 1, position - below)
