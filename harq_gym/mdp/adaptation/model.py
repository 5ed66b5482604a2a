"""`RateModel`: a policy's Markov chain, and the improvement step of policy iteration.

A policy has an action for each state and report. In a layer they lie along the axes (head's state,
report, next's state), and the layers follow each other in one flat `RateAction`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, compiled_in_place, inlined
from harq_gym.link.action import RateAction
from harq_gym.link.modes import DROP, ONE_PACKET, TIME_SHARING, mode_of_share
from harq_gym.link.records import Counts
from harq_gym.mdp.adaptation.packet import GONE, Moves, PacketChain
from harq_gym.mdp.adaptation.states import RateStates
from harq_gym.mdp.states import Counters
from harq_gym.mdp.transitions import Rows, Transitions, add_entry

_TIE = 2e-6  # of the highest rate: what single precision may add to a value
_NEGLIGIBLE = 1e-10
_INDEX = np.uint16  # of a share or a rate
_FIRST_ROOM = 2**27  # entries of a matrix. The most that it could have may not fit in memory.
_BITS, _DELIVERED, _LOST, _FIRST_NACKS, _DELAYS = _COUNTED = range(5)


class _Packet(NamedTuple):
    """One of a layer's two packets, as compiled code knows it."""

    is_new: bool  # so its state is the rate that the action chooses
    rounds: int  # used before this block
    rates: Array  # of each state
    failures: Array
    moves: Moves  # only to `GONE`, from one state, if it cannot be pending afterwards


class RateModel:
    """A chain owes nothing to the loss penalty, so that models for many penalties can share one."""

    def __init__(
        self, chain: PacketChain, counters: Sequence[Counters], loss_penalty: float | None = None
    ) -> None:
        self.chain, self.link = chain, chain.link
        self.loss_penalty = chain.link.loss_penalty if loss_penalty is None else loss_penalty
        self.states = RateStates(chain.link, counters, chain.per_rate)
        self._reports = len(chain.reports.weights)

    def transitions(self, action: RateAction) -> Transitions:
        ends = self.states.offsets * self._reports
        layers = range(self.states.deciding)
        return self.markov_chain([action.take(slice(*ends[n : n + 2])) for n in layers])

    def markov_chain(self, actions: Sequence[RateAction]) -> Transitions:
        """From the actions of each deciding layer, which may have several for each report.

        A share between two of the chain's is taken as a mixture of them.
        """
        room = _FIRST_ROOM
        while (transitions := self._markov_chain_within(actions, room)) is None:
            room *= 2
        return transitions

    def _markov_chain_within(self, actions: Sequence[RateAction], room: int) -> Transitions | None:
        """None if the chain's matrix may have more entries than there is `room` for."""
        states, chain = self.states, self.chain
        # A packet reaches each node of its own rate at most, and a new one those of any rate.
        pending, new = chain.per_rate + 1, len(chain.rates) * chain.per_rate + 1
        packets = [self._packets(layer) for layer in range(len(states.counters))]
        reached = [
            np.prod([1 if _leaves(each) else new if each.is_new else pending for each in pair]) * 3
            for pair in packets
        ]
        most_entries = int(np.diff(states.offsets) @ reached)
        rows = Rows.empty(states.size, states.size, min(most_entries, room))
        counts = np.zeros((len(_COUNTED), states.size))
        for layer, (X1, X2) in enumerate(states.shapes):
            if layer < len(actions):
                place, rate = (
                    self._place(actions[layer].p),
                    actions[layer].rate_index.astype(_INDEX),
                )
            else:
                size = X1 * self._reports * X2
                place, rate = np.full(size, len(chain.shares) - 1, "f4"), np.zeros(size, _INDEX)
            per_report = len(place) // (X1 * self._reports * X2)
            weights = chain.reports.weights.repeat(per_report) / per_report
            joint_law = weights[:, None] * chain.law.repeat(per_report, axis=0)
            has_fitted = _fill_layer(
                rows, reached[layer], counts, states.offsets[layer], states.routes(layer),
                *packets[layer],
                states.counters[layer][0] + 1 == states.rounds,
                place.reshape(X1, -1, X2), rate.reshape(X1, -1, X2),
                weights, np.cumsum(np.vstack([0 * joint_law[0], joint_law]), axis=0),
            )  # fmt: skip
            if not has_fitted:
                return None
        # With no second packet, the layers only lead onward or back to state 0.
        singles = 1 if states.deciding == 1 else states.offsets[states.rounds]
        # A packet that waits behind the head grows older than its rounds, which is all a state has.
        may_wait = any(k2 for _, k2 in states.counters)
        return Transitions(
            rows.matrix(),
            Counts(*counts[[_BITS, _DELIVERED, _LOST]]),
            int(singles),
            counts[_FIRST_NACKS],
            None if may_wait else counts[_DELAYS],
        )

    def greedy(self, h: Array) -> RateAction:
        """The best action in each state and for each report, given the values `h`."""
        best = [self._greedy(layer, h) for layer in range(self.states.deciding)]
        share, rate = (np.concatenate(field) for field in zip(*best, strict=True))
        shares = self.chain.shares.astype(np.float32)
        return RateAction(mode_of_share(shares).astype(np.int8)[share], shares[share], rate)

    def _greedy(self, layer: int, h: Array) -> tuple[Array, Array]:
        (head, next_), chain, (X1, X2) = self._packets(layer), self.chain, self.states.shapes[layer]
        last, routes = len(chain.shares) - 1, self.states.routes(layer)
        expires = self.states.counters[layer][0] + 1 == self.states.rounds
        tie = _TIE * self.link.max_rate
        best = np.full((X1, self._reports, X2), -np.inf, np.float32)
        best_share, best_rate = np.zeros((2, *best.shape), _INDEX)
        # 1P comes first, and so wins the ties.
        for share in [last] if head.is_new else range(last, -1, -1):
            mode, fails = int(mode_of_share(chain.shares[share])), head.failures[share]
            penalty = self.loss_penalty * (expires or mode == DROP)
            of_head = (head.rates - fails * (head.rates + penalty)).T[..., None]
            if share in (last, last - 1, 0):  # where the mode changes
                H = h[_successors(routes[mode], head, next_, self.states.shapes.max())].astype("f4")
            moves = (
                Moves(*(table[at] for table in each.moves))
                for each, at in ((head, share), (next_, last - share))
            )
            # If the head leaves anyhow this has one row, and Q splits into the two packets' parts.
            of_next = chain.law @ _expected(H, *moves) + next_.rates * (
                1 - next_.failures[last - share]
            )
            rate = np.zeros(of_next.shape, _INDEX)
            if head.is_new:
                of_head, of_next = np.zeros_like(of_head[:1]), of_head + of_next[..., :1]
                of_next[~chain.is_allowed[last]] = -np.inf
                of_next, rate = _best_rate(of_next, 0, chain.rates, tie)
            elif next_.is_new:
                of_next[..., ~chain.is_allowed[last - share]] = -np.inf
                of_next, rate = _best_rate(of_next, 2, chain.rates, tie)
            of_head = np.ascontiguousarray(of_head[..., 0])
            _keep_best(of_head, of_next, rate, share, tie, best, best_share, best_rate)
        return best_share.ravel(), best_rate.ravel()

    def _packets(self, layer: int) -> tuple[_Packet, _Packet]:
        chain, (k1, k2) = self.chain, self.states.counters[layer]
        shape = len(chain.shares), chain.law.shape[1], 1, 1
        nowhere = Moves(np.full(shape, GONE, np.int32), np.ones(shape, np.float32))
        may_stay = k1 + 1 < self.states.rounds, k1 > 0 and self.states.deciding > 1
        head, next_ = (
            _Packet(
                k == 0,
                k,
                chain.rates[chain.rate_indices(k)].astype(np.float32),
                chain.failures(k),
                chain.moves(k) if stays else nowhere,
            )
            for k, stays in zip((k1, k2), may_stay, strict=True)
        )
        return head, next_

    def _place(self, p: Array) -> Array:
        """Among the chain's shares. A joint mode is never mixed with 1P or a drop."""
        shares = self.chain.shares.astype(np.float32)
        place = np.interp(p, shares, np.arange(len(shares))).astype(np.float32)
        return np.where((p > 0) & (p < 1), place.clip(1, len(shares) - 2), place)


def _best_rate(values: Array, axis: int, rates: Array, tie: float) -> tuple[Array, Array]:
    """The highest of `values` along the axis of the rates, and the index of the rate that has it.

    Of rates within `tie` of the highest value, the lowest wins, as it is the likeliest to decode.
    """
    highest = values.max(axis, keepdims=True)
    ascending = np.argsort(rates, kind="stable").astype(_INDEX)
    is_best = (values >= highest - tie).take(ascending, axis)
    return highest, ascending[is_best.argmax(axis, keepdims=True)]


def _leaves(packet: _Packet) -> bool:
    return packet.moves.targets.shape[-1] == 1


def _successors(route: Array, head: _Packet, next_: _Packet, states: int) -> Array:
    """By the head's target and next's. `GONE` is the last of each."""
    x1, x2 = (np.r_[: 0 if _leaves(each) else states, GONE] for each in (head, next_))
    base, per_head, per_next = np.moveaxis(route[np.ix_(1 * (x1 == GONE), 1 * (x2 == GONE))], -1, 0)
    return base + per_head * x1[:, None] + per_next * x2


@compiled
def _expected(H: Array, head: Moves, next_: Moves) -> Array:
    """The mean of H[head's target, next's], by head's state, channel's outcome and next's state."""
    (outcomes, X1, E1), (_, X2, E2) = head.targets.shape, next_.targets.shape
    means, row = np.empty((X1, outcomes, X2), np.float32), np.empty(H.shape[1], np.float32)
    for b in range(outcomes):
        for x1 in range(X1):
            for target in range(len(row)):
                row[target] = 0
            for e in range(E1):
                weight, source = head.weights[b, x1, e], H[head.targets[b, x1, e]]
                if weight:
                    for target in range(len(row)):
                        row[target] += weight * source[target]
            for x2 in range(X2):
                mean = np.float32(0)
                for e in range(E2):
                    mean += next_.weights[b, x2, e] * row[next_.targets[b, x2, e]]
                means[x1, b, x2] = mean
    return means


@compiled_in_place
def _keep_best(
    of_head: Array, of_next: Array, rate: Array, share: int, tie: float,
    best: Array, best_share: Array, best_rate: Array,
) -> None:  # fmt: skip
    for x1 in range(best.shape[0]):
        row = min(x1, len(of_next) - 1)
        for m in range(best.shape[1]):
            for x2 in range(best.shape[2]):
                Q = of_head[x1, m] + of_next[row, m, x2]
                if Q > best[x1, m, x2] + tie:
                    best[x1, m, x2], best_share[x1, m, x2] = Q, share
                    best_rate[x1, m, x2] = rate[row, m, x2]


@compiled
def _fill_layer(
    rows: Rows, most_in_a_row: int, counts: Array, first: int, routes: Array,
    head: _Packet, next_: _Packet, expires: bool, place: Array, rate: Array,
    weights: Array, law_up_to: Array,
) -> bool:  # fmt: skip
    """Fill in a layer's rows, and return False if they run out of room.

    `law_up_to` is the joint law of column and outcome, summed over the columns before.
    """
    X1, columns, X2 = place.shape
    last, per_report = len(head.failures) - 1, columns // head.failures.shape[1]
    for state in range(first, first + X1 * X2):
        x1, x2 = divmod(state - first, X2)
        used = start = rows.starts[state]
        if start + most_in_a_row > len(rows.successors):
            return False
        begin = 0
        for end in range(1, columns + 1):  # each run of columns with one action is taken at once
            at, chosen = place[x1, begin, x2], rate[x1, begin, x2]
            if end < columns and place[x1, end, x2] == at and rate[x1, end, x2] == chosen:
                continue
            i1, i2 = chosen if head.is_new else x1, chosen if next_.is_new else x2
            for share in range(int(at), int(np.ceil(at)) + 1):
                part = 1 - abs(at - share)
                mode = ONE_PACKET if share == last else TIME_SHARING if share else DROP
                sent = head_fails = next_fails = 0.0
                for column in range(begin, end):
                    weight, m = part * weights[column], column // per_report
                    sent += weight
                    head_fails += weight * head.failures[share, m, i1]
                    next_fails += weight * next_.failures[last - share, m, i2]
                head_acks, next_acks = sent - head_fails, sent - next_fails
                counts[_BITS, state] += head.rates[i1] * head_acks + next_.rates[i2] * next_acks
                counts[_DELIVERED, state] += head_acks + next_acks
                counts[_LOST, state] += head_fails * (expires or mode == DROP)
                counts[_DELAYS, state] += head_acks * (head.rounds + 1)
                counts[_DELAYS, state] += next_acks * (next_.rounds + 1)
                is_sent = next_.is_new and mode != ONE_PACKET
                counts[_FIRST_NACKS, state] += head_fails * head.is_new + next_fails * is_sent
                for b in range(law_up_to.shape[1]):
                    weight = part * (law_up_to[end, b] - law_up_to[begin, b])
                    if weight > _NEGLIGIBLE:
                        one, other = (share, b, i1), (last - share, b, i2)
                        used = _add_moves(
                            rows,
                            start,
                            used,
                            weight,
                            routes[mode],
                            head.moves,
                            one,
                            next_.moves,
                            other,
                        )
            begin = end
        rows.starts[state + 1], total = used, 0.0
        for entry in range(start, used):
            total += rows.probabilities[entry]
        for entry in range(start, used):  # single precision leaves a row 1e-7 off
            rows.probabilities[entry] /= total
    return True


@inlined
def _add_moves(
    rows: Rows, start: int, used: int, weight: float, route: Array,
    head: Moves, one: tuple[int, int, int], next_: Moves, other: tuple[int, int, int],
) -> int:  # fmt: skip
    at1 = one[0], one[1], min(one[2], head.targets.shape[2] - 1)
    at2 = other[0], other[1], min(other[2], next_.targets.shape[2] - 1)
    for e1 in range(head.targets.shape[3]):
        x1, w1 = head.targets[(*at1, e1)], head.weights[(*at1, e1)]
        for e2 in range(next_.targets.shape[3] if w1 else 0):
            x2, w2 = next_.targets[(*at2, e2)], next_.weights[(*at2, e2)]
            if w2:
                gone = int(x1 == GONE), int(x2 == GONE)
                target = route[(*gone, 0)] + x1 * route[(*gone, 1)] + x2 * route[(*gone, 2)]
                used = add_entry(rows, start, used, target, weight * w1 * w2)
    return used
