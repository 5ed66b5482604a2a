"""5G NR's modulation and coding schemes (MCS), and the transport block that each one carries.

The tables are 5.1.3.1-1 and -2 of 3GPP TS 38.214, and the transport block size (TBS) follows its
section 5.1.3.2, for one layer and as many resource elements as a block has symbols.
"""

import math
from bisect import bisect_left
from functools import cache
from typing import NamedTuple

from harq_gym._runtime import InputError

# By table and bits per symbol: the target code rates, times 1024, in the order of the index.
_TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
}
_SMALL_SIZES = (
    *range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 768, 32),
    *range(768, 929, 40), 984, 1032, 1064, *range(1128, 1352, 32), *range(1352, 1929, 64),
    *range(2024, 2281, 64), *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip  # Table 5.1.3.2-1
#: The most bits, with any CRC, in one code block of each base graph (TS 38.212, 5.2.2).
MOST_INFORMATION_BITS = {1: 8448, 2: 3840}


class TransportFormat(NamedTuple):
    """How one kind of packet is coded and modulated."""

    payload: int  # the bits that it delivers
    crc: int  # bits
    bits_per_symbol: int
    code_rate: float  # the target, which chooses the base graph

    @property
    def information_bits(self) -> int:
        return self.payload + self.crc

    @property
    def efficiency(self) -> float:
        """The spectral efficiency that the standard's tables give, in bits per symbol."""
        return self.bits_per_symbol * self.code_rate

    @property
    def base_graph(self) -> int:
        """The base graph selection of TS 38.212 (7.2.2)."""
        bits = self.payload
        code_rate = self.code_rate
        return 2 if bits <= 292 or (bits <= 3824 and code_rate <= 0.67) or code_rate <= 0.25 else 1


def transport_block_size(information: float) -> int:
    """From the standard's N_info. It is right for a block that needs only one code block."""
    if information <= _SMALL_SIZES[-1]:
        step = 2 ** max(3, math.floor(math.log2(information)) - 6)
        return _SMALL_SIZES[bisect_left(_SMALL_SIZES, information // step * step)]
    step = 2 ** (math.floor(math.log2(information - 24)) - 5)
    return max(3840, step * math.floor((information - 24) / step + 0.5))


@cache
def transport_formats(table: int, blocklength: int) -> tuple[TransportFormat, ...]:
    """One for each MCS index."""
    formats = _formats(table, blocklength)
    if not _is_one_code_block(formats):
        longest = bisect_left(
            range(1, 4096), True, key=lambda n: not _is_one_code_block(_formats(table, n))
        )
        raise InputError(
            f"blocklength must be at most {longest} with mcs_table={table}, since a longer "
            f"transport block needs several code blocks; got {blocklength}"
        )
    return formats


def _formats(table: int, blocklength: int) -> tuple[TransportFormat, ...]:
    def of(bits_per_symbol: int, code_rate: float) -> TransportFormat:
        size = transport_block_size(blocklength * bits_per_symbol * code_rate)
        return TransportFormat(size, 24 if size > 3824 else 16, bits_per_symbol, code_rate)

    return tuple(of(bits, each / 1024) for bits, rates in _TABLES[table].items() for each in rates)


def _is_one_code_block(formats: tuple[TransportFormat, ...]) -> bool:
    return all(each.information_bits <= MOST_INFORMATION_BITS[each.base_graph] for each in formats)


def most_bits_per_symbol(table: int) -> int:
    return max(_TABLES[table])
