"""Bayes' filter over the accumulated mutual information (AMI) that one-bit feedback hides.

Let b be the belief, a row vector with the probability of each hidden state. Let M hold
P(s', ACKs | s, action) for the action that was sent and the acknowledgements (ACKs) that came back.
Then the belief after the block is

    b' = b M / sum(b M).

If the signal-to-noise ratio (SNR) is correlated from block to block, the hidden state also holds
the channel's state.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, checks
from harq_gym.interop.unwrapping import task_of
from harq_gym.mdp.grid import Grid, cell_edges
from harq_gym.mdp.states import IDLE, outcome
from harq_gym.pomdp.model import split_by_acks

_MOST_CELLS = 256


class BeliefFilter:
    """The distribution of the pending packets' AMIs, given every action and ACK since `reset`.

    The filter samples nothing and assumes no shape for the distribution. Its only approximation is
    that it rounds each AMI to one of several cells of equal width.

    Args:
        env: An environment or a `Link` with a fixed rate, a steady mean SNR and no `code`.
        cells: The number of cells into which each packet's range of AMI is cut.

    Attributes:
        counters: The rounds (k1, k2) that the head and the next packet have used.
        edges: The edges of the cells in bits per channel use, from 0 to the highest AMI that a
            pending packet can have.

    Example:
        >>> tracker = harq_gym.BeliefFilter(harq_gym.Link(), cells=16)
        >>> tracker.update("1p", None, ack_head=False, ack_next=False)
        >>> tracker.belief.shape
        (16,)
    """

    def __init__(self, env: Any, cells: int = 64) -> None:
        self._task = task_of(env)
        self._task.require_fixed_rate("BeliefFilter")
        self._grid = Grid(cells=checks.integer("cells", cells, 1, _MOST_CELLS), shares=1)
        self.edges = cell_edges(self._task.link, self._grid)
        channel = self._task.link.parts.channel
        self._channel_weights = channel.as_chain(self._grid.channel_states).weights
        self.reset()

    def reset(self) -> None:
        """Start again with nothing pending. Call it with the environment's `reset`."""
        self.counters = IDLE
        # The joint distribution of the channel's state and the packets' cells, flattened.
        self._joint = self._channel_weights

    @property
    def belief(self) -> Array:
        """The probability of each cell, with one axis per pending packet, the head's first."""
        shape = [self._grid.cells for rounds in self.counters if rounds > 0]
        by_channel_state = self._joint.reshape(-1, *shape)
        return by_channel_state.sum(axis=0)

    def update(self, mode: str | int, p: float | None, ack_head: bool, ack_next: bool) -> None:
        """Update the belief with one block, given those four entries of the step's `info`."""
        link = self._task.link
        acks = (int(bool(ack_head)), int(bool(ack_next)))
        k1 = np.array([self.counters[0]])
        action = self._task.checked_action(mode, p).as_sent(k1)

        by_acks, _ = split_by_acks(link, self._grid, self.counters, action)
        joint = self._joint @ by_acks[acks] if acks in by_acks else np.zeros(1)
        probability_of_acks = joint.sum()
        if not probability_of_acks > 0:
            raise InputError(
                f"ack_head={ack_head} with ack_next={ack_next} has probability 0 here; "
                "if it really happened, more cells will resolve it"
            )
        self.counters = outcome(self.counters, action.mode[0], *acks, link.max_rounds).counters
        self._joint = joint / probability_of_acks
