"""One packet's chain on real bits, where the probability of failing has been measured."""

from collections.abc import Callable

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.allocation import Allocation
from harq_gym.link.parameters import Link
from harq_gym.link.rates import nearest_index
from harq_gym.mdp.adaptation.csi import ChannelModel
from harq_gym.mdp.adaptation.packet import AmiChain

#: From the rounds used, the rate's index, the AMI, the share and the SNR, all broadcast, to the
#: probability of failing and the AMI gained.
Transmission = Callable[[int, Array, Array, float, Array], tuple[Array, Array]]


class CodedChain(AmiChain):
    """An `AmiChain` whose rates are transport formats, and whose failures follow a fitted BLER.

    The block error rate (BLER) is smooth in the SNR, so the middle of each bin stands for it.
    """

    def __init__(
        self, link: Link, channel: ChannelModel, shares: Array, nodes: int,
        transmission: Transmission,
    ) -> None:  # fmt: skip
        super().__init__(link, channel, shares, nodes)
        amplitudes = np.sqrt(channel.outcomes)
        self._snrs = ((amplitudes[1:] + amplitudes[:-1]) / 2)[:, None, None] ** 2
        assert link.allocation
        self.is_allowed = _allowed_formats(link.allocation, shares)
        self._transmission = transmission
        self._known: dict[tuple[int, float], tuple[Array, Array]] = {}

    def _by_bin(self, rounds: int, share: float) -> tuple[Array, Array]:
        if (rounds, share) not in self._known:
            # The axes are (bin, format, node), and the last two then become the state.
            formats = np.arange(len(self.rates))[:, None]
            amis = self.amis(rounds).reshape(len(formats), -1)
            fails, gain = self._transmission(rounds, formats, amis, share, self._snrs)
            fails = np.where(share > 0, fails, 1)
            place = (amis + gain) / self.steps[formats]
            self._known[rounds, share] = (
                fails.reshape(len(self._snrs), -1).astype(np.float32),
                place.reshape(len(self._snrs), -1).astype(np.float32),
            )
        return self._known[rounds, share]


def _allowed_formats(allocation: Allocation, shares: Array) -> Array:
    """For each of a new packet's `shares`, the formats whose code rate a receiver must decode.

    In a slot, they must also be sized for that share. Otherwise, of MCS indices with one transport
    block size only the first is allowed, so that a policy can tell the index from the rate.
    """
    sent = allocation.data_share(1 - allocation.rounded(1 - shares))[:, None]
    if allocation.ofdm_symbols:
        is_on_offer = np.isclose(sent, allocation.own_shares)
    else:
        rates = allocation.rates
        is_on_offer = nearest_index(rates, rates) == np.arange(len(rates))
    is_allowed = is_on_offer & (sent >= allocation.least_shares)
    is_allowed[0] = True  # with no share, no packet is sent
    is_allowed[-1, 0] = True  # an idle link must send something, even in a block that is too short
    return is_allowed
