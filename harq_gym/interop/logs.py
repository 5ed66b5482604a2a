"""What a rollout records: a `Log` of every block, or only each lane's `Totals`."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.lanes import Hidden
from harq_gym.envs.task import Task
from harq_gym.interop.steps.batches import stacked, take
from harq_gym.link.action import NO_RATE, Action
from harq_gym.link.block import delivered_bits
from harq_gym.link.modes import JOINT_MODES, ONE_PACKET, SUPERPOSITION
from harq_gym.link.records import Counts

LOGGED_AT_ONCE = 2**19  # blocks, whose `Log` takes about 100 MB


class Totals(NamedTuple):
    """Sums over blocks. The last axis of each field runs over the lanes.

    In the *aged* sums, each packet's part is multiplied by its age: the blocks since its first
    transmission. They tell how much is in flight at any time.
    """

    bits: Array  # delivered, per symbol
    delivered: Array  # packets
    lost: Array  # packets
    first_nacks: Array  # first transmissions that failed. Only link adaptation counts them.
    delays: Array  # of the delivered packets, in blocks
    capacity: Array  # log2(1 + snr), which tells how lucky the lane was
    aged_bits: Array
    aged_lost: Array
    aged_delays: Array
    aged_capacity: Array  # each packet has the part of the capacity that its share takes
    blocks: Array

    @classmethod
    def zeros(cls, lanes: int) -> "Totals":
        return cls(*np.zeros((len(cls._fields), lanes)))

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*np.add(self, other))

    def per_block(self) -> "Totals":
        return Totals(*(field / self.blocks for field in self))

    def with_packets_in_flight(self, episode: int) -> "Totals":
        """Return what these blocks would bring if the end of an episode cut off no packet.

        What happens to a packet at the age a is cut off if the packet began in the last a blocks of
        the episode. So each such event that was seen stands for a / (episode - a) more that were
        not. That adds the bits and the losses of the packets in flight, and also the capacity that
        they would still use. The sums are then scaled back to the capacity that the blocks had.
        """
        aged_delivered = self.delays - self.delivered  # a delay is the age plus 1
        # The a of the denominator is small beside the episode, so its mean can stand for it.
        squared_ages = np.sum(self.aged_delays - aged_delivered)
        weight = 1 / (episode - squared_ages / max(aged_delivered.sum(), 1))
        longer_by = 1 + weight * self.aged_capacity / np.maximum(self.capacity, 1e-300)
        return self._replace(
            bits=(self.bits + weight * self.aged_bits) / longer_by,
            delivered=(self.delivered + weight * aged_delivered) / longer_by,
            lost=(self.lost + weight * self.aged_lost) / longer_by,
            first_nacks=self.first_nacks / longer_by,
            delays=(self.delays + weight * self.aged_delays) / longer_by,
        )


#: The fields of `Totals` that a step does not tell by itself.
_FOLLOWED = Totals._fields[len(Counts._fields) : -1]


class PacketFollower:
    """Follows the packets of some lanes from a reset, to add to `info` what a step leaves out.

    It uses only arithmetic, which is fast both on arrays and on a single environment's numbers.
    """

    def __init__(self, task: Task, lanes: int) -> None:
        self._rate = task.link.rate
        self._may_superpose = SUPERPOSITION in JOINT_MODES[task.link.joint]
        # For each HARQ process in turn, the ages that its head and next have at its coming block.
        zero = np.zeros(lanes) if lanes > 1 else 0
        self._ages: deque[Any] = deque([(zero, zero)] * task.link.harq_processes)

    def statistics(self, info: dict[str, Any]) -> dict[str, Array]:
        """Take in a block, and return its part of the `Totals` that the step does not tell."""
        age_of_head, age_of_next = self._ages[0]
        self._age(info)
        late_head = age_of_head * info["ack_head"]
        late_next = age_of_next * info["ack_next"]
        R1 = info.get("rate_head", self._rate)
        R2 = info.get("rate_next", self._rate)
        capacity = np.log2(1 + info["snr"])
        for_next = self._capacity_of_next(info, capacity)
        figures = {
            "first_nacks": _is_first_nack(info),
            "delays": late_head + late_next + info["ack_head"] + info["ack_next"],
            "capacity": capacity,
            "aged_bits": late_head * R1 + late_next * R2,
            "aged_lost": age_of_head * info["lost"],
            "aged_delays": late_head * (age_of_head + 1) + late_next * (age_of_next + 1),
            "aged_capacity": age_of_head * (capacity - for_next) + age_of_next * for_next,
        }
        return {name: np.asarray(figure) for name, figure in figures.items()}

    def _age(self, info: dict[str, Any]) -> None:
        """Note the ages that this process's packets will have at its next turn."""
        turn = len(self._ages)
        head, next_ = self._ages.popleft()
        has_next = (next_ > 0) | (info["mode"] != ONE_PACKET)
        head = head + turn
        next_ = (next_ + turn) * has_next * (1 - info["ack_next"])
        head_stays = (1 - info["ack_head"]) * (1 - info["lost"])
        self._ages.append((head * head_stays + next_ * (1 - head_stays), next_ * head_stays))

    def _capacity_of_next(self, info: dict[str, Any], capacity: Any) -> Any:
        """Return the part of the block's capacity that the head leaves to the next packet."""
        left = 1 - info["p"]
        if not self._may_superpose:
            return left * capacity
        superposed = np.log2(1 + left * info["snr"])
        return np.where(info["mode"] == SUPERPOSITION, superposed, left * capacity)


def _is_first_nack(info: dict[str, Any]) -> Any:
    # A new packet is the head in 1P, and otherwise next.
    is_head = info["mode"] == ONE_PACKET
    new_acked = is_head * info["ack_head"] + (1 - is_head) * info["ack_next"]
    return (info.get("rate_index", NO_RATE) != NO_RATE) * (1 - new_acked)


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
    followed: dict[str, Array]  # a `PacketFollower`'s figures

    @classmethod
    def of(cls, lane: Array, hidden: Hidden, info: dict[str, Any]) -> "Log":
        """Return the log of the blocks in `info`, which may hold a `PacketFollower`'s figures."""
        ack_head = 1.0 * info["ack_head"]
        ack_next = 1.0 * info["ack_next"]
        R1 = info.get("rate_head", hidden.state.R1)
        R2 = info.get("rate_next", hidden.state.R2)
        bits = delivered_bits(R1, R2, ack_head, ack_next)
        return cls(
            lane=lane,
            hidden=hidden,
            action=Action.of(info),
            snr=info["snr"],
            counts=Counts(bits, ack_head + ack_next, info["lost"]),
            followed={name: info[name] for name in _FOLLOWED if name in info},
        )

    @classmethod
    def joined(cls, logs: Sequence["Log"]) -> "Log":
        return stacked(logs, np.concatenate)

    def take(self, rows: Any) -> "Log":
        return take(self, rows)

    def totals(self, lanes: int) -> Totals:
        by_block = self.counts._asdict() | self.followed | {"blocks": np.ones(len(self.lane))}
        sums = {name: np.bincount(self.lane, figure, lanes) for name, figure in by_block.items()}
        return Totals.zeros(lanes)._replace(**sums)
