"""What a rollout records: a `Log` of every block, or only each lane's `Totals`."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.lanes import Hidden
from harq_gym.envs.task import Task
from harq_gym.interop.batches import stacked, take
from harq_gym.link.action import NO_RATE, Action
from harq_gym.link.block import delivered_bits
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.records import Counts


class Totals(NamedTuple):
    """Sums over blocks. The last axis of each field runs over the lanes.

    The three after `lost` are counted only under link adaptation, and are otherwise 0.
    """

    bits: Array  # delivered, per symbol
    delivered: Array  # packets
    lost: Array  # packets
    first_nacks: Array  # first transmissions that failed
    delays: Array  # of the delivered packets, in blocks
    capacity: Array  # log2(1 + snr), which tells how lucky the lane was
    blocks: Array

    @classmethod
    def zeros(cls, lanes: int) -> "Totals":
        return cls(*np.zeros((len(cls._fields), lanes)))

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*np.add(self, other))

    def per_block(self) -> "Totals":
        return Totals(*(field / self.blocks for field in self))


class PacketFollower:
    """Follows the packets of some lanes from a reset, to add to `info` what a step leaves out."""

    def __init__(self, task: Task, lanes: int) -> None:
        self._follows = "delay" in task.loss_figures
        # For each HARQ process in turn, the turns that its head and next have been under way.
        self._ages: deque[Any] = deque(np.zeros((task.link.harq_processes, 2, lanes), np.int64))

    def statistics(self, info: dict[str, Any]) -> dict[str, Array]:
        """Take in a block, and return its part of the `Totals` that link adaptation adds."""
        if not self._follows:
            return {}
        # A new packet is the head in 1P, and otherwise next.
        new_acked = np.where(info["mode"] == ONE_PACKET, info["ack_head"], info["ack_next"])
        return {
            "first_nacks": (info["rate_index"] != NO_RATE) & ~new_acked,
            "delays": self._delays(info),
            "capacity": np.log2(1 + info["snr"]),
        }

    def _delays(self, info: dict[str, Any]) -> Array:
        """Age the packets by a turn, and return the summed delays of those that it delivered."""
        head, next_ = self._ages.popleft()
        head = head + 1
        next_ = next_ + ((next_ > 0) | (info["mode"] != ONE_PACKET))
        turns = head * info["ack_head"] + next_ * info["ack_next"]
        packets = 1 * info["ack_head"] + info["ack_next"]

        next_ = np.where(info["ack_next"], 0, next_)
        head_leaves = info["ack_head"] | (info["lost"] > 0)
        self._ages.append((np.where(head_leaves, next_, head), np.where(head_leaves, 0, next_)))
        return delay_in_blocks(turns, packets, len(self._ages))


def delay_in_blocks(turns: Any, packets: Any, processes: int) -> Any:
    """Return the summed delay of so many `packets`, which took so many `turns` of their process.

    A packet's first turn is one block. Each later turn comes after all the other processes' blocks.
    """
    return packets + (turns - packets) * processes


class Log(NamedTuple):
    """A record of blocks. Each field has one entry for each block sent, on whichever lane."""

    lane: Array
    hidden: Hidden  # before the block
    action: Action  # as it was sent
    snr: Array
    counts: Counts
    first_nacks: Array  # these three are as in `Totals`
    delays: Array
    capacity: Array

    @classmethod
    def of(cls, lane: Array, hidden: Hidden, info: dict[str, Any]) -> "Log":
        """Return the log of the blocks in `info`, which may hold a `PacketFollower`'s figures."""
        ack_head = 1.0 * info["ack_head"]
        ack_next = 1.0 * info["ack_next"]
        R1 = info.get("rate_head", hidden.state.R1)
        R2 = info.get("rate_next", hidden.state.R2)
        bits = delivered_bits(R1, R2, ack_head, ack_next)
        nothing = np.zeros(len(lane))
        return cls(
            lane=lane,
            hidden=hidden,
            action=Action.of(info),
            snr=info["snr"],
            counts=Counts(bits, ack_head + ack_next, info["lost"]),
            first_nacks=info.get("first_nacks", nothing),
            delays=info.get("delays", nothing),
            capacity=info.get("capacity", nothing),
        )

    @classmethod
    def joined(cls, logs: Sequence["Log"]) -> "Log":
        return stacked(logs, np.concatenate)

    def take(self, rows: Any) -> "Log":
        return take(self, rows)

    def totals(self, lanes: int) -> Totals:
        one_each = np.ones(len(self.lane))
        by_block = (*self.counts, self.first_nacks, self.delays, self.capacity, one_each)
        return Totals(*(np.bincount(self.lane, figure, lanes) for figure in by_block))
