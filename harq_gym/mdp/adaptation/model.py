"""`RateModel`, and the improvement step of policy iteration.

A policy has an action for each state and report. Within a layer the actions lie along the axes
(head's state x1, report m, next's state x2), and the layers follow each other in one flat
`RateAction`. Values h lie along (state, channel state), also flattened. With the head's share p,

    Q = (the head's expected pay) + (next's expected pay)
        + sum over the channel's outcomes b of  P(b | m) E[h after the block | b].

A packet pays its rate if it decodes, and the head costs the loss penalty if it is lost. All values
are in bits per symbol.
"""

from collections.abc import Sequence

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, compiled_in_place
from harq_gym.link.action import RateAction
from harq_gym.link.block import delivered_bits
from harq_gym.link.modes import is_heads_last_block, mode_of_share
from harq_gym.mdp.adaptation.chains import PolicyChain, policy_chain
from harq_gym.mdp.adaptation.layer import INDEX, Layer
from harq_gym.mdp.adaptation.packet import GONE, Moves, PacketChain
from harq_gym.mdp.adaptation.states import BASE, PER_HEAD, PER_NEXT, RateStates
from harq_gym.mdp.states import Counters

_TIE = 2e-6  # of the highest rate: what single precision may add to a value
_HEAD_AXIS, _NEXT_AXIS = 0, 2


class RateModel:
    """A chain owes nothing to the loss penalty, so models for many penalties can share one."""

    def __init__(
        self, chain: PacketChain, counters: Sequence[Counters], loss_penalty: float | None = None
    ) -> None:
        self.chain = chain
        self.link = chain.link
        self.loss_penalty = chain.link.loss_penalty if loss_penalty is None else loss_penalty
        self.states = RateStates(chain.link, counters, chain.per_rate)
        self._reports = len(chain.law)
        self._tie = _TIE * self.link.max_rate

    def zero_values(self) -> Array:
        return np.zeros(self.states.size * len(self.chain.channel.next_report))

    def transitions(self, action: RateAction) -> PolicyChain:
        """Return the Markov chain of the policy that takes these actions."""
        ends = self.states.offsets * self._reports
        by_layer = [action.take(slice(ends[n], ends[n + 1])) for n in range(self.states.deciding)]
        return policy_chain(self.chain, self.states, by_layer)

    def greedy(self, h: Array) -> RateAction:
        """Return the best action in each state and for each report, given the values `h`."""
        values = h.reshape(self.states.size, -1)
        best = [self._greedy_in(number, values) for number in range(self.states.deciding)]
        share_index, rate_index = (np.concatenate(field) for field in zip(*best, strict=True))
        shares = self.chain.shares.astype(np.float32)
        modes = mode_of_share(shares).astype(np.int8)
        return RateAction(modes[share_index], shares[share_index], rate_index)

    def _greedy_in(self, number: int, values: Array) -> tuple[Array, Array]:
        """Return the indices of the best share and of the best rate, all over one layer."""
        layer = Layer.of(self.chain, self.states, number)
        X1, X2 = layer.shape
        best = np.full((X1, self._reports, X2), -np.inf, np.float32)
        best_share, best_rate = np.zeros((2, *best.shape), INDEX)

        whole_block = len(self.chain.shares) - 1
        # 1P comes first, and so wins the ties. With nothing pending it is the only mode.
        shares = [whole_block] if layer.head.is_new else range(whole_block, -1, -1)
        values_after: dict[int, Array] = {}
        for share in shares:
            mode = int(mode_of_share(self.chain.shares[share]))
            if mode not in values_after:
                values_after[mode] = self._values_by_targets(layer, mode, values)
            heads_pay, rest, rate = self._action_values(layer, mode, share, values_after[mode])
            _keep_best(heads_pay, rest, rate, share, self._tie, best, best_share, best_rate)
        return best_share.ravel(), best_rate.ravel()

    def _values_by_targets(self, layer: Layer, mode: int, values: Array) -> Array:
        """Return h after a block, by (channel state, head's target, next's target).

        `GONE` is the last target of each packet, so that it can be used as the index -1.
        """
        pending_states = self.states.shapes.max()
        x1 = np.r_[: pending_states if layer.head.may_stay else 0, GONE][:, None]
        x2 = np.r_[: pending_states if layer.next.may_stay else 0, GONE]
        route = layer.routes[mode][1 * (x1 == GONE), 1 * (x2 == GONE)]
        successors = route[..., BASE] + x1 * route[..., PER_HEAD] + x2 * route[..., PER_NEXT]
        return np.ascontiguousarray(np.moveaxis(values[successors], -1, 0), np.float32)

    def _action_values(
        self, layer: Layer, mode: int, share: int, values_after: Array
    ) -> tuple[Array, Array, Array]:
        """Return Q for one share of the head, with the best rate for any new packet.

        Q comes in two parts, since the second is far smaller if the head must leave: it then does
        not depend on x1, and has one row. That covers all of K = 2.

        Returns:
            The head's pay by (x1, m), the rest of Q by (x1, m, x2), and the rate's index likewise.
        """
        chain = self.chain
        head, next_ = layer.head, layer.next
        other_share = len(chain.shares) - 1 - share

        head_fails = head.failures[share]
        head_lost = head_fails * is_heads_last_block(head.rounds, mode, self.states.rounds)
        heads_pay = delivered_bits(head.rates, 0, 1 - head_fails, 0) - self.loss_penalty * head_lost
        heads_pay = np.ascontiguousarray(heads_pay.T, np.float32)
        nexts_pay = delivered_bits(0, next_.rates, 0, 1 - next_.failures[other_share])
        ahead = _expected_values(
            values_after, chain.channel.state_of, head.moves.at(share), next_.moves.at(other_share)
        )
        rest = chain.law @ ahead + nexts_pay

        if head.is_new:  # x1 runs over the rates, and next is not sent
            Q = heads_pay[..., None] + rest[..., :1]
            Q[~chain.is_allowed[share]] = -np.inf
            return np.zeros_like(heads_pay[:1]), *self._best_rate(Q, _HEAD_AXIS)
        if next_.is_new:  # x2 runs over the rates
            rest[..., ~chain.is_allowed[other_share]] = -np.inf
            return heads_pay, *self._best_rate(rest, _NEXT_AXIS)
        return heads_pay, rest, np.zeros(rest.shape, INDEX)

    def _best_rate(self, Q: Array, axis: int) -> tuple[Array, Array]:
        """Return the highest Q along the axis of the rates, and the index of the rate that has it.

        Of rates that tie, the lowest wins, as it is the likeliest to decode.
        """
        highest = Q.max(axis, keepdims=True)
        ascending = np.argsort(self.chain.rates, kind="stable").astype(INDEX)
        is_best = (Q >= highest - self._tie).take(ascending, axis)
        return highest, ascending[is_best.argmax(axis, keepdims=True)]


@compiled
def _expected_values(values_after: Array, state_of: Array, head: Moves, next_: Moves) -> Array:
    """Return E[h after the block | b], in the shape (x1, outcome b, x2).

    That is the sum over both packets' targets t1 and t2 of

        P(t1 | x1, b) P(t2 | x2, b) values_after[state_of[b], t1, t2].

    The sum over t1 is taken first, into `by_next_target`, and then serves every x2.
    """
    outcomes, X1, head_targets = head.targets.shape
    _, X2, next_targets = next_.targets.shape
    expected = np.empty((X1, outcomes, X2), np.float32)
    by_next_target = np.empty(values_after.shape[2], np.float32)
    for b in range(outcomes):
        values = values_after[state_of[b]]
        for x1 in range(X1):
            for t2 in range(len(by_next_target)):
                by_next_target[t2] = 0
            for entry in range(head_targets):
                weight = head.weights[b, x1, entry]
                row = values[head.targets[b, x1, entry]]
                if weight:
                    for t2 in range(len(by_next_target)):
                        by_next_target[t2] += weight * row[t2]
            for x2 in range(X2):
                total = np.float32(0)
                for entry in range(next_targets):
                    t2 = next_.targets[b, x2, entry]
                    total += next_.weights[b, x2, entry] * by_next_target[t2]
                expected[x1, b, x2] = total
    return expected


@compiled_in_place
def _keep_best(
    heads_pay: Array, rest: Array, rate: Array, share: int, tie: float,
    best: Array, best_share: Array, best_rate: Array,
) -> None:  # fmt: skip
    """Wherever Q = `heads_pay` + `rest` beats `best` by more than a tie, note it and its action.

    The last three arrays have the shape (x1, m, x2). `rest` and `rate` may have one row for all x1.
    """
    X1, reports, X2 = best.shape
    for x1 in range(X1):
        row = min(x1, len(rest) - 1)
        for m in range(reports):
            for x2 in range(X2):
                Q = heads_pay[x1, m] + rest[row, m, x2]
                if Q > best[x1, m, x2] + tie:
                    best[x1, m, x2] = Q
                    best_share[x1, m, x2] = share
                    best_rate[x1, m, x2] = rate[row, m, x2]
