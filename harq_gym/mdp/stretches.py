"""Counting on a log of SNRs, which tells no more than its rows do, however often it is replayed.

Lanes that replay one log are not independent. So the log is cut into ten *stretches* of rows, and
each block is also counted for the stretch that it lies in. The spread between the stretches tells
how much another log like this one would change the figure. That is the method of batch means.
"""

from copy import copy

import numpy as np

from harq_gym._runtime import Array
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.logs import Log, Totals
from harq_gym.link.channel import Recorded
from harq_gym.link.mean_snr import Trace
from harq_gym.link.parameters import Link
from harq_gym.mdp.means import mean_of
from harq_gym.mdp.outage_interval import blocks_in_a_fade, outage_interval

_STRETCHES = 10
# After so many passes, the noise of the count is under a tenth of the error from the rows.
_MOST_PASSES = 100
_FEWEST_BLOCKS = 64_000  # an episode on each of 64 lanes, which a short log gets too


def trace_of(link: Link) -> Trace | None:
    """Return the log that the link's blocks or its mean SNR follow, if it has two rows or more."""
    channel = link.parts.channel
    trace = channel.trace if isinstance(channel, Recorded) else link.parts.mean
    return trace if isinstance(trace, Trace) and trace.rows > 1 else None


def worth_counting(link: Link, blocks: int) -> int:
    """Return `blocks`, or fewer if so many would only replay a log that has no fading on top."""
    trace = trace_of(link)
    if trace is None or link.fading != "none":
        return blocks
    return min(blocks, max(_MOST_PASSES * trace.blocks, _FEWEST_BLOCKS))


def starting_at(adapter: PolicyAdapter, places: Array) -> PolicyAdapter:
    """Return `adapter` for one rollout, whose lanes begin the link's `Recorded` log at `places`."""
    link = adapter.task.link
    assert isinstance(link.parts.channel, Recorded)
    placed = copy(adapter)
    placed.task = adapter.task.on(link.with_parts(channel=link.parts.channel.dealing(places)))
    placed.stack = adapter.stack.on(placed.task)
    return placed


class Stretches:
    """The `totals` of each stretch of a log."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self._count = min(_STRETCHES, trace.rows)
        self._totals = Totals.zeros(self._count)

    def add(self, log: Log, places: Array) -> None:
        """Count the blocks of a rollout. `places` tell where each lane was before its first one."""
        by_lane = np.argsort(log.lane, kind="stable")
        lanes = log.lane[by_lane]
        earlier_on_its_lane = np.arange(len(lanes)) - np.searchsorted(lanes, lanes)
        rows = np.empty_like(lanes)
        rows[by_lane] = self.trace.row_at(places[lanes] + earlier_on_its_lane)
        by_stretch = log._replace(lane=rows * self._count // self.trace.rows)
        self._totals = self._totals.plus(by_stretch.totals(self._count))

    @property
    def totals(self) -> Totals:
        """Those of the stretches that the count reached."""
        return Totals(*np.compress(self._totals.blocks > 0, self._totals, axis=1))

    def half_width(self, loss_penalty: float = 0.0) -> float:
        """Return half the width of the 95% interval of the mean reward on logs like this one."""
        totals = self.totals
        if len(totals.blocks) < 2:
            return 0.0
        return mean_of(totals.bits - loss_penalty * totals.lost, totals.blocks).half_width

    def outage_interval(self, link: Link) -> tuple[float, float]:
        """Return that of the outage. A row counts as one block, however many blocks met it."""
        trace = self.trace
        totals = self.totals
        blocks_per_row = max(totals.blocks.sum() / trace.rows, trace.hold)
        lost = totals.lost / blocks_per_row
        finished = lost + totals.delivered / blocks_per_row
        burst = blocks_in_a_fade(link, trace.blocks // len(lost)) / trace.hold
        return outage_interval(lost, finished, max(burst, 1))
