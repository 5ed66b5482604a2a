"""The paper's belief MDP for K = 2, with its closed-form beliefs.

The one pending packet has had one block, so the paper takes its AMI to be that block's gain, given
only that it did not decode:

    alone, or after a drop      C(snr)
    time sharing                (1-p) C(snr)
    SC, head decoded            C((1-p) snr)
    SC, head lost               C((1-p) snr / (1 + p snr))

That leaves out what the head's ACK says about the SNR which both packets saw. The process is thus a
model of the link, and its gain is not what its policy earns there.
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

_PENDING = (1, 0)


def solve_belief_mdp(link: Link, grid: Grid, actions: Action) -> tuple[Controller, float]:
    """The process's optimal controller, and its throughput within the process."""
    model = _BeliefMdp(link, grid, actions)
    start = np.where(np.arange(model.size), ONE_PACKET, DROP)
    best = policy_iteration(model, model.improve, actions.take(start))
    return _controller(actions, model.numbers(best.action)), best.long_run.throughput


class _BeliefMdp:
    """State 0 is idle, and state 1 + 2a + ack_head follows action a if it left a packet pending."""

    def __init__(self, link: Link, grid: Grid, actions: Action) -> None:
        self._actions, self._max_rate, self.loss_penalty = actions, link.max_rate, link.loss_penalty
        beliefs = _beliefs(States.on_grid(link, grid), actions)
        self.size = len(beliefs) + 1
        # By state and action: the `Counts`, and by ack_head the probability that next is left.
        tables = np.zeros((len(Counts._fields) + 2, self.size, actions.size))
        for mode in np.unique(actions.mode):
            run = actions.mode == mode
            by_acks, counts = split_by_acks(link, grid, _PENDING, actions.take(run))
            left = [by_acks[acks].sum(axis=1) for acks in ((0, 0), (1, 0)) if acks in by_acks]
            for table, by_cell in zip(tables, [*counts, *left], strict=False):
                by_action = by_cell.reshape(run.sum(), -1).T
                table[:, run] = np.vstack([by_action[0], beliefs @ by_action])
        self._counts, self._leaves_next = Counts(*tables[:-2]), tables[-2:]
        self._leaves_next[:, :, ONE_PACKET] = 0  # next is not sent, so the link falls idle
        self._counts.lost[0] = 0  # from idle a packet goes out alone, as in a drop, but for this

    def numbers(self, action: Action) -> Array:
        return self._actions.equals(action.take((slice(None), np.newaxis))).argmax(axis=1)

    def transitions(self, action: Action) -> Transitions:
        rows, taken = np.arange(self.size), self.numbers(action)
        matrix = np.zeros((self.size, self.size))
        matrix[rows, 1 + 2 * taken + [[0], [1]]] = self._leaves_next[:, rows, taken]
        matrix[:, 0] = np.maximum(1 - matrix.sum(axis=1), 0)
        counts = Counts(*(table[rows, taken] for table in self._counts))
        return Transitions(sparse.csr_array(matrix), counts, self.size)

    def improve(self, current: Evaluated) -> Action:
        ahead = (self._leaves_next * current.h[1:].reshape(-1, 2).T[:, np.newaxis]).sum(axis=0)
        Q, taken = self._counts.reward(self.loss_penalty) + ahead, self.numbers(current.action)
        Q[np.arange(self.size), taken] += 1e-6 * (self._max_rate + np.abs(current.h).max())
        return self._actions.take(np.r_[DROP, Q[1:].argmax(axis=1)])


def _beliefs(states: States, actions: Action) -> Array:
    """By (action, ack_head), flattened, and cell."""
    mode, p = actions
    below = [
        cut_table(states, np.zeros(1), mode, 1 - p, interference)[0, :, 0, :-1]
        for interference in (p, 0 * p)
    ]
    cells = np.diff(np.stack(below, axis=1), prepend=0).reshape(-1, states.cells)
    cells *= states.survival[1, :-1]
    return cells / np.maximum(cells.sum(axis=1, keepdims=True), 1e-300)


def _controller(actions: Action, policy: Array) -> Controller:
    idle = Node(IDLE, HEAD_ALONE, DROP)

    def after(node: Node, counters: Counters, ack_head: int, ack_next: int) -> Node:
        if counters == IDLE:
            return idle
        number = int(policy[1 + 2 * node.memory + ack_head])
        return Node(counters, actions.item(number), number)

    return Controller.explore(idle, after, K=2)
