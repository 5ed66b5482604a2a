"""The paper's Markov decision process (MDP) over closed-form beliefs, for K = 2 rounds.

With K = 2 at most one packet is pending, and it has had exactly one block. The paper takes its
accumulated mutual information (AMI) to be what that block gave it, conditioned only on the fact
that it did not decode. Let C(x) = log2(1 + x), let snr be the block's signal-to-noise ratio (SNR),
and let p be the share of the block that went to the head packet. The AMI is then

    alone, or after a drop           C(snr)
    time sharing                     (1-p) C(snr)
    superposition, head decoded      C((1-p) snr)
    superposition, head lost         C((1-p) snr / (1 + p snr))

A belief thus depends only on the last action and on the head's acknowledgement (ACK). There are
finitely many beliefs, and policy iteration finds the best action for each.

These beliefs leave out what the head's ACK says about the SNR which both packets saw. The MDP is
therefore only a model of the link, and its gain is not what its policy earns on the link.
"""

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym.link.action import HEAD_ALONE, Action
from harq_gym.link.modes import DROP, ONE_PACKET
from harq_gym.link.parameters import Link
from harq_gym.link.records import Counts
from harq_gym.mdp.bellman import cut_table
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_iteration import Evaluated, policy_iteration
from harq_gym.mdp.states import IDLE, Counters, States
from harq_gym.mdp.transitions import Transitions
from harq_gym.pomdp.controller import Controller, Node
from harq_gym.pomdp.model import split_by_acks

_PENDING = (1, 0)  # the counters when one packet is pending
_IDLE_STATE = 0
# Another action must beat the present one by this part of the values' scale, so that rounding
# errors cannot keep policy iteration going.
_LEAST_IMPROVEMENT = 1e-6
_TINY = 1e-300  # stands in for a divisor of 0


def solve_belief_mdp(link: Link, grid: Grid, actions: Action) -> tuple[Controller, float]:
    """Return the belief MDP's optimal controller, and its throughput within that MDP.

    `actions` must start with the head alone and then a drop, as `action_set` has them. The modes
    ONE_PACKET and DROP are then also the numbers of those two actions.
    """
    model = _BeliefMdp(link, grid, actions)
    conventional_harq = np.full(model.size, ONE_PACKET)
    conventional_harq[_IDLE_STATE] = DROP
    best = policy_iteration(model, model.improve, actions.take(conventional_harq))
    controller = _controller(actions, model.numbers(best.action))
    return controller, best.long_run.throughput


def _state_after(action_number: Array | int, ack_head: int) -> Array | int:
    """Return the state that follows an action and the head's ACK, if a packet is left pending."""
    return 1 + 2 * action_number + ack_head


class _BeliefMdp:
    """The MDP whose states are the closed-form beliefs.

    State 0 is idle, and `_state_after` numbers the others. In the idle state a new packet goes out
    alone, just as it does in a drop. So the idle state always takes the action DROP, but it loses
    no packet by that.
    """

    def __init__(self, link: Link, grid: Grid, actions: Action) -> None:
        self._actions = actions
        self._max_rate = link.max_rate
        self.loss_penalty = link.loss_penalty
        beliefs = _beliefs(States.on_grid(link, grid), actions)
        self.size = 1 + len(beliefs)

        # The expected counts of a block, each of shape (states, actions).
        self._counts = Counts(*np.zeros((len(Counts._fields), self.size, actions.size)))
        # By (ack_head, state, action): the probability of that ACK with next left pending.
        self._leaves_next = np.zeros((2, self.size, actions.size))
        for mode in np.unique(actions.mode):
            self._fill_in_mode(link, grid, mode, beliefs)
        self._leaves_next[:, :, ONE_PACKET] = 0  # next is not sent, so the link falls idle
        self._counts.lost[_IDLE_STATE] = 0

    def _fill_in_mode(self, link: Link, grid: Grid, mode: int, beliefs: Array) -> None:
        """Fill in both tables for the actions that have this mode."""
        has_mode = self._actions.mode == mode
        actions = self._actions.take(has_mode)
        by_acks, counts = split_by_acks(link, grid, _PENDING, actions)

        def expected(by_action_and_cell: Array) -> Array:
            """Average a quantity over each state's belief. The result is (states, actions)."""
            by_cell = by_action_and_cell.reshape(actions.size, -1).T
            when_idle = by_cell[0]  # any cell would do, since a drop ignores the head's AMI
            return np.vstack([when_idle, beliefs @ by_cell])

        for table, count in zip(self._counts, counts, strict=True):
            table[:, has_mode] = expected(count)
        for ack_head in (0, 1):
            next_fails = (ack_head, 0)
            if next_fails in by_acks:
                probability = by_acks[next_fails].sum(axis=1)
                self._leaves_next[ack_head][:, has_mode] = expected(probability)

    def numbers(self, action: Action) -> Array:
        """Return the index of each given action in the MDP's set of actions."""
        as_column = action.take((slice(None), np.newaxis))
        return self._actions.equals(as_column).argmax(axis=1)

    def transitions(self, action: Action) -> Transitions:
        """Return the Markov chain of the policy that takes `action[s]` in each state s."""
        states = np.arange(self.size)
        taken = self.numbers(action)
        matrix = np.zeros((self.size, self.size))
        for ack_head in (0, 1):
            successors = _state_after(taken, ack_head)
            matrix[states, successors] = self._leaves_next[ack_head, states, taken]
        matrix[:, _IDLE_STATE] = np.maximum(1 - matrix.sum(axis=1), 0)
        counts = Counts(*(table[states, taken] for table in self._counts))
        return Transitions(sparse.csr_array(matrix), counts, self.size)

    def improve(self, current: Evaluated) -> Action:
        """Return the greedy action of each state, given the current policy's relative values h.

        The idle state has h = 0, so the greedy action a maximises

            Q(s, a) = r(s, a) + sum over ack_head of P(ack_head, next is left | s, a) h(s').
        """
        h_after = current.h[1:].reshape(-1, 2).T  # by (ack_head, action)
        future = (self._leaves_next * h_after[:, np.newaxis]).sum(axis=0)
        Q = self._counts.reward(self.loss_penalty) + future

        scale = self._max_rate + np.abs(current.h).max()
        Q[np.arange(self.size), self.numbers(current.action)] += _LEAST_IMPROVEMENT * scale
        greedy = Q.argmax(axis=1)
        greedy[_IDLE_STATE] = DROP
        return self._actions.take(greedy)


def _beliefs(states: States, actions: Action) -> Array:
    """Return the distribution of the pending packet's AMI after each action and ACK of the head.

    The result has a row for each (action, ack_head), in that order, and a column for each cell.
    """
    mode, p = actions

    def cdf_of_ami(interference: Array) -> Array:
        """Return the probability that a new packet ends in each cell or below it, by action."""
        table = cut_table(states, np.zeros(1), mode, 1 - p, interference)
        return table[0, :, 0, :-1]  # there is one channel state, and one starting AMI

    # Under superposition the head interferes with next, unless it decodes and is cancelled.
    after_nack = cdf_of_ami(interference=p)
    after_ack = cdf_of_ami(interference=0 * p)
    cdf = np.stack([after_nack, after_ack], axis=1)
    mass = np.diff(cdf, prepend=0).reshape(-1, states.cells)
    mass *= states.survival[1, :-1]  # the packet did not decode in its first round
    return mass / np.maximum(mass.sum(axis=1, keepdims=True), _TINY)


def _controller(actions: Action, policy: Array) -> Controller:
    """Return the controller that takes the action number `policy[s]` in each state s of the MDP.

    A node's memory is the number of its action, since the next belief depends on that.
    """
    idle = Node(IDLE, HEAD_ALONE, memory=DROP)

    def after(node: Node, counters: Counters, ack_head: int, ack_next: int) -> Node:
        if counters == IDLE:
            return idle
        number = int(policy[_state_after(node.memory, ack_head)])
        return Node(counters, actions.item(number), memory=number)

    return Controller.explore(idle, after, K=2)
