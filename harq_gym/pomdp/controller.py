"""Finite-state controllers, and their long-run behaviour without sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import HEAD_ALONE, Action
from harq_gym.link.parameters import Link
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import Grid, check_size, evaluation_grid, scaled
from harq_gym.mdp.saturation import saturated_amis
from harq_gym.mdp.states import IDLE, Counters, States, layer_order, outcome, possible_acks
from harq_gym.mdp.transitions import LongRun


class Node(NamedTuple):
    """A controller at a decision. Nodes that are equal act alike from then on."""

    counters: Counters
    action: Action
    memory: Any = None  # hashable


class Controller(NamedTuple):
    """Each node takes one action, and the ACKs choose the next node. Node 0 is the start."""

    counters: list[Counters]  # in `layer_order`
    action: Action
    following: Array  # by (node, ack_head, ack_next)

    @classmethod
    def explore(
        cls,
        start: Node,
        after: Callable[[Node, Counters, int, int], Node],
        K: int,
        affordable: Callable[[int, int], bool] = lambda singles, pairs: True,
    ) -> Any:
        """All that `start` reaches by `after(node, new counters, ack_head, ack_next)`.

        None if the numbers of nodes with one and with two packets pending outgrow `affordable`.
        """
        nodes, edges, pairs = [start], {}, 0
        seen = {start}
        for node in nodes:
            for acks in possible_acks(node.action.mode):
                counters = outcome(node.counters, node.action.mode, *acks, K).counters
                edges[node, acks] = reached = after(node, counters, *acks)
                if reached not in seen:
                    seen.add(reached)
                    nodes.append(reached)
                    pairs += counters[1] > 0
            if not affordable(len(nodes) - pairs, pairs):
                return None

        nodes.sort(key=lambda node: layer_order(node.counters))
        number = {node: index for index, node in enumerate(nodes)}
        following = np.zeros((len(nodes), 2, 2), np.intp)
        for (node, acks), reached in edges.items():
            following[number[node], *acks] = number[reached]
        layers, actions, _ = zip(*nodes, strict=True)
        return cls(list(layers), Action.joined(actions), following)

    @classmethod
    def constant(cls, action: Action, K: int) -> "Controller":
        idle = Node(IDLE, HEAD_ALONE)
        return cls.explore(idle, lambda _, k, *acks: Node(k, action) if k[0] else idle, K)

    def long_run(self, link: Link, grid: Grid | None = None, fineness: float = 1.0) -> LongRun:
        """By the chain over its nodes and the cells of `grid`, or of the finest affordable."""
        pairs = sum(k2 > 0 for _, k2 in self.counters)
        singles = sum(k1 > 0 for k1, _ in self.counters) - pairs
        used = scaled(grid or evaluation_grid(link, singles, pairs), fineness)
        check_size(link, used, layers=(singles, pairs))
        more_edges = () if grid else saturated_amis(link, self.action, used.cells // 4)
        layers: Any = {"counters": self.counters, "following": self.following[:, None]}
        states = States.on_grid(link, used, more_edges=more_edges, **layers)
        return CellModel(states).transitions(self.action.take(states.points.layer)).long_run()
