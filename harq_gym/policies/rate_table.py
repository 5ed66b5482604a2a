"""A solved table of shares and rates, acting on real observations."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.rate_feedback import RateAmis, RateFeedback
from harq_gym.envs.task import Task
from harq_gym.link.action import Action, RateAction
from harq_gym.link.modes import is_joint
from harq_gym.link.rates import nearest_index
from harq_gym.mdp.adaptation.packet import LAST_NEED, node_steps
from harq_gym.mdp.adaptation.states import RatePoints, RateStates
from harq_gym.policies.base import Baseline

# Neighbours that differ by more follow different plans, and must not be averaged.
_JUMP, _RATE_JUMP = 0.25, 0.15  # in p, and as a part of the highest rate


class _RateTable(Baseline):
    """`action` is laid out as in `RateModel`, with a column for each of `reports`."""

    _depends_on = (*Baseline._depends_on, "rates")

    def __init__(self, task: Task, states: RateStates, reports: Array, action: RateAction) -> None:
        super().__init__(task)
        assert isinstance(task.feedback, RateFeedback)
        # Policies of pickle format 1 heed neither the limit on code rates nor discrete shares.
        self._interpolates_freely = False
        self._states, self._reports, self._action = states, reports, action
        self._feedback, self._rates = task.feedback, np.array(task.link.packet_rates)

    def _record(self) -> Record:
        grid = {"counters": self._states.counters, "per_rate": self._states.per_rate}
        tables = {"states": grid, "reports": self._reports, "action": Action._asdict(self._action)}
        return super()._record() | tables | {"interpolates_freely": self._interpolates_freely}

    def _rebuild(self, record: Record) -> None:
        states, action = RateStates(record["task"].link, **record["states"]), record["action"]
        _RateTable.__init__(self, record["task"], states, record["reports"], RateAction(**action))
        self._interpolates_freely = record["interpolates_freely"]

    def _column(self, reports: Array) -> Array:
        """A fraction, between the two nearest."""
        return np.interp(np.sqrt(reports), np.sqrt(self._reports), np.arange(len(self._reports)))

    def _index(self, layer: Array, x1: Array, column: Array, x2: Array) -> Array:
        states, columns = self._states, len(self._reports)
        return (
            states.offsets[layer] * columns + (x1 * columns + column) * states.shapes[layer, 1] + x2
        )


class RateTablePolicy(_RateTable):
    """Interpolates the share and the rate between the nodes around the AMIs and the report."""

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[RateAction, None]:
        self._check_observations(obs)
        if self._states.deciding == 1:
            return self._by_report(self._feedback.reports(obs)), None
        assert isinstance(self._feedback, RateAmis)
        return self.at(RatePoints(*self._feedback.read(obs))), None

    def _by_report(self, reports: Array) -> RateAction:
        return self._action.take(np.rint(self._column(reports)).astype(np.intp))

    def at(self, points: RatePoints) -> RateAction:
        states, (k1, I1, R1, k2, I2, R2) = self._states, points.state
        if states.deciding == 1:
            return self._by_report(points.report)
        layer = states.layer_of[k1.astype(np.intp), k2.astype(np.intp)]
        places = self._place(k1, I1, R1), self._column(points.report), self._place(k2, I2, R2)
        if self._task.actions == "discrete" and not self._interpolates_freely:
            # No share lies between the table's. That for a lower AMI is at least large enough.
            x1, column, x2 = np.floor(places[0]), np.rint(places[1]), np.floor(places[2])
            index = self._index(layer, *(x.astype(np.intp) for x in (x1, column, x2)))
            return self._action.take(index)
        nearest = self._action.take(
            self._index(layer, *(np.rint(x).astype(np.intp) for x in places))
        )
        planned, need = self._rates[nearest.rate_index], self._need(places[0])
        total, p, rate = np.zeros((3, len(layer)))
        for (x1, w1), (column, w), (x2, w2) in product(*map(_sides, places)):
            index = self._index(layer, x1, column, x2)
            share, chosen = self._action.p[index], self._rates[self._action.rate_index[index]]
            is_alike = (np.abs(share - nearest.p) < _JUMP) & (share > 0) & (share < 1)
            weight = w1 * w * w2 * (is_alike & (np.abs(chosen - planned) <= self._rate_jump))
            total += weight
            # A good share is often just enough for the head, and so follows what that lacks.
            p += weight * np.minimum(share * need / self._need(x1), (1 + share) / 2)
            rate += weight * chosen
        joint, total = is_joint(nearest.mode), np.maximum(total, 1e-9)
        rate_index = np.where(joint, nearest_index(self._rates, rate / total), nearest.rate_index)
        action = RateAction(nearest.mode, np.where(joint, p / total, nearest.p), rate_index)
        allocation = self._task.link.allocation
        if allocation is None or self._interpolates_freely:
            return action
        # Between two nodes the new packet's code rate can pass the limit that both keep.
        left = 1 - allocation.rounded(self._task.encoding.nearest(action).p)
        return action.where((k2 == 0) & (left < allocation.least_shares[rate_index]), nearest)

    @cached_property
    def _rate_jump(self) -> float:
        return max(_RATE_JUMP * self._rates.max(), np.diff(np.sort(self._rates), prepend=0).max())

    def _need(self, place: Array) -> Array:
        """In steps between nodes."""
        return self._states.per_rate - 1 + LAST_NEED - place % self._states.per_rate

    def _place(self, k: Array, ami: Array, R: Array) -> Array:
        """Among the states of one packet."""
        if not k.any():
            return np.zeros(len(k))
        nodes, rate = self._states.per_rate, nearest_index(self._rates, R)
        node = np.minimum(ami / node_steps(self._task.link, nodes)[rate], nodes - 1)
        return (rate * nodes + node) * (k > 0)


def _sides(place: Array) -> list[tuple[Array, Any]]:
    """The whole numbers on either side, each with its weight."""
    below = place.astype(np.intp)
    if not (part := place - below).any():
        return [(below, 1.0)]
    return [(below, 1 - part), (below + (part > 0), part)]


class BeliefTablePolicy(_RateTable):
    """For one-bit feedback. Its memory, the `state` of `predict`, is each packet's belief.

    Args:
        shares: Those of the table.
        after_nack: For a new packet, and for one that is pending: its next state, by share, report
            and state.
    """

    def __init__(
        self, task: Task, states: RateStates, reports: Array, action: RateAction,
        shares: Array, after_nack: list[Array],
    ) -> None:  # fmt: skip
        super().__init__(task, states, reports, action)
        self._shares, self._after_nack = shares, after_nack

    def _record(self) -> Record:
        return super()._record() | {"shares": self._shares, "after_nack": self._after_nack}

    def _rebuild(self, record: Record) -> None:
        super()._rebuild(record)
        self._shares, self._after_nack = record["shares"], record["after_nack"]

    def _decide(self, obs: Array, state: Any, episode_start: Any) -> tuple[RateAction, Any]:
        self._check_observations(obs)
        states, feedback = self._states, self._feedback
        counters, rates, size = (
            feedback.counters(obs),
            feedback.rate_indices(obs),
            states.shapes.max(),
        )
        memory = np.zeros(len(obs), np.intp) if state is None else state[0]
        k1_before, head, next_ = np.unravel_index(memory, (states.rounds, size, size))
        believed = np.column_stack([np.where(counters[:, 0] == k1_before + 1, head, next_), next_])
        # A memory that is missing, or of another packet, gives way to the middle of the nodes.
        vague = rates * states.per_rate + states.per_rate // 2
        is_of_this_packet = self._rates[believed // states.per_rate] == self._rates[rates]
        x1, x2 = (np.where(is_of_this_packet, believed, vague) * (counters > 0)).T
        column = np.rint(self._column(feedback.reports(obs))).astype(np.intp)
        action = self._action.take(self._index(states.layer_of[*counters.T], x1, column, x2))

        share = nearest_index(self._shares, action.p)
        after = []
        for k, x, at in ((counters[:, 0], x1, share), (counters[:, 1], x2, -1 - share)):
            new, *pending = self._after_nack
            as_new = new[at, column, action.rate_index]
            moved = np.where(self._shares[at] > 0, pending[0][at, column, x], x) if pending else x
            after.append(np.where(k > 0, moved, as_new))
        memory = np.ravel_multi_index((counters[:, 0], *after), (states.rounds, size, size))
        # The table holds formats, of which the environment takes the MCS index alone.
        rate_index = action.rate_index % len(self._task.link.rates or ())
        return action._replace(rate_index=rate_index), (memory,)
