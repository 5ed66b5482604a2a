"""How the symbols of a block go to two transport blocks, and what size the new one has.

By default the head may take any whole number of QAM symbols, and a new transport block has the
size that its MCS index gives a whole block. With `ofdm_symbols` the block is a slot of 5G NR. The
head then takes whole OFDM symbols, and the new transport block is sized for the rest of the slot.

Each transport block of a slot brings its own demodulation reference signal (DM-RS; TS 38.211,
7.4.1.1). `ofdm_symbols` counts the data symbols beside one DM-RS, so a shared slot has one less.
The share p is the head's part of those that remain, and the other packet gets 1 - p of them.

A packet is known by the index of its *format*. For one that is sized for the whole block, that is
its MCS index. Each OFDM symbol that it is shorter than the slot adds the length of the MCS table.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.mcs import TransportFormat, transport_formats

#: A receiver need not decode a first transmission of a higher code rate (TS 38.214, 5.1.3).
HIGHEST_CODE_RATE = 0.95


@dataclass(frozen=True)
class Allocation:
    table: int
    blocklength: int  # QAM symbols
    ofdm_symbols: int | None = None

    @property
    def mcs_count(self) -> int:
        return len(transport_formats(self.table, self.blocklength))

    @property
    def sized_for(self) -> range:
        """The numbers of QAM symbols that a transport block can be sized for, most first."""
        return range(self.blocklength, 0, -self.blocklength // (self.ofdm_symbols or 1))

    @cached_property
    def formats(self) -> tuple[TransportFormat, ...]:
        return sum((transport_formats(self.table, symbols) for symbols in self.sized_for), ())

    @cached_property
    def rates(self) -> Array:
        """Of each format: its payload over the symbols of a whole block."""
        return np.array([each.payload / self.blocklength for each in self.formats])

    @cached_property
    def own_shares(self) -> Array:
        """Of each format: the `data_share` that it is sized for."""
        return np.repeat(self.sized_for, self.mcs_count) / self.blocklength

    @cached_property
    def least_shares(self) -> Array:
        """Of each format: the `data_share` below which its code rate passes `HIGHEST_CODE_RATE`."""
        symbols = [each.information_bits / each.bits_per_symbol for each in self.formats]
        return np.array(symbols) / HIGHEST_CODE_RATE / self.blocklength

    @property
    def reference_symbols(self) -> int:
        """The QAM symbols that a shared block gives up for the second packet's DM-RS."""
        return self.blocklength // self.ofdm_symbols if self.ofdm_symbols else 0

    def data_share(self, share: Array) -> Array:
        """The part of a whole block's symbols that a packet with this share, p or 1 - p, gets."""
        left_if_shared = 1 - self.reference_symbols / self.blocklength
        return np.where(share < 1, share * left_if_shared, share)

    def rounded(self, p: Array) -> Array:
        """The head's share as it is sent. In a slot, each packet gets an OFDM symbol at least.

        A slot of two symbols has no room for that, and goes whole to the head.
        """
        if self.ofdm_symbols is None:
            return np.rint(p * self.blocklength) / self.blocklength
        to_share = self.ofdm_symbols - 1
        symbols = np.clip(np.rint(p * to_share), 1, max(to_share - 1, 1))
        return np.where((p > 0) & (p < 1), symbols / to_share, p)

    def format_index(self, mcs_index: Array, p: Array) -> Array:
        """Of a new packet, where the head has the `rounded` share p. In 1P it is the head."""
        if self.ofdm_symbols is None:
            return mcs_index
        own_symbols = np.rint(self.data_share(1 - p) * self.ofdm_symbols).astype(np.int64)
        symbols_short = (self.ofdm_symbols - own_symbols) % self.ofdm_symbols
        return mcs_index + self.mcs_count * symbols_short
