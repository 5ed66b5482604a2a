"""`Ldpc`: the decoder part of a coded link, and the limits of such a link."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.phy.code import KNOWN_SIONNA, Code, build_code
from harq_gym.phy.peeling import erased_payload_bits

if TYPE_CHECKING:
    from harq_gym.phy.receiver import BitReceiver

CODE_RATE_LIMITS = (0.2, 0.95)  # of a first transmission
MIN_PAYLOAD_BITS = 40
MAX_PAYLOAD_BITS = {1: 8448, 2: 3840}  # in one code block of each base graph
_AMI_LIMIT = 1.5  # of R; few packets are still pending there


class MissingExtra(InputError, ImportError):
    """The `phy` extra is not installed, or its tables are not where they were."""


@dataclass(frozen=True)
class Ldpc:
    """Each packet is one code block of TS 38.212, of `rate` x `blocklength` bits, rounded up."""

    rate: float
    blocklength: int
    bits_per_symbol: int

    is_solvable = False

    def __post_init__(self) -> None:
        low, high = (limit * self.bits_per_symbol for limit in CODE_RATE_LIMITS)
        if not low - 1e-9 <= self.rate <= high + 1e-9:
            raise InputError(
                f"rate must be from {low:g} to {high:g} with code='ldpc' and a modulation of "
                f"{self.bits_per_symbol} bits a symbol (code rates of {CODE_RATE_LIMITS[0]} to "
                f"{CODE_RATE_LIMITS[1]}), got {self.rate:g}"
            )
        most = MAX_PAYLOAD_BITS[2 if self.rate <= self.bits_per_symbol / 4 else 1]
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
    def base_graph(self) -> int:
        """The base graph selection of TS 38.212 (7.2.2)."""
        bits, code_rate = self.payload, self.rate / self.bits_per_symbol
        return 2 if bits <= 292 or (bits <= 3824 and code_rate <= 0.67) or code_rate <= 0.25 else 1

    @property
    def ami_limit(self) -> float:
        return _AMI_LIMIT * self.rate

    @property
    def code(self) -> Code:
        return build_code(self.payload, self.base_graph, base_graph_files()[self.base_graph])

    @property
    def caveat(self) -> str | None:
        sent = self.blocklength * self.bits_per_symbol
        if not (erased := erased_payload_bits(self.code, sent)):
            return None
        return (
            f"code='ldpc' with rate={self.rate:g} and blocklength={self.blocklength} cannot decode "
            f"in one round at any SNR: {sent} coded bits leave {erased} of the {self.payload} "
            "payload bits unknown, so nearly every packet needs a retransmission. Lower the rate, "
            "or use a longer block"
        )

    def survival(self, rounds: int, ami: Array) -> Array:
        raise InputError("code='ldpc' has no exact model: use solve, evaluate or simulate")

    def receiver(self, rngs: Sequence[np.random.Generator], lanes: int) -> "BitReceiver":
        from harq_gym.phy.receiver import BitReceiver, Format

        form = Format(self.blocklength, self.bits_per_symbol, self.ami_limit)
        return BitReceiver(self.code, form, rngs, lanes)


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
