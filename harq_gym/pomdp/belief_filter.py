"""Bayes' filter over the AMIs that one-bit feedback hides."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, checks
from harq_gym.interop.unwrapping import task_of
from harq_gym.mdp.grid import Grid, cell_edges
from harq_gym.mdp.states import IDLE, outcome
from harq_gym.pomdp.model import split_by_acks


class BeliefFilter:
    """The distribution of the pending packets' AMIs, given every action and ACK since `reset`.

    Nothing is sampled and no shape is assumed; the only approximation is the even cells.

    Args:
        env: An environment or a `Link` with a fixed rate, a steady mean SNR and no `code`.
        cells: Into how many each packet's AMI is cut.

    Attributes:
        counters: (k1, k2).
        edges: Of the cells, from 0 to the highest AMI that a pending packet can have.

    Example:
        >>> tracker = harq_gym.BeliefFilter(harq_gym.Link(), cells=16)
        >>> tracker.update("1p", None, ack_head=False, ack_next=False)
        >>> tracker.belief.shape
        (16,)
    """

    def __init__(self, env: Any, cells: int = 64) -> None:
        self._task = task_of(env)
        self._task.require_fixed_rate("BeliefFilter")
        self._grid = Grid(checks.integer("cells", cells, 1, 256), 1)
        self.edges = cell_edges(self._task.link, self._grid)
        channel = self._task.link.parts.channel
        self._channel_weights = channel.as_chain(self._grid.channel_states).weights
        self.reset()

    def reset(self) -> None:
        """Start again with nothing pending. Call it with the environment's `reset`."""
        self.counters, self._joint = IDLE, self._channel_weights

    @property
    def belief(self) -> Array:
        """The probability of each cell, with one axis per pending packet, the head's first."""
        shape = [self._grid.cells for rounds in self.counters if rounds]
        return self._joint.reshape(-1, *shape).sum(axis=0)

    def update(self, mode: str | int, p: float | None, ack_head: bool, ack_next: bool) -> None:
        """Take in one block. The arguments are those entries of the step's `info`."""
        link, acks = self._task.link, (int(bool(ack_head)), int(bool(ack_next)))
        action = self._task.checked_action(mode, p).as_sent(np.array(self.counters[:1]))
        by_acks, _ = split_by_acks(link, self._grid, self.counters, action)
        joint = self._joint @ by_acks[acks] if acks in by_acks else np.zeros(1)
        if not joint.sum() > 0:
            raise InputError(
                f"ack_head={ack_head} with ack_next={ack_next} has probability 0 here; "
                "if it really happened, more cells will resolve it"
            )
        self.counters = outcome(self.counters, action.mode[0], *acks, link.max_rounds).counters
        self._joint = joint / joint.sum()
