"""The decoder part of a coded link, at a fixed rate or with an MCS table, and its limits."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.link.allocation import Allocation
from harq_gym.link.arguments import BITS_PER_SYMBOL
from harq_gym.link.mcs import MOST_INFORMATION_BITS, TransportFormat
from harq_gym.link.parameters import Link
from harq_gym.phy.code import KNOWN_SIONNA, Code, build_code
from harq_gym.phy.peeling import erased_payload_bits

if TYPE_CHECKING:
    from harq_gym.phy.receiver import BitReceiver

CODE_RATE_LIMITS = (0.2, 0.95)  # of a first transmission
MIN_PAYLOAD_BITS = 40
_AMI_LIMIT = 1.5  # of R; few packets are still pending there


class MissingExtra(InputError, ImportError):
    """The `phy` extra is not installed, or its tables are not where they were."""


class Coded(ABC):
    """Each packet is one code block of TS 38.212, in one of the `formats`."""

    blocklength: int
    redundancy: str | None = None

    is_solvable = False

    @property
    def allocation(self) -> Allocation | None:
        return None

    @property
    @abstractmethod
    def formats(self) -> tuple[TransportFormat, ...]: ...

    @property
    @abstractmethod
    def ami_limit(self) -> float: ...

    @property
    def codes(self) -> list[Code]:
        files = base_graph_files()
        return [
            build_code(each.information_bits, each.base_graph, files[each.base_graph])
            for each in self.formats
        ]

    def erased_bits(self) -> list[int]:
        """By format, those that a noiseless first transmission leaves unknown."""
        sent = [self.blocklength * each.bits_per_symbol for each in self.formats]
        return list(map(erased_payload_bits, self.codes, sent))

    def survival(self, rounds: int, ami: Array) -> Array:
        raise InputError("code='ldpc' has no exact model: use solve, evaluate or simulate")

    def receiver(self, rngs: Sequence[np.random.Generator], lanes: int) -> "BitReceiver":
        from harq_gym.phy.receiver import BitReceiver, Format

        form = Format(self.blocklength, self.redundancy == "nr", self.ami_limit)
        return BitReceiver(self.formats, self.codes, form, rngs, lanes, self.allocation)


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
    def formats(self) -> tuple[TransportFormat, ...]:
        return self.allocation.formats

    @property
    def ami_limit(self) -> float:
        return _AMI_LIMIT * max(each.payload for each in self.formats) / self.blocklength

    @property
    def caveat(self) -> str | None:
        whole_blocks = McsLdpc(self.table, self.blocklength)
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


def base_graph_files() -> dict[int, Path]:
    """Sionna's tables of the standard. They are read as files: `sionna.phy` would load torch."""
    try:
        from sionna import __path__ as roots
    except ImportError:
        raise MissingExtra(
            "code='ldpc' takes the 5G base graphs from Sionna: pip install 'harq-gym[phy]'"
        ) from None
    files = {}
    for graph in (1, 2):
        name = f"phy/fec/ldpc/codes/5G_bg{graph}.csv"
        if not (found := [path for root in roots if (path := Path(root, name)).is_file()]):
            raise MissingExtra(
                f"the Sionna in {', '.join(roots)} has no {name}, the 5G base graph that "
                f"code='ldpc' reads: use {KNOWN_SIONNA}, which keeps it there"
            )
        files[graph] = found[0]
    return files
