"""A policy's Markov chain, for the evaluation step of policy iteration.

A policy's actions in one layer form a table with a row for each state and a *column* for each
report. A policy that was not found by the solver may be asked at several reports in each of the
model's cells, and then has that many more columns.

Where blocks are independent, the reports are averaged out at once. That leaves a sparse matrix from
states to states. On a channel with memory the matrix would be too large, so `ChainWithChannel`
keeps it in factors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, inlined
from harq_gym.interop.logs import delay_in_blocks
from harq_gym.link.action import RateAction
from harq_gym.link.block import delivered_bits
from harq_gym.link.modes import is_heads_last_block, mode_of_share, sends_new_packet
from harq_gym.link.records import Counts
from harq_gym.mdp.adaptation.channel_chain import ChainWithChannel
from harq_gym.mdp.adaptation.layer import INDEX, Layer, Packet
from harq_gym.mdp.adaptation.packet import GONE, Moves, PacketChain
from harq_gym.mdp.adaptation.states import BASE, PER_HEAD, PER_NEXT, RateStates
from harq_gym.mdp.transitions import Rows, Transitions, add_entry

PolicyChain = Transitions | ChainWithChannel

_NEGLIGIBLE = 1e-10
_FIRST_ROOM = 2**27  # entries of a matrix. The most that it could have may not fit in memory.
_DECISIONS_AT_ONCE = 2**19


class _Decisions(NamedTuple):
    """Rows of actions. Each row belongs to one state, and covers a run of columns."""

    x1: Array  # (rows,)
    x2: Array  # (rows,)
    first_column: Array  # (rows,)
    share: Array  # (rows, columns): an index into the chain's shares, or a fraction between two
    rate_index: Array  # (rows, columns)

    def take(self, rows: slice) -> "_Decisions":
        return _Decisions(*(field[rows] for field in self))


def policy_chain(
    chain: PacketChain, states: RateStates, actions: Sequence[RateAction]
) -> PolicyChain:
    """Return the Markov chain of the policy that takes these actions in each deciding layer."""
    layers = [Layer.of(chain, states, number) for number in range(len(states.counters))]
    decisions = [
        _decisions_in(layer, actions[number] if number < len(actions) else None, chain)
        for number, layer in enumerate(layers)
    ]
    by_layer = [_expected_counts(chain, *each) for each in zip(layers, decisions, strict=True)]
    bits, delivered, lost, first_nacks, turns = np.concatenate(by_layer, axis=1)
    counts = Counts(bits, delivered, lost)
    # A packet that waits behind the head grows older than its rounds, which are all a state holds.
    may_wait = any(k2 for _, k2 in states.counters)
    delays = None if may_wait else delay_in_blocks(turns, delivered, chain.link.harq_processes)

    if len(chain.channel.next_report) == 1:
        matrix = _matrix(chain, states, layers, decisions)
        # With no second packet, the layers only lead onward or back to state 0.
        singles = 1 if states.deciding == 1 else int(states.offsets[states.rounds])
        return Transitions(matrix, counts, singles, first_nacks, delays)

    distinct, row_of = _distinct_decisions(layers, decisions)
    matrix = _matrix(chain, states, layers, distinct)
    return ChainWithChannel(chain.channel, row_of, matrix, counts, first_nacks, delays)


def _decisions_in(layer: Layer, action: RateAction | None, chain: PacketChain) -> _Decisions:
    """Return a row for each of the layer's states. With no `action`, it is 1P everywhere."""
    X1, X2 = layer.shape
    shares = chain.shares.astype(np.float32)
    if action is None:
        share = np.full(X1 * len(chain.law) * X2, len(shares) - 1, np.float32)
        rate_index = np.zeros(len(share), INDEX)
    else:
        share = np.interp(action.p, shares, np.arange(len(shares))).astype(np.float32)
        is_joint = (action.p > 0) & (action.p < 1)  # which is never mixed with 1P or a drop
        share = np.where(is_joint, share.clip(1, len(shares) - 2), share)
        rate_index = action.rate_index.astype(INDEX)

    def by_state(flat: Array) -> Array:
        return np.ascontiguousarray(flat.reshape(X1, -1, X2).swapaxes(1, 2)).reshape(X1 * X2, -1)

    x1, x2 = np.divmod(np.arange(X1 * X2), X2)
    return _Decisions(x1, x2, np.zeros_like(x1), by_state(share), by_state(rate_index))


def _distinct_decisions(
    layers: Sequence[Layer], decisions: Sequence[_Decisions]
) -> tuple[list[_Decisions], Array]:
    """Give each state and report a row of its own, and merge the rows that lead to the same places.

    If the head must leave, where a block leads does not depend on the head's state.

    Returns:
        Each layer's distinct rows, and by (state, report) the number of its row among all those.
    """
    distinct, rows_of_layers = [], []
    rows_so_far = 0
    for layer, table in zip(layers, decisions, strict=True):
        x1 = table.x1 if layer.head.may_stay else np.zeros_like(table.x1)
        columns = np.arange(table.share.shape[1])
        share_index = table.share.astype(INDEX)
        fields = (x1[:, None], table.x2[:, None], columns, share_index, table.rate_index)
        sizes = [int(field.max()) + 1 for field in fields]
        keys, row_of = np.unique(np.ravel_multi_index(fields, sizes), return_inverse=True)
        x1, x2, column, share, rate_index = map(np.ascontiguousarray, np.unravel_index(keys, sizes))
        actions = (share[:, None].astype(np.float32), rate_index[:, None].astype(INDEX))
        distinct.append(_Decisions(x1, x2, column, *actions))
        rows_of_layers.append(rows_so_far + row_of.reshape(table.share.shape))
        rows_so_far += len(keys)
    return distinct, np.concatenate(rows_of_layers)


def _expected_counts(chain: PacketChain, layer: Layer, table: _Decisions) -> Array:
    """Return what a block is expected to bring, in the shape (5, states x channel states).

    The five rows are the bits delivered, the packets delivered, the packets lost, the first
    transmissions that fail, and the turns that the delivered packets have taken.
    """
    columns = table.share.shape[1]
    per_report = columns // len(chain.law)
    weights = chain.channel.next_report.repeat(per_report, axis=1).T / per_report
    rows_at_once = _DECISIONS_AT_ONCE // columns + 1
    parts = []
    for first in range(0, len(table.x1), rows_at_once):
        some = table.take(slice(first, first + rows_at_once))
        parts.append([figure @ weights for figure in _counts_by_column(chain, layer, some)])
    return np.concatenate(parts, axis=1).reshape(5, -1)


def _counts_by_column(chain: PacketChain, layer: Layer, table: _Decisions) -> list[Array]:
    head, next_ = layer.head, layer.next
    x1 = table.rate_index if head.is_new else table.x1[:, None]
    x2 = table.rate_index if next_.is_new else table.x2[:, None]
    head_fails = _failures(head, table.share, x1)
    next_fails = _failures(next_, len(chain.shares) - 1 - table.share, x2)
    head_acks = 1 - head_fails
    next_acks = 1 - next_fails
    mode = mode_of_share(chain.shares)[table.share.astype(np.intp)]
    new_fails = head_fails if head.is_new else next_fails
    return [
        delivered_bits(head.rates[x1], next_.rates[x2], head_acks, next_acks),
        head_acks + next_acks,
        head_fails * is_heads_last_block(head.rounds, mode, chain.link.max_rounds),
        new_fails * sends_new_packet(head.rounds, next_.rounds, mode),
        head_acks * (head.rounds + 1) + next_acks * (next_.rounds + 1),
    ]


def _failures(packet: Packet, share: Array, state: Array) -> Array:
    """Return P(the packet fails) in each row and column. A share between two mixes them."""
    _, reports, states = packet.failures.shape
    report = np.arange(share.shape[1]) * reports // share.shape[1]
    below = share.astype(np.intp)
    upward = share - below.astype(np.float32)
    entry = (below * reports + report) * states + state
    fails = packet.failures.take(entry)
    if upward.any():
        fails += upward * (packet.failures.take(entry + reports * states, mode="clip") - fails)
    return fails


def _matrix(
    chain: PacketChain, states: RateStates, layers: Sequence[Layer], decisions: Sequence[_Decisions]
) -> sparse.csr_array:
    """Return P(next state and channel state), with a row for each row of `decisions`."""
    room = _FIRST_ROOM
    while (matrix := _matrix_within(room, chain, states, layers, decisions)) is None:
        room *= 2
    return matrix


def _matrix_within(
    room: int, chain: PacketChain, states: RateStates, layers: Sequence[Layer],
    decisions: Sequence[_Decisions],
) -> sparse.csr_array | None:  # fmt: skip
    """Return None if the matrix may have more entries than there is `room` for."""
    channel = chain.channel
    channel_states = len(channel.next_report)
    row_counts = [len(table.x1) for table in decisions]
    widest = [_most_successors(chain, layer) * channel_states for layer in layers]
    room = min(int(np.dot(row_counts, widest)), room)
    rows = Rows.empty(sum(row_counts), states.size * channel_states, room)

    first_row = 0
    modes = mode_of_share(chain.shares)
    for layer, table, most_in_a_row in zip(layers, decisions, widest, strict=True):
        per_report = max(table.share.shape[1] // len(chain.law), 1)
        weights = channel.reports.weights.repeat(per_report) / per_report
        joint_law = weights[:, None] * chain.law.repeat(per_report, axis=0)
        law_before = np.cumsum(np.vstack([np.zeros_like(joint_law[0]), joint_law]), axis=0)
        has_fitted = _fill_rows(
            rows, first_row, most_in_a_row, table, layer.head, layer.next, layer.routes[modes],
            law_before, channel.state_of, channel_states,
        )  # fmt: skip
        if not has_fitted:
            return None
        first_row += len(table.x1)
    return rows.matrix()


def _most_successors(chain: PacketChain, layer: Layer) -> int:
    """A packet reaches each node of its own rate at most, and a new one those of any rate."""
    most = 3  # modes, each of which may lead to another layer
    for packet in (layer.head, layer.next):
        if packet.may_stay:
            most *= chain.per_rate * (len(chain.rates) if packet.is_new else 1) + 1
    return most


@compiled
def _fill_rows(
    rows: Rows, first_row: int, most_in_a_row: int, table: _Decisions, head: Packet, next_: Packet,
    routes: Array, law_before: Array, state_of: Array, channel_states: int,
) -> bool:  # fmt: skip
    """Fill in the matrix rows of one layer's decisions, and return False if room runs out.

    A row sums, over its columns m and the channel's outcomes b,

        P(m) P(b | m) P(head's target | b) P(next's target | b),

    and is then scaled to a total of 1. A run of columns that share one action is taken at once.

    Args:
        routes: (shares, 2, 2, 3). The layer's routes, by the head's share.
        law_before: (columns + 1, outcomes). P(m) P(b | m), summed over the columns before each.
    """
    whole_block = len(routes) - 1
    columns = table.share.shape[1]
    for row in range(len(table.x1)):
        start = used = rows.starts[first_row + row]
        if start + most_in_a_row > len(rows.successors):
            return False
        begin = 0
        for end in range(1, columns + 1):
            place = table.share[row, begin]
            rate = table.rate_index[row, begin]
            if end < columns and table.share[row, end] == place:  # noqa: SIM102
                if table.rate_index[row, end] == rate:
                    continue
            x1 = int(rate) if head.is_new else table.x1[row]
            x2 = int(rate) if next_.is_new else table.x2[row]
            law_at_begin = law_before[table.first_column[row] + begin]
            law_at_end = law_before[table.first_column[row] + end]
            for share in range(int(place), int(np.ceil(place)) + 1):
                part = 1 - abs(place - share)
                for b in range(len(state_of)):
                    weight = part * (law_at_end[b] - law_at_begin[b])
                    if weight > _NEGLIGIBLE:
                        used = _add_moves(
                            rows, start, used, weight, routes[share], state_of[b], channel_states,
                            head.moves, (share, b, x1), next_.moves, (whole_block - share, b, x2),
                        )  # fmt: skip
            begin = end

        rows.starts[first_row + row + 1] = used
        total = 0.0
        for entry in range(start, used):
            total += rows.probabilities[entry]
        for entry in range(start, used):
            rows.probabilities[entry] /= total
    return True


@inlined
def _add_moves(
    rows: Rows, start: int, used: int, weight: float, route: Array,
    channel_state: int, channel_states: int,
    head: Moves, of_head: tuple[int, int, int], next_: Moves, of_next: tuple[int, int, int],
) -> int:  # fmt: skip
    """Add each pair of the packets' targets to the row, and return how many entries are now used.

    `of_head` and `of_next` are each packet's (share, outcome, state).
    """
    share1, b, x1 = of_head
    share2, _, x2 = of_next
    x1 = min(x1, head.targets.shape[2] - 1)  # the moves of a packet that must leave have one state
    x2 = min(x2, next_.targets.shape[2] - 1)
    for entry1 in range(head.targets.shape[3]):
        t1 = head.targets[share1, b, x1, entry1]
        w1 = head.weights[share1, b, x1, entry1]
        for entry2 in range(next_.targets.shape[3] if w1 else 0):
            t2 = next_.targets[share2, b, x2, entry2]
            w2 = next_.weights[share2, b, x2, entry2]
            if w2:
                ack_head = int(t1 == GONE)
                ack_next = int(t2 == GONE)
                state = (
                    route[ack_head, ack_next, BASE]
                    + t1 * route[ack_head, ack_next, PER_HEAD]
                    + t2 * route[ack_head, ack_next, PER_NEXT]
                )
                successor = state * channel_states + channel_state
                used = add_entry(rows, start, used, successor, weight * w1 * w2)
    return used
