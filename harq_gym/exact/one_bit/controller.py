"""Finite-memory controllers, and their long-run behaviour without sampling."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.exact.ceilings import ami_ceilings
from harq_gym.exact.grid import Grid, check_size, evaluation_grid, scaled
from harq_gym.exact.long_run import LongRun, long_run
from harq_gym.exact.states import Counters, States, layer_order, outcome
from harq_gym.link.modes import DROP, ONE_PACKET
from harq_gym.link.parameters import Link


def possible_acks(mode: int) -> Iterator[tuple[int, int]]:
    """The pairs (ack_head, ack_next) that a block sent in `mode` can bring."""
    for ack_head in range(1 if mode == DROP else 2):
        for ack_next in range(1 if mode == ONE_PACKET else 2):
            yield ack_head, ack_next


class Node(NamedTuple):
    """A controller at a decision. Nodes that are equal act alike from then on."""

    counters: Counters
    mode: int
    p: float
    memory: Any = None  # hashable


class Controller(NamedTuple):
    """Each node takes one action, and the ACKs choose the next node. Node 0 is the start."""

    counters: list[Counters]  # in `layer_order`
    mode: Array
    p: Array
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
            for acks in possible_acks(node.mode):
                counters = outcome(node.counters, node.mode, *acks, K).counters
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
        layers, mode, p, _ = zip(*nodes, strict=True)
        return cls(list(layers), np.array(mode), np.array(p), following)

    @classmethod
    def constant(cls, mode: int, p: float, K: int) -> "Controller":
        idle = Node((0, 0), ONE_PACKET, 1.0)
        return cls.explore(idle, lambda _, k, *acks: Node(k, mode, p) if k[0] else idle, K)

    def long_run(self, link: Link, grid: Grid | None = None, fineness: float = 1.0) -> LongRun:
        """By the chain over its nodes and the cells of `grid`, or of the finest affordable."""
        pairs = sum(k2 > 0 for _, k2 in self.counters)
        singles = sum(k1 > 0 for k1, _ in self.counters) - pairs
        used = scaled(grid or evaluation_grid(link, singles, pairs), fineness)
        check_size(link, used, layers=(singles, pairs))
        ceilings = None if grid else ami_ceilings(link, self.mode, self.p, used.cells // 4)
        states = States(link, used, self.counters, self.following, more_edges=ceilings)
        return long_run(states, self.mode[states.points.layer], self.p[states.points.layer])
