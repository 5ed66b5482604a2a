"""The paper's belief process for K = 2, with its closed-form beliefs.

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

from harq_gym._types import Array
from harq_gym.exact.bellman import Actions, cut_table
from harq_gym.exact.chain import long_run_distribution, relative_values
from harq_gym.exact.grid import Grid
from harq_gym.exact.one_bit.controller import Controller, Node
from harq_gym.exact.one_bit.moves import IDLE, HiddenModel
from harq_gym.exact.states import Counters, States
from harq_gym.link.modes import DROP, ONE_PACKET
from harq_gym.link.parameters import Link

_PENDING = (1, 0)


def solve_belief_process(link: Link, grid: Grid, actions: Actions) -> tuple[Controller, float]:
    """The process's optimal controller, and its throughput within the process.

    State 0 is idle, and state 1 + 2a + ack_head follows action a when it left the new packet
    pending.
    """
    model, beliefs = HiddenModel(link, grid, actions), _beliefs(States(link, grid), actions)
    count, size = len(actions.mode), len(beliefs) + 1
    leaves_pending = np.zeros((size, count, 2))  # by state, action and ack_head
    for move in model.moves[_PENDING]:
        chances = move.matrix.sum(axis=1).reshape(move.count, -1)
        leaves_pending[1:, move.actions, move.acks[0]] = beliefs @ chances.T
    # From idle a packet goes out alone, just as after a drop.
    leaves_pending[0, DROP] = leaves_pending[1 + 2 * DROP, DROP]
    rewards = np.full((size, count), -np.inf)
    rewards[0, DROP], rewards[1:] = model.rewards[IDLE][0, 0], beliefs @ model.rewards[_PENDING]

    def chain(policy: Array) -> sparse.csr_array:
        rows, matrix = np.arange(size), np.zeros((size, size))
        matrix[rows[:, None], 1 + 2 * policy[:, None] + [0, 1]] = leaves_pending[rows, policy]
        matrix[:, 0] = np.maximum(1 - matrix.sum(axis=1), 0)
        return sparse.csr_array(matrix)

    policy = np.where(np.arange(size), ONE_PACKET, DROP)
    while True:
        _, h = relative_values(chain(policy), rewards[np.arange(size), policy], size)
        Q = rewards + (leaves_pending * h[1:].reshape(count, 2)).sum(axis=2)
        Q[np.arange(size), policy] += 1e-6 * (link.rate + np.abs(h).max())
        if np.array_equal(policy, policy := Q.argmax(axis=1)):
            break

    unpenalised = HiddenModel(link.replace(loss_penalty=0.0), grid, actions).rewards
    bits = np.r_[
        unpenalised[IDLE][0, 0], (beliefs * unpenalised[_PENDING].T[policy[1:]]).sum(axis=1)
    ]
    return _controller(actions, policy), float(long_run_distribution(chain(policy), size) @ bits)


def _beliefs(states: States, actions: Actions) -> Array:
    """By (action, ack_head), flattened, and cell."""
    mode, p = actions
    below = [
        cut_table(states, np.zeros(1), mode, 1 - p, jamming)[0, :, 0, :-1] for jamming in (p, 0 * p)
    ]
    cells = np.diff(np.stack(below, axis=1), prepend=0).reshape(-1, states.cells)
    cells *= states.survival[1]
    return cells / np.maximum(cells.sum(axis=1, keepdims=True), 1e-300)


def _controller(actions: Actions, policy: Array) -> Controller:
    idle = Node(IDLE, ONE_PACKET, 1.0, DROP)

    def after(node: Node, counters: Counters, ack_head: int, ack_next: int) -> Node:
        if counters == IDLE:
            return idle
        action = int(policy[1 + 2 * node.memory + ack_head])
        return Node(counters, int(actions.mode[action]), float(actions.p[action]), action)

    return Controller.explore(idle, after, K=2)
