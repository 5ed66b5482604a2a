"""The decoder part of a coded link, at a fixed rate or with an MCS table, and its limits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.link.allocation import Allocation
from harq_gym.link.arguments import BITS_PER_SYMBOL
from harq_gym.link.mcs import MOST_INFORMATION_BITS, TransportFormat
from harq_gym.link.parameters import Link
from harq_gym.phy.code import Code
from harq_gym.phy.coded import Coded, base_graph_files

CODE_RATE_LIMITS = (0.2, 0.95)  # of a first transmission
MIN_PAYLOAD_BITS = 40
_AMI_LIMIT = 1.5  # of R; few packets are still pending there
_EFFICIENCY_ROUNDING = 1e-4  # the standard's tables have four decimals
_SNR_STEP_DB = 0.01


@dataclass(frozen=True)
class Ldpc(Coded):
    """At a fixed rate: `rate` x `blocklength` bits, rounded up, with no CRC."""

    rate: float
    blocklength: int
    bits_per_symbol: int
    redundancy: str | None = None

    def __post_init__(self) -> None:
        low, high = (limit * self.bits_per_symbol for limit in CODE_RATE_LIMITS)
        if not low - 1e-9 <= self.rate <= high + 1e-9:
            raise InputError(
                f"rate must be from {low:g} to {high:g} with code='ldpc' and a modulation of "
                f"{self.bits_per_symbol} bits a symbol (code rates of {CODE_RATE_LIMITS[0]} to "
                f"{CODE_RATE_LIMITS[1]}), got {self.rate:g}"
            )
        most = MOST_INFORMATION_BITS[2 if self.rate <= self.bits_per_symbol / 4 else 1]
        if not MIN_PAYLOAD_BITS <= self.payload <= most:
            shortest = math.floor((MIN_PAYLOAD_BITS - 1 + 1e-6) / self.rate) + 1
            raise InputError(
                f"blocklength must be from {shortest} to {int((most + 1e-6) / self.rate)} at "
                f"rate={self.rate:g}, for packets of {MIN_PAYLOAD_BITS} to {most} bits; got "
                f"{self.blocklength}"
            )
        base_graph_files()  # or say at once what to install

    @property
    def payload(self) -> int:
        return math.ceil(self.rate * self.blocklength - 1e-6)

    @property
    def formats(self) -> tuple[TransportFormat, ...]:
        bits = self.bits_per_symbol
        return (TransportFormat(self.payload, 0, bits, self.rate / bits),)

    @property
    def ami_limit(self) -> float:
        return _AMI_LIMIT * self.rate

    @property
    def code(self) -> Code:
        return self.codes[0]

    @property
    def caveat(self) -> str | None:
        sent = self.blocklength * self.bits_per_symbol
        if not (erased := self.erased_bits()[0]):
            return None
        return (
            f"code='ldpc' with rate={self.rate:g} and blocklength={self.blocklength} cannot decode "
            f"in one round at any SNR: {sent} coded bits leave {erased} of the {self.payload} "
            "payload bits unknown, so nearly every packet needs a retransmission. Lower the rate, "
            "or use a longer block"
        )


@dataclass(frozen=True)
class McsLdpc(Coded):
    """Under link adaptation: the transport block of an MCS index, with its CRC."""

    table: int
    blocklength: int
    redundancy: str | None = None
    ofdm_symbols: int | None = None

    def __post_init__(self) -> None:
        base_graph_files()

    @cached_property
    def allocation(self) -> Allocation:
        return Allocation(self.table, self.blocklength, self.ofdm_symbols)

    @property
    def plain_blocks(self) -> list[Coded]:
        """A transport block in a part of a slot is that of a shorter block."""
        return [McsLdpc(self.table, symbols) for symbols in self.allocation.sized_for]

    @property
    def formats(self) -> tuple[TransportFormat, ...]:
        return self.allocation.formats

    @property
    def ami_limit(self) -> float:
        return _AMI_LIMIT * max(each.payload for each in self.formats) / self.blocklength

    def snrs_for_efficiencies(self, efficiencies: Array, bler: float) -> Array:
        """Return the SNR from which a whole block of each efficiency fails at most so often.

        An efficiency names the lowest MCS index that reaches it. If none does, the SNR is infinite.
        """
        from harq_gym.phy.bler_curves import bler_curves  # here, as it loads numba

        whole_blocks = self.plain_blocks[0]
        offered = np.array([each.efficiency for each in whole_blocks.formats])
        reaches = offered >= efficiencies[:, None] - _EFFICIENCY_ROUNDING
        snrs = bler_curves(whole_blocks).snrs_for(bler)[reaches.argmax(axis=1)]
        # Rounded up, so that the last digits of a fit do not move a seeded trajectory.
        snrs_db = np.ceil(10 * np.log10(snrs) / _SNR_STEP_DB) * _SNR_STEP_DB
        return np.where(reaches.any(axis=1), 10 ** (snrs_db / 10), np.inf)

    @property
    def caveat(self) -> str | None:
        whole_blocks = self.plain_blocks[0]
        if not (failing := np.flatnonzero(whole_blocks.erased_bits()).tolist()):
            return None
        return (
            f"with mcs_table={self.table} and blocklength={self.blocklength}, index "
            f"{', '.join(map(str, failing))} cannot decode in one round at any SNR: a block has "
            "too few coded bits for the transport block and its CRC. A longer block has more"
        )


def coded_decoder(link: Link) -> Coded:
    assert link.blocklength is not None
    if link.mcs_table:
        return McsLdpc(link.mcs_table, link.blocklength, link.redundancy, link.ofdm_symbols)
    bits = int(BITS_PER_SYMBOL[link.modulation])
    return Ldpc(link.rate, link.blocklength, bits, link.redundancy)
