"""Finite-state controllers, and their long-run throughput without sampling.

A finite-state controller is a policy in the form of a graph. Each node names an action. After the
block, the acknowledgements (ACKs) of the head and of the next packet choose the edge to the next
node. The controller never sees a packet's accumulated mutual information (AMI).

The controller's node and the hidden AMIs together form a Markov chain, and that chain's long-run
distribution gives the throughput.
"""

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

_CELLS_PER_EXTRA_EDGE = 4  # limits the edges that `long_run` adds to a grid of its own choice


class Node(NamedTuple):
    """The state of a controller at a decision. Nodes that are equal act alike from then on.

    Attributes:
        counters: The rounds (k1, k2) that the head and the next packet have used.
        action: The action that the node takes.
        memory: Any hashable value that tells apart nodes which act differently later.
    """

    counters: Counters
    action: Action
    memory: Any = None


#: The node that follows each node and pair (ack_head, ack_next).
_Edges = dict[tuple[Node, tuple[int, int]], Node]


class Controller(NamedTuple):
    """A policy in which each node takes one action, and the ACKs choose the next node.

    Attributes:
        counters: The counters of each node. Nodes are in `layer_order`, and node 0 is the start.
        action: A batch with the action of each node.
        following: The number of the next node, by (node, ack_head, ack_next).
    """

    counters: list[Counters]
    action: Action
    following: Array

    @classmethod
    def explore(
        cls,
        start: Node,
        after: Callable[[Node, Counters, int, int], Node],
        K: int,
        affordable: Callable[[int, int], bool] = lambda singles, pairs: True,
    ) -> Any:
        """Build the controller of all nodes that `start` can reach, by breadth-first search.

        Args:
            start: The node with which the controller starts.
            after: `after(node, new counters, ack_head, ack_next)` returns the next node.
            K: The most rounds that a packet may use.
            affordable: It is given the numbers of nodes found so far with at most one packet
                pending and with two, and returns whether the search may go on.

        Returns:
            The controller, or None if `affordable` stopped the search.
        """
        nodes = [start]
        seen = {start}
        edges: _Edges = {}
        pairs = 0
        for node in nodes:  # the list is also the queue, and grows as nodes are found
            for acks in possible_acks(node.action.mode):
                counters = outcome(node.counters, node.action.mode, *acks, K).counters
                reached = after(node, counters, *acks)
                edges[node, acks] = reached
                if reached not in seen:
                    seen.add(reached)
                    nodes.append(reached)
                    if counters[1] > 0:
                        pairs += 1
            if not affordable(len(nodes) - pairs, pairs):
                return None
        return cls._from_graph(nodes, edges)

    @classmethod
    def _from_graph(cls, nodes: list[Node], edges: _Edges) -> "Controller":
        """Number the nodes in `layer_order`, and write the edges as a table of those numbers."""
        nodes = sorted(nodes, key=lambda node: layer_order(node.counters))
        number = {node: index for index, node in enumerate(nodes)}
        following = np.zeros((len(nodes), 2, 2), np.intp)
        for (node, acks), reached in edges.items():
            following[number[node], *acks] = number[reached]
        counters = [node.counters for node in nodes]
        action = Action.joined(node.action for node in nodes)
        return cls(counters, action, following)

    @classmethod
    def constant(cls, action: Action, K: int) -> "Controller":
        """Return the controller that takes `action` whenever a packet is pending."""
        idle = Node(IDLE, HEAD_ALONE)

        def after(node: Node, counters: Counters, ack_head: int, ack_next: int) -> Node:
            return idle if counters == IDLE else Node(counters, action)

        return cls.explore(idle, after, K)

    def long_run(self, link: Link, grid: Grid | None = None, fineness: float = 1.0) -> LongRun:
        """Return the controller's long-run means per block on `link`, such as its throughput.

        They come from the Markov chain whose states are a node and a cell of each pending AMI.

        Args:
            grid: The cells of AMI. The default is the finest grid that is affordable, with extra
                edges at the AMIs where the gains of this controller's actions saturate.
            fineness: A factor on the size of that grid.
        """
        singles = sum(k1 > 0 and k2 == 0 for k1, k2 in self.counters)
        pairs = sum(k2 > 0 for _, k2 in self.counters)
        used_grid = scaled(grid or evaluation_grid(link, singles, pairs), fineness)
        check_size(link, used_grid, layers=(singles, pairs))

        most_edges = used_grid.cells // _CELLS_PER_EXTRA_EDGE
        more_edges = () if grid else saturated_amis(link, self.action, most_edges)
        # Each node is a layer of states. It takes one action, so the axis of modes has length 1.
        following = self.following[:, np.newaxis]
        states = States.on_grid(
            link, used_grid, more_edges=more_edges, counters=self.counters, following=following
        )
        action_by_state = self.action.take(states.points.layer)
        return CellModel(states).transitions(action_by_state).long_run()
