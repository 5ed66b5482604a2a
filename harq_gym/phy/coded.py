"""`Coded`: what all decoder parts of real bits share, and the files of the code's base graphs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.link.allocation import Allocation
from harq_gym.link.mcs import TransportFormat
from harq_gym.phy.code import KNOWN_SIONNA, Code, build_code
from harq_gym.phy.peeling import erased_payload_bits

if TYPE_CHECKING:
    from harq_gym.phy.receiver import BitReceiver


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
    def plain_blocks(self) -> "list[Coded]":
        """The simplest decoders whose first transmissions are this one's, in its formats' order."""
        return [self]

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

        form = Format(
            blocklength=self.blocklength,
            has_standard_versions=self.redundancy == "nr",
            ami_limit=self.ami_limit,
            reference_symbols=self.allocation.reference_symbols if self.allocation else 0,
        )
        return BitReceiver(self.formats, self.codes, form, rngs, lanes, self.allocation)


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
