"""Decoders: when a packet gets through."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from harq_gym._types import Array
from harq_gym.link.records import Block, State


class Receiver(Protocol):
    """What a decoder hides of the pending packets, on each lane."""

    def judge(
        self,
        state: State,
        block: Block,
        thresholds: tuple[Array, Array],
        promoted: Array,
        sending: Array,
    ) -> None:
        """Before a block is sent, set the `thresholds` of head and next, in place.

        A packet then decodes if its AMI ends above its threshold, even one that gained nothing.

        Args:
            state: Before the block. A packet with k = 0 is a new one.
            block: Its `snr`, `mode` and `p`. The share may be rounded, in place.
            promoted: The lanes whose next packet became the head after their last block.
            sending: The lanes whose block counts. The others must use up no random numbers.
        """


class Decoder(Protocol):
    @property
    def is_solvable(self) -> bool:
        """False if the solver cannot state it, so that its scores can only be counted."""

    @property
    def ami_limit(self) -> float:
        """The top of the AMI axis, in the observation and on the solver's grid."""

    def receiver(self, rngs: Sequence[np.random.Generator], lanes: int) -> Receiver | None:
        """Simulator: None if every threshold is R. `rngs` hold one for all lanes, or one each."""


@dataclass(frozen=True)
class Sharp:
    """The paper's decoder, which succeeds the moment the AMI passes R."""

    rate: float

    is_solvable = True

    @property
    def ami_limit(self) -> float:
        return self.rate

    def receiver(self, rngs: Sequence[np.random.Generator], lanes: int) -> None:
        return None
