"""The paper's link: a block is shared between a failed packet, the head, and the next one.

The rules are those of `MultiPacketHARQ-v0` with `actions="scores"`, and so are the spaces.
"""

from math import log2
from typing import Any

from scipy import stats

from harq_gym import Continuous, Counted, Problem
from harq_gym._runtime import checks

ONE_PACKET, DROP, JOINT = range(3)


class PaperLink(Problem):
    """The reward is the bits delivered per channel use, and the cost the packets lost.

    Args:
        snr_db: The mean SNR of the Rayleigh fading.
        rate: R, the bits per channel use of a packet.
        max_rounds: K, the most blocks in which a packet is sent.
        joint: How a block is shared: by time sharing ("ts") or by superposition ("sc").
    """

    def __init__(
        self, snr_db: float = 16, rate: float = 4, max_rounds: int = 4, joint: str = "ts"
    ) -> None:
        mean_snr = 10 ** (checks.real("snr_db", snr_db, -40, 70) / 10)
        self.rate = checks.real("rate", rate, 0.01, 16)
        self.max_rounds = checks.integer("max_rounds", max_rounds, 1, 8)
        self.superposes = checks.choice("joint", joint, ("ts", "sc")) == "sc"
        self.state = {
            "rounds_head": Counted(0, max_rounds),
            "rounds_next": Counted(0, max_rounds),
            "ami_head": Continuous(0, rate),
            "ami_next": Continuous(0, rate),
        }
        self.actions = {"mode": Counted(ONE_PACKET, JOINT), "p": Continuous(0, 1)}
        self.noise = {"snr": stats.expon(scale=mean_snr)}

    def step(self, state: Any, action: Any, noise: Any) -> tuple[float, float]:
        mode = action.mode if state.rounds_head > 0 else ONE_PACKET
        p = action.p  # the head's share of the block
        if mode != JOINT:
            p = 1.0 if mode == ONE_PACKET else 0.0

        # Both packets gain accumulated mutual information (AMI).
        snr = noise.snr
        if mode == JOINT and self.superposes:
            state.ami_head += log2(1 + p * snr / (1 + (1 - p) * snr))
            # A head that decodes is subtracted from the signal. Otherwise it interferes.
            interference = 0.0 if state.ami_head > self.rate else p * snr
            state.ami_next += log2(1 + (1 - p) * snr / (1 + interference))
        else:
            capacity = log2(1 + snr)
            state.ami_head += p * capacity
            state.ami_next += (1 - p) * capacity
        state.rounds_head += 1
        if mode != ONE_PACKET:
            state.rounds_next += 1

        # Packets that have decoded or are lost leave, and next moves up.
        ack_head = state.ami_head > self.rate
        ack_next = state.ami_next > self.rate
        lost = not ack_head and (mode == DROP or state.rounds_head == self.max_rounds)
        if ack_next:
            state.rounds_next = 0
            state.ami_next = 0.0
        if ack_head or lost:
            state.rounds_head = state.rounds_next
            state.ami_head = state.ami_next
            state.rounds_next = 0
            state.ami_next = 0.0
        return self.rate * (ack_head + ack_next), lost
