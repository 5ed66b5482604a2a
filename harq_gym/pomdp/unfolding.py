"""Unfolding any one-bit policy into a finite-state controller, by asking it what it would do."""

import pickle
from copy import deepcopy
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.feedback import CURRENT, PER_PAST_BLOCK, Acks
from harq_gym.envs.task import Task
from harq_gym.interop.acting import Actor
from harq_gym.link.records import Block
from harq_gym.mdp.grid import Grid, pair_layers
from harq_gym.mdp.policy_evaluation import Evaluation
from harq_gym.mdp.states import IDLE, Counters
from harq_gym.pomdp.controller import Controller, Node

# Beyond these, the grid that fits would be less accurate than a simulation.
MOST_SINGLE_NODES, MOST_PAIR_NODES = 2000, 300


def evaluate_unfolded(
    policy: Any, task: Task, grid: Grid | None = None, fineness: float = 1.0
) -> Evaluation | None:
    if (controller := unfold(policy, task)) is None:
        return None
    fine, rough = (controller.long_run(task.link, grid, fineness / by) for by in (1, 2))
    return Evaluation(fine, abs(fine.throughput - rough.throughput))


def unfold(policy: Any, task: Task) -> Controller | None:
    """None if the policy has too many memories, as a network that sees its own past shares does."""
    actor, K = Actor(policy, task), task.link.max_rounds
    feedback = task.feedback
    assert isinstance(feedback, Acks)
    # If a policy says that it does not, its past blocks need not split nodes.
    reads_history = getattr(policy, "_reads_history", True)
    recalled: dict[Any, tuple[Array, Any]] = {}

    def decide(counters: Counters, obs: Array, memory: Any, starting: bool) -> Node:
        history = obs[:, CURRENT : CURRENT + feedback.memory_size].copy()
        history[:, -PER_PAST_BLOCK:] = 0  # about to be forgotten, so it must not split nodes
        action, memory = actor.decide(obs, memory, starting)
        key = history.tobytes() if reads_history else None, _fingerprint(memory)
        recalled.setdefault(key, (history, memory))
        return Node(counters, action.as_sent(np.array(counters[:1])).item(), key)

    def after(node: Node, counters: Counters, ack_head: int, ack_next: int) -> Node:
        history, memory = deepcopy(recalled[node.memory])
        facts = node.action._asdict() | {"ack_head": ack_head, "ack_next": ack_next}
        block, obs = (
            Block(*(np.array([facts.get(name, 0)]) for name in Block._fields)),
            blank.copy(),
        )
        feedback.after(counters, block, history, obs)
        return decide(counters, obs, memory, starting=False)

    def affordable(singles: int, pairs: int) -> bool:
        shrink = 10 if task.link.parts.channel.has_memory else 1
        most_pairs = max(MOST_PAIR_NODES // shrink, 4 * pair_layers(K))
        return singles <= max(MOST_SINGLE_NODES // shrink, 4 * K) and pairs <= most_pairs

    blank = task.first_observation()
    return Controller.explore(decide(IDLE, blank.copy(), None, True), after, K, affordable)


def _fingerprint(memory: Any) -> Any:
    if isinstance(memory, tuple | list):
        return tuple(map(_fingerprint, memory))
    return memory.tobytes() if isinstance(memory, np.ndarray) else pickle.dumps(memory)
