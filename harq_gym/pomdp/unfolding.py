"""Unfolding any one-bit policy into a finite-state controller, by asking it what it would do.

The unfolding starts in the idle state and asks the policy for its action. For each pair of
acknowledgements (ACKs) that this action can bring, it builds the next observation and asks again.
Two decisions are the same node if they have the same counters, action, remembered blocks and memory
of the policy. If the search runs out of new nodes, the policy is a finite controller, and its
throughput can be computed without sampling.
"""

import pickle
from copy import deepcopy
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.feedback import CURRENT, PER_PAST_BLOCK, Acks
from harq_gym.envs.task import Task
from harq_gym.interop.acting import Actor
from harq_gym.link.action import Action
from harq_gym.link.records import Block
from harq_gym.mdp.grid import Grid, pair_layers
from harq_gym.mdp.policy_evaluation import Evaluation
from harq_gym.mdp.states import IDLE, Counters
from harq_gym.pomdp.controller import Controller, Node

# The most nodes with one and with two packets pending. With more nodes, the grid that still fits
# would be less accurate than a simulation.
MOST_SINGLE_NODES = 2000
MOST_PAIR_NODES = 300
_COST_OF_CORRELATION = 10  # divides both limits, since the channel's state multiplies the states
_NODES_PER_LAYER = 4  # are allowed in any case


def evaluate_unfolded(
    policy: Any, task: Task, grid: Grid | None = None, fineness: float = 1.0
) -> Evaluation | None:
    """Score a policy as a controller, or return None if it cannot be unfolded.

    The error of the score is the change in throughput on a grid that is half as fine.
    """
    controller = unfold(policy, task)
    if controller is None:
        return None
    fine = controller.long_run(task.link, grid, fineness)
    rough = controller.long_run(task.link, grid, fineness / 2)
    return Evaluation(fine, error=abs(fine.throughput - rough.throughput))


def unfold(policy: Any, task: Task) -> Controller | None:
    """Return the controller that acts as `policy` does, or None if it needs too many nodes.

    A network that observes its own past shares, for example, has too many different memories.
    """
    unfolding = _Unfolding(policy, task)
    K = task.link.max_rounds
    cost = _COST_OF_CORRELATION if task.link.parts.channel.has_memory else 1
    most_singles = max(MOST_SINGLE_NODES // cost, _NODES_PER_LAYER * K)
    most_pairs = max(MOST_PAIR_NODES // cost, _NODES_PER_LAYER * pair_layers(K))

    def affordable(singles: int, pairs: int) -> bool:
        return singles <= most_singles and pairs <= most_pairs

    return Controller.explore(unfolding.start(), unfolding.after, K, affordable)


class _Unfolding:
    """Makes the nodes of a policy's controller, by showing it observations with no link behind."""

    def __init__(self, policy: Any, task: Task) -> None:
        self._actor = Actor(policy, task)
        assert isinstance(task.feedback, Acks)
        self._feedback = task.feedback
        self._first_observation = task.first_observation()
        # If a policy says that it ignores the past blocks, they need not tell nodes apart.
        self._reads_history = getattr(policy, "_reads_history", True)
        # For each `Node.memory`: the past blocks and the policy's memory that it stands for.
        self._recalled: dict[Any, tuple[Array, Any]] = {}

    def start(self) -> Node:
        """Return the node of an episode's first decision."""
        return self._decide(IDLE, self._first_observation.copy(), memory=None, starting=True)

    def after(self, node: Node, counters: Counters, ack_head: int, ack_next: int) -> Node:
        """Return the node that follows `node` when its block brings these ACKs and counters."""
        history, memory = deepcopy(self._recalled[node.memory])
        block = _block(node.action, ack_head, ack_next)
        obs = self._first_observation.copy()
        self._feedback.after(counters, block, history, obs)  # fills in `obs`
        return self._decide(counters, obs, memory, starting=False)

    def _decide(self, counters: Counters, obs: Array, memory: Any, starting: bool) -> Node:
        """Ask the policy for its action on one observation, and return that decision's node."""
        history = obs[:, CURRENT : CURRENT + self._feedback.memory_size].copy()
        # The oldest block is about to be forgotten, so it must not tell nodes apart.
        history[:, -PER_PAST_BLOCK:] = 0
        action, memory = self._actor.decide(obs, memory, starting)

        history_key = history.tobytes() if self._reads_history else None
        key = (history_key, _hashable(memory))
        self._recalled.setdefault(key, (history, memory))
        k1 = np.array([counters[0]])
        return Node(counters, action.as_sent(k1).item(), memory=key)


def _block(action: Action, ack_head: int, ack_next: int) -> Block:
    """Return the record of one block. What one-bit feedback does not show is set to 0."""
    known = action._asdict() | {"ack_head": ack_head, "ack_next": ack_next}
    fields = [np.array([known.get(name, 0)]) for name in Block._fields]
    return Block(*fields)


def _hashable(memory: Any) -> Any:
    """Return a hashable value that stands for the contents of a policy's memory."""
    if isinstance(memory, tuple | list):
        return tuple(_hashable(part) for part in memory)
    if isinstance(memory, np.ndarray):
        return memory.tobytes()
    return pickle.dumps(memory)
