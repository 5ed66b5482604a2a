"""What a transmission's BLER is taken to depend on, at a fixed rate and with an MCS table.

A threshold on the AMI will not do. The same AMI is worth less from a long, weak transmission than
from a short, strong one, and less in a later round. So a transmission is described by

    the rounds used, the AMI before, the AMI after, the gain, and its size.

At a fixed rate, AMIs are over R and the size is the share of the block. With an MCS table, all
indices share one model. AMIs are then scaled so that each index's own BLER curve passes 50% at
`THRESHOLD`, the size is in coded bits per information bit, and the index enters only through its
bits per symbol and its code rate. Where transport blocks are sized for parts of a slot, their
lengths differ so much that the length is a feature too.
"""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.modulation import input_with
from harq_gym.link.parameters import Link
from harq_gym.phy import Coded
from harq_gym.phy.bler_curves import bler_curves

ROUNDS, BEFORE, AFTER, GAIN, SIZE, MODULATION, CODE_RATE, LENGTH = range(8)
THRESHOLD = 1.08  # of the AMI after, in the first guess
LAST_ROUND = 4  # later ones are taken to be like it
Pairs = tuple[tuple[int, int], ...]


class Layout(NamedTuple):
    """The knots along each feature, and the pairs of features that have a table."""

    knots: tuple[tuple[float, ...], ...]
    for_first: Pairs  # transmissions
    for_later: Pairs


_KNOTS = (
    tuple(range(1, LAST_ROUND + 1)),
    (0, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1.05, 1.15, 1.3, 1.5),
    (0, 0.6, 0.85, 0.95, 1, 1.05, 1.1, 1.15, 1.2, 1.3, 1.45, 1.7, 2.2),
    (0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.1, 2.2),
)
_LATER = (BEFORE, AFTER), (SIZE, AFTER), (BEFORE, SIZE), (SIZE, GAIN), (BEFORE, GAIN)
FIXED_RATE = Layout(
    (*_KNOTS, (0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1)),
    ((SIZE, AFTER),),
    (*_LATER, (ROUNDS, AFTER), (ROUNDS, BEFORE), (ROUNDS, SIZE)),
)
_BY_INDEX = (MODULATION, SIZE), (CODE_RATE, SIZE), (MODULATION, CODE_RATE), (CODE_RATE, AFTER)
MCS = Layout(
    (
        *_KNOTS,
        (0, 0.1, 0.25, 0.5, 0.75, 1, 1.07, 1.15, 1.3, 1.6, 2, 3, 5, 9),
        (2, 4, 6, 8),
        (0.1, 0.25, 0.4, 0.55, 0.66, 0.72, 0.8, 0.88, 0.96),
    ),
    ((SIZE, AFTER), *_BY_INDEX),
    (*_LATER, *_BY_INDEX, (CODE_RATE, BEFORE), (MODULATION, BEFORE)),
)
_BY_LENGTH = (LENGTH, AFTER), (LENGTH, SIZE)
MCS_IN_A_SLOT = Layout(
    (*MCS.knots, (6, 10, 15, 22, 32, 48, 92)),  # the root of the information bits
    MCS.for_first + _BY_LENGTH,
    MCS.for_later + _BY_LENGTH,
)


def features_of(rounds: Array, before: Array, gain: Array, size: Array, *more: Array) -> Array:
    """One row for each transmission, broadcasting."""
    return np.stack(np.broadcast_arrays(rounds, before, before + gain, gain, size, *more), axis=-1)


class Features:
    """Those of one coded link. A packet is known by the index of its transport format."""

    def __init__(self, link: Link) -> None:
        coded = link.parts.decoder
        assert isinstance(coded, Coded)
        self.information_bits = np.array([each.information_bits for each in coded.formats])
        self._bits = np.array([each.bits_per_symbol for each in coded.formats])
        self._allocation = link.allocation
        self._own_shares = link.allocation.own_shares if link.allocation else np.ones(1)
        coded_bits = coded.blocklength * self._own_shares * self._bits
        self._code_rates = self.information_bits / coded_bits
        self.codes = coded.codes
        self.layout = FIXED_RATE
        self._units = np.array([link.rate])
        if link.mcs_table:
            medians = self.carried(np.arange(len(self._bits)), bler_curves(coded).snrs_for(0.5))
            least = self._code_rates * self._bits
            self.layout = MCS_IN_A_SLOT if link.ofdm_symbols else MCS
            self._units = self._own_shares * np.maximum(medians / THRESHOLD, least)

    def carried(self, index: Array, snr: Array) -> Array:
        """By a whole block, in each packet's own modulation."""
        bits, snr = np.broadcast_arrays(self._bits[index], snr)
        carried = np.empty(snr.shape)
        for each in np.unique(self._bits).tolist():
            carried[bits == each] = input_with(each).carries(snr[bits == each])
        return carried

    def steepness(self, features: Array) -> Array | float:
        """Of the log odds against the AMI after: about the root of the information bits."""
        if self.layout is FIXED_RATE:
            return self.information_bits[0] ** 0.5
        return features[:, LENGTH]

    def data_share(self, share: Array) -> Array:
        """The part of a whole block that a packet with this share gets: less, in a shared slot."""
        return self._allocation.data_share(share) if self._allocation else share

    def of(self, rounds: Array, index: Array, ami: Array, share: Array, carried: Array) -> Array:
        share = self.data_share(share)
        amis = rounds, ami / self._units[index], share * carried / self._units[index]
        if self.layout is FIXED_RATE:
            return features_of(*amis, share)
        code_rate = self._code_rates[index]
        size = share / self._own_shares[index] / code_rate
        length = np.sqrt(self.information_bits[index])
        return features_of(*amis, size, self._bits[index], code_rate, length)
