"""A solved table of shares and rates, acting on real observations."""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.envs.rate_feedback import RateAmis
from harq_gym.envs.task import Task
from harq_gym.link.action import Action, RateAction
from harq_gym.link.modes import is_joint
from harq_gym.link.rates import nearest_index
from harq_gym.mdp.adaptation.packet import LAST_NEED, node_steps
from harq_gym.mdp.adaptation.sampled_csi import Cells
from harq_gym.mdp.adaptation.states import RatePoints, RateStates
from harq_gym.policies.rate_policy import Csi, RatePolicy, with_note

# Neighbours that differ by more follow different plans, and must not be averaged.
_JUMP = 0.25  # in p
_RATE_JUMP = 0.15  # as a part of the highest rate


def _nearest(place: Array) -> Array:
    return np.rint(place).astype(np.intp)


class _RateTable(RatePolicy):
    """`action` is laid out as in `RateModel`, with a column for each of `reports`."""

    def __init__(self, task: Task, states: RateStates, reports: Cells, action: RateAction) -> None:
        super().__init__(task)
        self._states = states
        self._reports = reports
        self._action = action
        self._rates = np.array(task.link.packet_rates)

    def _record(self) -> Record:
        grid = {"counters": self._states.counters, "per_rate": self._states.per_rate}
        tables = {"states": grid, "reports": self._reports._asdict()}
        tables |= {"action": Action._asdict(self._action)}
        return super()._record() | tables

    def _rebuild(self, record: Record) -> None:
        states = RateStates(record["task"].link, **record["states"])
        action = RateAction(**record["action"])
        _RateTable.__init__(self, record["task"], states, Cells(**record["reports"]), action)

    def _index(self, layer: Array, x1: Array, column: Array, x2: Array) -> Array:
        """Return the place in `action` of these states of head and next, and this report."""
        columns = self._reports.size
        first = self._states.offsets[layer] * columns
        return first + (x1 * columns + column) * self._states.shapes[layer, 1] + x2


class RateTablePolicy(_RateTable):
    """For AMI feedback. It interpolates between the nodes around the AMIs and the report."""

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        if self._states.deciding == 1:
            return self._action.take(self._reports.nearest(csi.report, csi.spread)), None
        assert isinstance(self._feedback, RateAmis)
        packets, _ = self._feedback.read(obs)
        return self.at(RatePoints(packets, csi.report), csi.spread), None

    def at(self, points: RatePoints, spread: Array | None = None) -> RateAction:
        """Return the action at each of these real states."""
        column = self._reports.place(points.report, spread)
        if self._states.deciding == 1:
            return self._action.take(_nearest(column))
        k1, I1, R1, k2, I2, R2 = points.state
        layer = self._states.layer_of[k1.astype(np.intp), k2.astype(np.intp)]
        x1 = self._place(k1, I1, R1)
        x2 = self._place(k2, I2, R2)
        return self._allowed(layer, x1, column, x2, k2)

    def _allowed(self, layer: Array, x1: Array, column: Array, x2: Array, k2: Array) -> RateAction:
        """Return the action between the nodes, as far as the encoding and the code allow one."""
        if self._task.actions == "discrete":
            # No share lies between the table's. That for a lower AMI is at least large enough.
            index = self._index(layer, x1.astype(np.intp), _nearest(column), x2.astype(np.intp))
            return self._action.take(index)

        nearest = self._at_nearest_node(layer, x1, column, x2)
        action = self._interpolated(layer, x1, column, x2, nearest)
        allocation = self._task.link.allocation
        if allocation is None:
            return action
        # Between two nodes the new packet's code rate can pass the limit that both keep.
        left = 1 - allocation.rounded(self._task.encoding.nearest(action).p)
        is_too_dense = (k2 == 0) & (left < allocation.least_shares[action.rate_index])
        return action.where(is_too_dense, nearest)

    def _at_nearest_node(self, layer: Array, x1: Array, column: Array, x2: Array) -> RateAction:
        return self._action.take(self._index(layer, _nearest(x1), _nearest(column), _nearest(x2)))

    def _interpolated(
        self, layer: Array, x1: Array, column: Array, x2: Array, nearest: RateAction
    ) -> RateAction:
        """Average the share and the rate over the corners whose plan is like the nearest one's."""
        nearest_rate = self._rates[nearest.rate_index]
        need = self._need(x1)
        total, p, rate = np.zeros((3, len(layer)))
        for (i1, w1), (m, w), (i2, w2) in product(_sides(x1), _sides(column), _sides(x2)):
            index = self._index(layer, i1, m, i2)
            corner_p = self._action.p[index]
            corner_rate = self._rates[self._action.rate_index[index]]
            is_alike = (corner_p > 0) & (corner_p < 1) & (np.abs(corner_p - nearest.p) < _JUMP)
            is_alike &= np.abs(corner_rate - nearest_rate) <= self._rate_jump
            weight = w1 * w * w2 * is_alike
            total += weight
            # A good share is often just enough for the head, and so follows what that lacks.
            p += weight * np.minimum(corner_p * need / self._need(i1), (1 + corner_p) / 2)
            rate += weight * corner_rate

        total = np.maximum(total, 1e-9)
        averaged = RateAction(nearest.mode, p / total, nearest_index(self._rates, rate / total))
        return averaged.where(~is_joint(nearest.mode), nearest)

    @cached_property
    def _rate_jump(self) -> float:
        return max(_RATE_JUMP * self._rates.max(), np.diff(np.sort(self._rates), prepend=0).max())

    def _need(self, place: Array) -> Array:
        """Return the AMI that a packet in this place lacks, in steps between nodes."""
        return self._states.per_rate - 1 + LAST_NEED - place % self._states.per_rate

    def _place(self, k: Array, ami: Array, R: Array) -> Array:
        """Return a packet's place among the states of its chain, as a fraction between two."""
        if not k.any():
            return np.zeros(len(k))
        nodes = self._states.per_rate
        rate_index = nearest_index(self._rates, R)
        node = np.minimum(ami / node_steps(self._task.link, nodes)[rate_index], nodes - 1)
        return (rate_index * nodes + node) * (k > 0)


def _sides(place: Array) -> list[tuple[Array, Any]]:
    """Return the whole numbers on either side of each place, with their weights."""
    below = place.astype(np.intp)
    upward = place - below
    if not upward.any():
        return [(below, 1.0)]
    return [(below, 1 - upward), (below + (upward > 0), upward)]


class _Sent(NamedTuple):
    """What a `BeliefTablePolicy` notes of a block. A new packet's state is its format."""

    k1: Array
    k2: Array
    x1: Array
    x2: Array
    share: Array  # the index of the head's
    column: Array  # of the report


class BeliefTablePolicy(_RateTable):
    """For one-bit feedback. The states of its table are beliefs about each packet's AMI.

    The `state` of `predict` holds what each HARQ process last sent, packed into one integer. At
    that process's next turn the policy works out the beliefs about the packets that failed.

    Args:
        shares: Those of the table.
        after_nack: For a new packet, and for one that is pending: its next state, by share,
            estimate of the block's SNR, and state.
        estimates: The cells of those estimates.
    """

    _depends_on = (*RatePolicy._depends_on, "harq_processes")

    def __init__(
        self, task: Task, states: RateStates, reports: Cells, action: RateAction,
        shares: Array, after_nack: list[Array], estimates: Cells,
    ) -> None:  # fmt: skip
        super().__init__(task, states, reports, action)
        self._shares = shares
        self._after_nack = after_nack
        self._estimates = estimates

    def _record(self) -> Record:
        tables = {"shares": self._shares, "after_nack": self._after_nack}
        return super()._record() | tables | {"estimates": self._estimates._asdict()}

    def _rebuild(self, record: Record) -> None:
        super()._rebuild(record)
        self._shares = record["shares"]
        self._after_nack = record["after_nack"]
        self._estimates = Cells(**record["estimates"])

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        K = self._states.rounds
        packet_states = max(self._states.shapes.max(), len(self._rates))
        sizes = (K, K, packet_states, packet_states, len(self._shares), self._reports.size)
        notes = self._notes(state and state[0], starts)
        last = _Sent(*np.unravel_index(notes[:, 0], sizes))

        k1, k2 = self._feedback.counters(obs).T
        x1, x2 = self._beliefs(obs, k1, k2, last, csi)
        column = self._reports.nearest(csi.report, csi.spread)
        action = self._action.take(self._index(self._states.layer_of[k1, k2], x1, column, x2))

        x1 = np.where(k1 > 0, x1, action.rate_index)
        x2 = np.where(k2 > 0, x2, action.rate_index)
        sent = _Sent(k1, k2, x1, x2, nearest_index(self._shares, action.p), column)
        notes = with_note(notes, np.ravel_multi_index(sent, sizes))
        # The table holds formats, of which the environment takes the MCS index alone.
        rate_index = action.rate_index % len(self._task.link.offered_rates)
        return RateAction(action.mode, action.p, rate_index), (notes,)

    def _beliefs(
        self, obs: Array, k1: Array, k2: Array, last: _Sent, csi: Csi
    ) -> tuple[Array, Array]:
        """Return the states of the head and of next, which are 0 for a packet that is not there."""
        estimate = last.column
        if csi.hindsight is not None:
            estimate = self._estimates.nearest(csi.hindsight, csi.hindsight_spread)
        old_head = self._after_failing(last.k1, last.x1, last.share, estimate)
        old_next = self._after_failing(last.k2, last.x2, -1 - last.share, estimate)
        head_stayed = k1 == last.k1 + 1
        believed = np.column_stack([np.where(head_stayed, old_head, old_next), old_next])

        # A note that is missing, or of another packet, gives way to the middle of the nodes.
        per_rate = self._states.per_rate
        shown = self._feedback.rate_indices(obs)
        is_of_this_packet = self._rates[believed // per_rate] == self._rates[shown]
        x1, x2 = np.where(is_of_this_packet, believed, shown * per_rate + per_rate // 2).T
        return x1 * (k1 > 0), x2 * (k2 > 0)

    def _after_failing(self, rounds: Array, x: Array, share: Array, estimate: Array) -> Array:
        """Return the state of a packet that was in the state x, and did not decode."""
        of_new, *of_pending = self._after_nack
        if_new = of_new[share, estimate, np.where(rounds == 0, x, 0)]
        if_pending = x  # as it is if it was not sent, or if no pending packet can stay
        if of_pending:
            if_pending = np.where(self._shares[share] > 0, of_pending[0][share, estimate, x], x)
        return np.where(rounds == 0, if_new, if_pending)
