"""The inner loop of link adaptation: the highest rate that meets a target BLER in a share."""

import numpy as np
from scipy.special import ndtri

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled
from harq_gym.link.modulation import input_with
from harq_gym.link.parameters import Link
from harq_gym.phy import Coded
from harq_gym.phy.bler_curves import bler_curves

NO_RATE_FITS = -1


class InnerLoop:
    """A packet meets the target if share x capacity is at least the mutual information it needs.

    On the ideal link it needs its rate, and under a soft threshold a margin more. A transport block
    needs what its own modulation carries at the SNR where its measured BLER curve meets the
    target, and its code rate may not pass 0.95.

    Args:
        target_bler: One for all lanes, or one for each.
    """

    def __init__(self, link: Link, target_bler: float | Array) -> None:
        self._link = link
        self._ascending = np.argsort(np.array(link.rates), kind="stable")
        targets = np.reshape(target_bler, (-1, 1))
        decoder = link.parts.decoder
        if isinstance(decoder, Coded) and link.allocation:
            bits = [each.bits_per_symbol for each in decoder.formats]
            distinct, self._modulation_of = np.unique(bits, return_inverse=True)
            self._modulations = [input_with(each) for each in distinct.tolist()]
            self._least_shares = link.allocation.least_shares
            self._needs = self._needs_on_real_bits(decoder, targets) * link.allocation.own_shares
        else:
            rates = np.array(link.packet_rates)
            self._modulation_of = np.zeros(len(rates), np.intp)
            self._modulations = [link.parts.input]
            self._least_shares = np.zeros(len(rates))
            self._needs = np.maximum(rates - link.decoding_spread * ndtri(targets), 0)

    def _needs_on_real_bits(self, coded: Coded, targets: Array) -> Array:
        """By target and format, per symbol sent. It is infinite for one that never decodes."""
        snrs = bler_curves(coded).snrs_for(targets)
        formats = np.broadcast_to(np.arange(snrs.shape[1]), snrs.shape)
        needs = self.capacity(snrs.ravel(), formats.reshape(-1, 1)).reshape(snrs.shape)
        return np.where(snrs < 1e10, needs, np.inf)

    def capacity(self, snr: Array, formats: Array) -> Array:
        """What a whole block carries at each lane's SNR, for each of that lane's row of formats."""
        return np.take_along_axis(self._by_modulation(snr), self._modulation_of[formats], axis=1)

    def _by_modulation(self, snr: Array) -> Array:
        return np.column_stack([each.carries(snr) for each in self._modulations])

    def needs(self, formats: Array) -> Array:
        """The mutual information at which each of a lane's row of formats meets the target."""
        return np.take_along_axis(self._needs, formats, axis=1)

    def formats(self, rate_index: Array, p: Array) -> Array:
        """Of a new packet that is sent at this rate beside a head with the share p."""
        allocation = self._link.allocation
        return allocation.format_index(rate_index, p) if allocation else rate_index

    def data_share(self, share: Array) -> Array:
        """The part of a whole block that a packet with this share gets: less, in a shared slot."""
        allocation = self._link.allocation
        return allocation.data_share(share) if allocation else share

    def highest_rate(self, snr: Array, p: Array) -> Array:
        """The rate's index for a new packet that gets 1 - p of the block, or `NO_RATE_FITS`."""
        # Beside a head with one share, the formats of the rates follow each other.
        first_format = self.formats(np.zeros(len(p), np.int64), p)
        return _highest_rates(
            self._ascending, first_format, self.data_share(1 - p), self._by_modulation(snr),
            self._modulation_of, self._needs, self._least_shares,
        )  # fmt: skip

    @property
    def lowest_rate(self) -> int:
        return int(self._ascending[0])


@compiled
def _highest_rates(
    ascending: Array, first_format: Array, share: Array, capacity: Array,
    modulation_of: Array, needs: Array, least_shares: Array,
) -> Array:  # fmt: skip
    """`capacity` is by lane and modulation. `needs` has a row for each lane, or one for all."""
    highest = np.full(len(share), NO_RATE_FITS)
    for lane in range(len(share)):
        row = min(lane, len(needs) - 1)
        for index in ascending:
            format_index = first_format[lane] + index
            carried = share[lane] * capacity[lane, modulation_of[format_index]]
            is_allowed = share[lane] > 0 and share[lane] >= least_shares[format_index]
            if is_allowed and carried >= needs[row, format_index]:
                highest[lane] = index
    return highest
