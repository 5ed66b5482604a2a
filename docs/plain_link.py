"""The whole link in plain Python, one packet at a time. Read this before the fast code.

It covers a fixed and a chosen rate, all four modes, both kinds of feedback and several HARQ
processes. It draws nothing: the caller gives it each block's SNR. SNRs are linear power ratios.
Rates and accumulated mutual information (AMI) are in bits per symbol.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field


def capacity(snr: float) -> float:
    """Return the mutual information that a whole block carries at this SNR."""
    return math.log2(1 + snr)


@dataclass
class Packet:
    rate: float
    rounds: int = 0  # the blocks that it has been sent in
    ami: float = 0.0  # what the receiver has gathered of it

    @property
    def decodes(self) -> bool:
        return self.ami > self.rate


@dataclass
class Process:
    """One HARQ process. Of its pending packets the first is the head, and the second is next."""

    pending: list[Packet] = field(default_factory=list)
    ack_head: bool = False  # in its last block
    ack_next: bool = False


@dataclass
class Outcome:
    reward: float
    ack_head: bool
    ack_next: bool
    lost: int


class PlainLink:
    """At a fixed rate, `rates` holds that one rate."""

    def __init__(
        self, rates: Sequence[float], max_rounds: int, loss_penalty: float = 0, processes: int = 1
    ) -> None:
        self.highest_rate = max(rates)
        self.max_rounds = max_rounds
        self.loss_penalty = loss_penalty
        self.processes = [Process() for _ in range(processes)]
        self.block = 0  # the number of the coming block

    @property
    def process(self) -> Process:
        """The process whose turn it is."""
        return self.processes[self.block % len(self.processes)]

    def step(self, mode: str, p: float, rate: float, snr: float) -> Outcome:
        """Send one block.

        Args:
            mode: "1p" sends the head alone. "drop" gives the head up, and sends next alone. "ts"
                shares the block's time between the two, and "sc" shares its power.
            p: The head's share, in "ts" and "sc".
            rate: For the packet that this block sends for the first time, if there is one.
            snr: The block's. The transmitter does not know it when it decides.
        """
        process = self.process
        if not process.pending:
            mode = "1p"  # there is nothing to share the block with

        # New packets fill the empty places. One that is not sent is forgotten again below.
        head, next_ = [*process.pending, Packet(rate), Packet(rate)][:2]

        if mode == "1p":
            head.ami += capacity(snr)
        elif mode == "drop":
            next_.ami += capacity(snr)
        elif mode == "ts":
            head.ami += p * capacity(snr)
            next_.ami += (1 - p) * capacity(snr)
        else:
            # The head is decoded first, with next as noise. If that works, the receiver subtracts
            # the head from the signal: successive interference cancellation.
            head.ami += capacity(p * snr / (1 + (1 - p) * snr))
            interference = 0 if head.decodes else p * snr
            next_.ami += capacity((1 - p) * snr / (1 + interference))

        head.rounds += 1
        if mode != "1p":
            next_.rounds += 1
        is_last_chance = mode == "drop" or head.rounds == self.max_rounds
        lost = is_last_chance and not head.decodes

        process.pending = []
        if not head.decodes and not lost:
            process.pending.append(head)
        if next_.rounds and not next_.decodes:
            process.pending.append(next_)  # if the head has left, it is now the head
        process.ack_head = head.decodes
        process.ack_next = next_.decodes
        self.block += 1

        delivered = sum(packet.rate for packet in (head, next_) if packet.decodes)
        return Outcome(delivered - self.loss_penalty * lost, head.decodes, next_.decodes, int(lost))

    def observation(self, report: float | None = None) -> dict[str, float]:
        """Return all that any environment shows, by the names in `observation_names`.

        With multi-bit feedback the transmitter sees the AMIs, and with one-bit feedback the ACKs.
        Only the rate environments show the rates and the report.
        """
        process = self.process
        seen = {"ack_head": float(process.ack_head), "ack_next": float(process.ack_next)}
        for place, role in enumerate(["head", "next"]):
            packet = process.pending[place] if place < len(process.pending) else None
            seen[f"rounds_{role}"] = packet.rounds / self.max_rounds if packet else 0
            seen[f"ami_{role}"] = packet.ami / packet.rate if packet else 0
            seen[f"rate_{role}"] = packet.rate / self.highest_rate if packet else 0
        if report is not None:
            seen["report"] = (10 * math.log10(report) + 40) / 110
        return seen


def report_before(
    block: int,
    snrs: Sequence[float],
    delay: int = 1,
    period: int = 1,
    bias_db: float = 0,
    cqi_efficiencies: Sequence[float] = (),
) -> float:
    """Return the report that the transmitter holds before a block, on a channel with memory.

    Where blocks are independent, the report is instead a random SNR that is correlated with the
    block's own.
    """
    measured_block = (block - delay) // period * period
    report = snrs[measured_block] * 10 ** (bias_db / 10)
    if not cqi_efficiencies:
        return report
    # A channel quality indicator (CQI) names the highest efficiency that the channel can carry.
    carried = [each for each in cqi_efficiencies if each <= capacity(report)]
    return 2 ** max(carried) - 1 if carried else 1e-4
